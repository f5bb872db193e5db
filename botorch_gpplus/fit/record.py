"""A fit as a value: all that a model has learnt, apart from the model."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from botorch_gpplus.modules.layout import Layout

State = dict[str, Tensor]
WARP = "response.warp"
OUTLIERS = "response.outliers"
CALIBRATION = "calibration_draws"


class ChainRecord(NamedTuple):
    """Where the sampler stopped. It is all zeros if the draws are not a sampler's.

    Attributes:
        cold_rows: The number of rows at the last fit from scratch.
        rows: The number at the last fit of any kind. Later rows are yet to be judged.
        log_density: The best chain's. For a batch of models it may be a list, like the next.
        step: The chains' typical step size.
    """

    cold_rows: int = 0
    rows: int = 0
    log_density: Any = 0.0
    step: Any = 0.0

    def write(self, state: State, prefix: str, like: Tensor) -> None:
        """Add its fields to a state dict."""
        for name, value in self._asdict().items():
            state[f"{prefix}chains.{name}"] = like.new_tensor(value)

    @classmethod
    def take(cls, state: State, prefix: str) -> Self:
        """Take its fields out of a state dict."""
        found = (state.pop(f"{prefix}chains.{name}", torch.zeros(())) for name in cls._fields)
        cold_rows, rows, log_density, step = found
        return cls(int(cold_rows), int(rows), log_density.tolist(), step.tolist())


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit found. Its tensors are copies, so it stays as it is when the model changes.

    Attributes:
        columns: Describes the model's columns. It suits no model with others.
        draws: Each hyperparameter's raw values, `batch x samples x ...`, by its name.
        warp: Each source's, `batch x 1 x sources x 7`.
        outliers: The inputs and the result of each discounted row, `batch x k x (d + 1)`.
        calibration: The raw draws of any calibration parameters, `batch x draws x k`.
        scales: The model's other buffers, by name. Most give the units of the fields above.
        chains: Where a warm start carries on.

    Example:
        >>> fit_gpytorch_mll(new_mll, start=Fit.of(old_model))
    """

    columns: str
    draws: State
    warp: Tensor
    outliers: Tensor
    calibration: Tensor | None
    scales: State
    chains: ChainRecord

    @classmethod
    def of(cls, model: Any) -> Self:
        """The fit that a `LatentVariableGP` holds."""
        state = {name: value.detach().clone() for name, value in model.state_dict().items()}
        ChainRecord.take(state, "")
        draws = {name: state.pop(name) for name, _ in model.named_parameters()}
        return cls(
            columns=_describe(model.layout),
            draws=draws,
            warp=state.pop(WARP),
            outliers=state.pop(OUTLIERS),
            calibration=state.pop(CALIBRATION, None),
            scales=state,
            chains=model.chains,
        )

    def suits(self, model: Any) -> bool:
        """Whether `model` has the same columns and parts, whatever its rows."""
        own = type(self).of(model)
        rank = len(model.layout.batch_shape)
        return (
            self.columns == own.columns
            and _shapes(self.draws, rank) == _shapes(own.draws, rank)
            and _shapes(self.scales) == _shapes(own.scales)
        )

    def of_output(self, place: int, model: Any) -> "Fit":
        """The part that belongs to one of several outputs. `model` is a model of that one alone."""
        own = type(self).of(model)

        def part(name: str, value: Tensor) -> Tensor:
            if value.ndim > own.scales[name].ndim:
                return value[place]
            is_by_column = name.startswith("outcome_transform") and value.ndim
            return value[..., [place]] if is_by_column else value

        outliers = self.outliers[place]
        chains = self.chains
        return replace(
            own,
            draws={name: value[place] for name, value in self.draws.items()},
            warp=self.warp[place],
            outliers=outliers[outliers[:, -1].isfinite()],  # the others only pad the batch
            scales={name: part(name, value) for name, value in self.scales.items()},
            chains=chains._replace(log_density=chains.log_density[place], step=chains.step[place]),
        )

    def state_dict(self) -> State:
        """The state of a model that holds this fit."""
        state: State = {}
        self.chains.write(state, "", self.warp)
        state |= self.draws | self.scales | {WARP: self.warp, OUTLIERS: self.outliers}
        if self.calibration is not None:
            state[CALIBRATION] = self.calibration
        return state

    def to_dict(self) -> dict[str, Any]:
        """As plain data, which `json` stores exactly."""
        return {
            "columns": self.columns,
            "draws": as_lists(self.draws),
            "warp": _as_list(self.warp),
            "outliers": _as_list(self.outliers),
            "calibration": None if self.calibration is None else _as_list(self.calibration),
            "scales": as_lists(self.scales),
            "chains": self.chains._asdict(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        calibration = stored["calibration"]
        return cls(
            columns=stored["columns"],
            draws=from_lists(stored["draws"]),
            warp=_from_list(stored["warp"]),
            outliers=_from_list(stored["outliers"]),
            calibration=None if calibration is None else _from_list(calibration),
            scales=from_lists(stored["scales"]),
            chains=ChainRecord(**stored["chains"]),
        )


def _describe(layout: Layout) -> str:
    plain = {field.name: getattr(layout, field.name) for field in fields(layout) if field.compare}
    return repr(plain)


def _shapes(state: State, sample_dim: int | None = None) -> dict[str, list[int]]:
    """Without the number of samples, which each fit chooses."""
    return {
        name: [size for dim, size in enumerate(value.shape) if dim != sample_dim]
        for name, value in state.items()
    }


def _as_list(value: Tensor) -> list[Any]:
    return [list(value.shape), value.flatten().tolist()]


def _from_list(stored: list[Any], device: torch.device | None = None) -> Tensor:
    shape, values = stored
    return torch.tensor(values, dtype=torch.double, device=device).view(shape)


def as_lists(state: State) -> dict[str, Any]:
    """Each tensor as its shape and its values."""
    return {name: _as_list(value) for name, value in state.items()}


def from_lists(stored: dict[str, Any], device: torch.device | None = None) -> State:
    return {name: _from_list(value, device) for name, value in stored.items()}
