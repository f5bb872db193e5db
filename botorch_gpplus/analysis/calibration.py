"""What the data say about the calibration parameters."""

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.view import Subject, View, view_of
from botorch_gpplus.models import CalibrationGP
from botorch_gpplus.modules import ProbabilisticCalibration

NUM_SAMPLES = 4000
# A posterior interval under this share of the prior's counts as identified, and over the next not.
IDENTIFIED, UNIDENTIFIED = 0.5, 0.75
TRADE_OFF = 0.5


def calibration_model(view: View) -> CalibrationGP:
    if not isinstance(view.model, CalibrationGP):
        raise ValueError("This needs a calibration model: pass calibration_priors when fitting.")
    return view.model


def prior_curve(model: CalibrationGP, column: int) -> tuple[Tensor, Tensor, Tensor]:
    """A grid of values, and the prior's density and distribution function on it."""
    spec = model.calibration.specs[f"zeta_{column}"]
    assert spec.transform is not None
    values = spec.transform(torch.linspace(*spec.bounds, 8001, dtype=torch.double, device="cpu"))
    density = model.layout.calibration_priors[column].log_prob(values).exp().nan_to_num(0, 0)
    mass = torch.cumulative_trapezoid(density, values)
    return values[1:], density[1:], mass / mass[-1]


def calibration_summary(subject: Subject) -> pd.DataFrame:
    """A row per parameter, in the user's units.

    Columns: `mean`, `std`, and the 95% interval's `lower` and `upper`; `width_ratio`, that
    interval over the prior's; `identified`, if the ratio is under a half; the parameter it is most
    correlated with, `partner`, and that `correlation`; and a `note` in words.
    """
    view = view_of(subject)
    model = calibration_model(view)
    samples = model.calibration_samples(NUM_SAMPLES, seed=0).double().cpu()
    columns = list(model.layout.calibration_priors)
    names = [view.columns[column].name for column in columns]
    correlations = samples.T.corrcoef().reshape(len(names), -1).nan_to_num().fill_diagonal_(0)
    sampled = model.calibration_draws.shape[-2] > 1
    sampled &= not isinstance(model.calibration, ProbabilisticCalibration)
    levels, rows = samples.new_tensor([0.025, 0.975]), []
    for column, draws, related in zip(columns, samples.T, correlations, strict=True):
        values, _, mass = prior_curve(model, column)
        lower, upper = draws.quantile(levels).tolist()
        ratio = (upper - lower) / float(values[torch.searchsorted(mass, levels)].diff())
        partner = int(related.abs().argmax())
        if not sampled:
            note = "An optimised estimate: its spread is not a credible interval."
        elif ratio < UNIDENTIFIED:
            note = "Identified by the data." if ratio < IDENTIFIED else "Only partly identified."
        else:
            note = "Not identified: the posterior stays near the prior."
        if sampled and related[partner].abs() > TRADE_OFF:
            note += f" Trades off against {names[partner]} (correlation {related[partner]:.2f})."
        rows.append(
            {
                "mean": float(draws.mean()),
                "std": float(draws.std()),
                "lower": lower,
                "upper": upper,
                "width_ratio": ratio,
                "identified": sampled and ratio < IDENTIFIED,
                "partner": names[partner] if len(names) > 1 else None,
                "correlation": float(related[partner]) if len(names) > 1 else float("nan"),
                "note": note,
            }
        )
    return pd.DataFrame(rows, pd.Index(names))
