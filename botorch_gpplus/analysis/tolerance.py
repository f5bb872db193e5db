"""Will a design work when it is made? Monte Carlo over its inputs' errors and the model's doubt."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import degrees_of_freedom
from botorch_gpplus.acquisition.tolerances import normal_errors
from botorch_gpplus.analysis.view import NUM_DRAWS
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.scale import Scale
from botorch_gpplus.tables import suggestion

# The parts that are simulated. A chance much below one in this many is not resolved.
NUM_PARTS = 4096
# The model's error is drawn jointly at this many of them, and interpolated to the others.
NUM_ANCHORS = 96
ROWS_AT_ONCE = 512
# Directions with less than this share of the anchors' largest variance are rounding.
RANK_TOLERANCE = 1e-10
UNLIMITED = (-math.inf, math.inf)
_CONSTRAINT = re.compile(r"\s*(.+?)\s*(<=|>=)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


@dataclass(frozen=True, repr=False, eq=False)
class ToleranceStudy:
    """What `tolerance_study` returns.

    Attributes:
        failure_chance: The chance that a part breaks a constraint.
        lower: The lower end of the 95% interval of the share of parts that do.
        upper: Its upper end.
        outcomes: By outcome, the parts' `mean` and `std`, the range from `lower` to `upper` that
            holds a part with a chance of 95%, and the `failure_chance` of this outcome alone.
        parts: Each outcome of some simulated parts, with the model's doubt.
        limits: The least and the greatest value that each constrained outcome may have.
    """

    failure_chance: float
    lower: float
    upper: float
    outcomes: pd.DataFrame
    parts: pd.DataFrame
    limits: dict[Any, tuple[float, float]]

    def __repr__(self) -> str:
        table = self.outcomes.to_string(float_format="{:.4g}".format)
        return f"{self.summary}\n{table}"

    @property
    def summary(self) -> str:
        if not self.limits:
            return "There is no constraint that a part could break."
        return (
            f"A part breaks a constraint with a chance of {self.failure_chance:.1%} "
            f"({self.lower:.1%} to {self.upper:.1%})."
        )


def checked_tolerances(given: Any, inputs: Sequence[Any]) -> dict[Any, float]:
    """Standard deviations, each of one of the numeric `inputs`."""
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            "tolerances must be a dict from inputs to their standard deviations, such as "
            f"{{'wall': 0.05}}, got {given!r}."
        )
    for name, value in given.items():
        if name not in inputs:
            raise ValueError(
                f"tolerances names {name!r}, which is not a numeric input that the design varies. "
                + suggestion(name, inputs)
            )
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not 0 <= float(value) < math.inf:
            raise ValueError(
                f"tolerances[{name!r}] must be a standard deviation: a finite number of at least "
                f"0, got {value!r}."
            )
    return {name: float(value) for name, value in given.items()}


@torch.no_grad()
def study_of(
    models: Mapping[Any, LatentVariableGP], limits: Mapping[Any, tuple[float, float]], X: Tensor
) -> ToleranceStudy:
    """Study the `s x d` rows X, which are one design as it is made s times.

    Each draw of the posterior is a world, in which some share of the parts fails.
    """
    rng = np.random.default_rng(0)
    fails = np.zeros((NUM_DRAWS, len(X)), dtype=bool)
    rows = {}
    parts = {}
    for name, model in models.items():
        values = _worlds(model, X, rng)
        least, greatest = limits.get(name, UNLIMITED)
        outside = (values < least) | (values > greatest)
        fails |= outside
        parts[name] = values[np.arange(len(X)) % NUM_DRAWS, np.arange(len(X))]
        lower, upper = np.quantile(values, [0.025, 0.975])
        rows[name] = {
            "mean": np.median(values.mean(-1)),
            "std": np.median(values.std(-1)),
            "lower": lower,
            "upper": upper,
            "failure_chance": outside.mean(),
        }
    shares = fails.mean(-1)
    chance = float(shares.mean())
    lower, upper = np.quantile(shares, [0.025, 0.975]).tolist()
    outcomes = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="metric"))
    return ToleranceStudy(
        chance, min(lower, chance), max(upper, chance), outcomes, pd.DataFrame(parts), dict(limits)
    )


def _worlds(model: LatentVariableGP, X: Tensor, rng: np.random.Generator) -> np.ndarray:
    """`draws x s` noise-free values at the rows X, from a Student's t process."""
    scale = Scale(model)
    blocks = X.split(ROWS_AT_ONCE)
    means, variances = zip(*map(scale.marginals, blocks), strict=True)
    mean = torch.cat(means)[:, 0]
    covariance = scale.against(X[:NUM_ANCHORS])
    cross = torch.cat([covariance(block)[..., 0] for block in blocks])
    sizes, directions = torch.linalg.eigh(cross[:NUM_ANCHORS])
    kept = sizes > RANK_TOLERANCE * sizes.max().clamp_min(0)
    loadings = cross @ directions[:, kept] / sizes[kept].sqrt()
    rest = (torch.cat(variances)[:, 0] - loadings.square().sum(-1)).clamp_min(0).sqrt()
    half = NUM_DRAWS // 2
    errors = X.new_tensor(rng.normal(size=(half, loadings.shape[-1]))) @ loadings.T
    errors = errors + X.new_tensor(rng.normal(size=(half, len(X)))) * rest
    freedom = degrees_of_freedom(model)
    errors = errors * X.new_tensor(freedom / rng.chisquare(freedom, (half, 1))).sqrt()
    errors = torch.cat([errors, -errors])[rng.permutation(NUM_DRAWS).tolist()]
    return scale.to_results(X, (mean + errors).unsqueeze(-1))[..., 0].cpu().numpy()


def emulator_study(
    emulator: Any, design: Mapping[Any, Any], tolerances: Any, constraints: Sequence[str]
) -> ToleranceStudy:
    """The study of an `Emulator`'s responses on its target."""
    views = [part.view for part in (emulator.by_response or {None: emulator}).values()]
    view = views[0]
    numeric = {view.columns[i].name: i for i in view.design_dims if view.columns[i].labels is None}
    deviations = checked_tolerances(tolerances, list(numeric))
    limits = _limits(constraints, [view.response for view in views])
    row = view.model.layout.at_source(emulator.encode(pd.DataFrame([dict(design)])))
    X = row.repeat(NUM_PARTS, 1)
    errors = normal_errors(len(deviations), NUM_PARTS).to(X)
    X[:, [numeric[name] for name in deviations]] += errors * X.new_tensor([*deviations.values()])
    return study_of({view.response: view.model for view in views}, limits, X)


def _limits(constraints: Sequence[str], responses: list[Any]) -> dict[Any, tuple[float, float]]:
    names = {str(response): response for response in responses}
    limits: dict[Any, tuple[float, float]] = {}
    for text in [constraints] if isinstance(constraints, str) else constraints:
        if not isinstance(text, str) or not (match := _CONSTRAINT.fullmatch(text)):
            raise ValueError(f"A constraint must read like 'sag <= 1.5' or 'y >= 0', got {text!r}.")
        name, sign, number = match.groups()
        if name not in names:
            raise ValueError(
                f"The constraint {text!r} names no response. {suggestion(name, list(names))}"
            )
        lower, upper = limits.get(names[name], UNLIMITED)
        if sign == "<=":
            upper = min(upper, float(number))
        else:
            lower = max(lower, float(number))
        if lower > upper:
            raise ValueError(f"No value of {name!r} meets all of its constraints.")
        limits[names[name]] = (lower, upper)
    return limits
