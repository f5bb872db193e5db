"""What the data say about the calibration parameters, and whether to believe it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.responses import responses_of
from botorch_gpplus.analysis.view import view_of
from botorch_gpplus.calibration.findings import MAX_DISAGREEMENT
from botorch_gpplus.models.calibration import CalibrationGP, shared_samples
from botorch_gpplus.modules import ProbabilisticCalibration

# Draws for the summary, of which a hundred lie beyond each end of a 95% interval.
NUM_SAMPLES = 4000
INTERVAL = (0.025, 0.975)
# The prior's grid, which gives an unbounded one eighty points to a standard deviation.
GRID_SIZE = 8001
# A posterior interval under this share of the prior's counts as identified, and over the next not.
IDENTIFIED = 0.5
UNIDENTIFIED = 0.75
# The correlation from which two parameters are said to trade off.
TRADE_OFF = 0.5
# The posterior probability at which a misfit is reported, and at which it is suspected.
MISFIT = 0.5
SUSPECTED = 0.1
# An interval that a hidden bias widens by this factor rests on what is assumed of that bias.
WIDENED = 2.0
# The median of a density that peaks on a bound is 1.1 spreads from it, and of a flat one 1.5.
PRESSING = 1.3
# Shares of the prior: its outer part, where pressing counts, and its far tail.
OUTER = 0.15
FAR_TAIL = 0.005
# The best fit is one particle, and less sure than the median, so its tail is wider.
BEST_FIT_TAIL = 0.02
# One outlier among this many rows, or this share of them, is a likely typing error. More may well
# be physics.
MANY_ROWS = 8
TYPING_ERROR_SHARE = 0.05


class Prior(NamedTuple):
    """A grid of values, and the prior's density and distribution function on it."""

    values: Tensor
    density: Tensor
    mass: Tensor

    def quantile(self, *levels: float) -> Tensor:
        return self.values[torch.searchsorted(self.mass, self.mass.new_tensor(levels))]

    def below(self, value: Tensor) -> float:
        return float(
            self.mass[torch.searchsorted(self.values, value).clamp_max(len(self.mass) - 1)]
        )


@dataclass(frozen=True)
class Calibration:
    """A subject's calibration models, with the names of their parameters and responses."""

    models: list[CalibrationGP]
    names: list[Any]
    responses: list[Any]

    @classmethod
    def of(cls, subject: Any) -> "Calibration":
        parts = list((responses_of(subject) or {0: subject}).values())
        views = [None if isinstance(part, CalibrationGP) else view_of(part) for part in parts]
        models: list[Any] = [
            part if v is None else v.model for part, v in zip(parts, views, strict=True)
        ]
        if not all(isinstance(model, CalibrationGP) for model in models):
            raise ValueError(
                "This needs a calibration model: pass calibration_priors when fitting."
            )
        if any(model.batch_shape for model in models):
            raise ValueError("Analysis takes an unbatched model.")
        draws = [own for m in models for own in m.calibration_draws.reshape(m.num_outputs, -1)]
        if not all(torch.equal(own, draws[0]) for own in draws):
            raise ValueError(
                "The responses were calibrated separately. To share their parameters, fit them "
                "with a Sampler, as one CalibrationGP or as a JointCalibrationGP."
            )
        columns = list(models[0].layout.calibration_priors)
        if views[0] is None:
            return cls(models, columns, list(range(len(draws))))
        names = [views[0].columns[column].name for column in columns]
        return cls(models, names, [view.response for view in views if view is not None])

    def samples(self) -> Tensor:
        """`NUM_SAMPLES x k`, the same each time."""
        return shared_samples(self.models[0], NUM_SAMPLES, seed=0).double().cpu()

    def prior(self, index: int) -> Prior:
        column, prior = list(self.models[0].layout.calibration_priors.items())[index]
        spec = self.models[0].calibration.specs[f"zeta_{column}"]
        assert spec.transform is not None
        raw = torch.linspace(*spec.bounds, GRID_SIZE, dtype=torch.double, device="cpu")
        values = spec.transform(raw)
        density = prior.log_prob(values).exp().nan_to_num(0, 0)
        mass = torch.cumulative_trapezoid(density, values)
        return Prior(values[1:], density[1:], mass / mass[-1])

    def finding(self, name: str) -> list[float]:
        """For each response."""
        return [v for model in self.models for v in model.findings.get_buffer(name).tolist()]

    def measured_rows(self) -> list[tuple[int, int]]:
        """For each response, the number of measurements, and of those the fit discounted."""
        counts: list[tuple[int, int]] = []
        for model in self.models:
            measured = model.train_inputs[0].isnan().any(-1).reshape(model.num_outputs, -1)
            discounted = model.discounted.view_as(measured) & measured
            counts += zip(measured.sum(-1).tolist(), discounted.sum(-1).tolist(), strict=True)
        return counts


class _Remark(NamedTuple):
    """A sentence of the note. One that `warns` means that the interval can't be relied on."""

    text: str
    warns: bool = True


def _about_the_fit(calibration: Calibration) -> list[_Remark]:
    remarks = []
    several = len(calibration.responses) > 1
    chances = calibration.finding("chance")
    ratios = calibration.finding("ratio")
    missed = [
        f"{f'{name!r} by ' if several else 'by '}{ratio:.1f} times"
        for name, chance, ratio in zip(calibration.responses, chances, ratios, strict=True)
        if chance > MISFIT
    ]
    if missed:
        remarks.append(
            _Remark(
                "The calibrated simulator does not fit the measurements within their noise: it "
                f"misses {', '.join(missed)} the noise."
            )
        )
    for name, (rows, outlier_mask) in zip(
        calibration.responses, calibration.measured_rows(), strict=True
    ):
        if outlier_mask:
            text = (
                f"{outlier_mask} of the {rows} measurements{f' of {name!r}' if several else ''} "
                "counted as outliers; if they are sound, the simulator does not fit there."
            )
            excused = max(rows >= MANY_ROWS, TYPING_ERROR_SHARE * rows)
            remarks.append(_Remark(text, warns=outlier_mask > excused))
    return remarks


def _about_the_edge(calibration: Calibration, index: int) -> list[_Remark]:
    model = calibration.models[0]
    prior = calibration.prior(index)
    raw = torch.cat([model.findings.quantiles, model.findings.best.unsqueeze(0)])
    lower, below, median, above, upper, best = model.calibration.natural(raw.double().cpu())[
        :, index
    ]
    column, distribution = list(model.layout.calibration_priors.items())[index]
    misfit = max(calibration.finding("chance")) > MISFIT
    for side, name in enumerate(["lower", "upper"]):
        bound = getattr(distribution.support, f"{name}_bound", None)
        beyond, beyond_best = (abs(side - prior.below(value)) for value in (median, best))
        near = bound is not None and abs(median - bound) < PRESSING * (above - below) / 2
        # A free bias lets the posterior drift off the edge that the bare simulator is held at.
        if (
            (near and beyond < OUTER)
            or beyond < FAR_TAIL
            or (misfit and beyond_best < BEST_FIT_TAIL)
        ):
            return [
                _Remark(
                    f"The posterior presses on the prior's {name} edge, and the truth may lie "
                    "beyond: widen the prior, and run the simulator there."
                )
            ]
    runs = torch.cat([m.train_inputs[0][..., column].flatten() for m in calibration.models])
    least, most = (float(value) for value in runs[~runs.isnan()].aminmax())
    if not least <= median <= most and (lower > most or upper < least or misfit):
        text = f"It lies beyond the edge of the simulator's runs, {least:.4g} to {most:.4g}."
        return [_Remark(text)]
    return []


def _about_a_parameter(calibration: Calibration, index: int, width: float) -> list[_Remark]:
    model = calibration.models[0]
    remarks = _about_the_edge(calibration, index)
    fitted = model.calibration.natural(model.findings.quantiles.double().cpu())[:, index]
    lower = float(fitted[0])
    upper = float(fitted[-1])
    if width > WIDENED * (upper - lower):
        text = (
            "The answer depends on what is assumed of the bias: if none of it mimics the "
            f"parameters, the interval is {lower:.4g} to {upper:.4g}."
        )
        # A bias that the user has stated is knowledge, not a doubt.
        remarks.append(_Remark(text, warns=max(calibration.finding("chance")) > SUSPECTED))
    return remarks


def _remarks(calibration: Calibration, index: int, width: float) -> list[_Remark]:
    model = calibration.models[0]
    if model.calibration_draws.shape[-2] == 1 or isinstance(
        model.calibration, ProbabilisticCalibration
    ):
        return [_Remark("An optimised estimate: its spread is not a credible interval.")]
    if not model.findings.exist:
        return [_Remark("This fit was not checked for misfit.", warns=False)]
    remarks = _about_the_fit(calibration) + _about_a_parameter(calibration, index, width)
    if (r_hat := float(model.findings.disagreement[index])) > MAX_DISAGREEMENT:
        text = f"The chains disagree (R-hat {r_hat:.2f}), so this is not a credible interval."
        remarks.insert(0, _Remark(text))
    return remarks


def _verdict(ratio: float, warned: bool) -> list[str]:
    if ratio >= UNIDENTIFIED:
        return ["Not identified: the posterior stays near the prior."]
    if warned:
        return ["Narrowed by the data, but in doubt."] * (ratio < IDENTIFIED)
    return ["Identified by the data." if ratio < IDENTIFIED else "Only partly identified."]


def calibration_summary(subject: Any) -> pd.DataFrame:
    """A row per calibration parameter, in the user's units. Several responses share one table.

    Args:
        subject: A fitted `Emulator`, `CalibrationGP` or `JointCalibrationGP`.

    Returns:
        `mean`, `std`, and the 95% interval's `lower` and `upper`; `width_ratio`, that interval
        over the prior's; `identified`; the parameter it is most correlated with, `partner`, and
        that `correlation`; a `note` in words; and whether the note `warns`. It does if the
        simulator misses the measurements, if the answer rests on what is assumed of the bias, if
        it presses on the prior's edge, or if the draws are no posterior. A parameter is
        `identified` if the ratio is under a half and there is no warning. `r_hat` and `ess`, the
        effective sample size, describe the chains, and are NaN if none were run.

    Example:
        >>> calibration_summary(emulator).loc["drag", ["lower", "upper", "note"]]
    """
    calibration = Calibration.of(subject)
    samples = calibration.samples()
    names = calibration.names
    rows = []
    findings = calibration.models[0].findings
    correlations = samples.T.corrcoef().reshape(len(names), -1).nan_to_num().fill_diagonal_(0)
    for i, (draws, related) in enumerate(zip(samples.T, correlations, strict=True)):
        lower, upper = draws.quantile(draws.new_tensor(INTERVAL)).tolist()
        ratio = (upper - lower) / float(calibration.prior(i).quantile(*INTERVAL).diff())
        remarks = _remarks(calibration, i, upper - lower)
        partner = int(related.abs().argmax())
        warns = any(remark.warns for remark in remarks)
        note = _verdict(ratio, warns) + [remark.text for remark in remarks]
        if related[partner].abs() > TRADE_OFF and draws.std() > 1e-12 * draws.abs().max():
            note.append(
                f"Trades off against {names[partner]} (correlation {related[partner]:.2f})."
            )
        rows.append(
            {
                "mean": float(draws.mean()),
                "std": float(draws.std()),
                "lower": lower,
                "upper": upper,
                "width_ratio": ratio,
                "identified": ratio < IDENTIFIED and not warns,
                "partner": names[partner] if len(names) > 1 else None,
                "correlation": float(related[partner]) if len(names) > 1 else float("nan"),
                "note": " ".join(note),
                "warns": warns,
                "r_hat": float(findings.disagreement[i]),
                "ess": float(findings.effective_draws[i]),
            }
        )
    return pd.DataFrame(rows, pd.Index(names))
