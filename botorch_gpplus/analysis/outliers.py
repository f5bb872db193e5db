"""Each training row as the other rows predict it, and the rows that they contradict."""

import numpy as np
import pandas as pd
import torch
from botorch.sampling.pathwise.utils import get_train_targets
from scipy import stats

from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, View, view_of
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.models.scale import Scale

# Real errors have tails at least as heavy as Student's with this many degrees of freedom.
MAX_FREEDOM = 30
# An error below this share of the spread of the source's results makes no row suspect.
NEGLIGIBLE = 0.1


def _table(view: View) -> pd.DataFrame:
    model = view.model
    scale = Scale(view.model)
    X = view.X
    solver = view.model.mixture.solver
    errors = solver.held_out(model.discounted)
    # The samples never saw a discounted row, so it needs no correction.
    pairs = zip(errors.pooled(), errors.reweighted(), strict=True)
    error, std = (plain.where(model.discounted, corrected) for plain, corrected in pairs)
    centre = solver.ensemble.response.read(solver.X, solver.y).values[0] - error
    centre = centre.unsqueeze(-1)
    spread = std.unsqueeze(-1)
    mean, variance = scale.result_moments(X, centre, spread.square())
    lower, upper = scale.to_results(
        X, torch.stack([centre - Z_95 * spread, centre + Z_95 * spread])
    )
    columns = {
        "observed": get_train_targets(model, transformed=False),
        "mean": mean[:, 0],
        "std": variance[:, 0].sqrt(),
        # A prediction on the side that a limit or a verdict gives is no error.
        "z": (error / std).where(error * model.sides >= 0, 0),
        "lower": lower[:, 0],
        "upper": upper[:, 0],
        "discounted": model.discounted,
    }
    return pd.DataFrame({name: values.tolist() for name, values in columns.items()}, view.index)


@for_each_response
@torch.no_grad()
def leave_one_out(subject: Subject) -> pd.DataFrame:
    """Each training row as predicted from the others.

    Columns: `observed`, `mean`, `std`; the standardised error `z`, on the warped scale; the 95%
    interval's `lower` and `upper`; and whether the fit `discounted` the row.

    There is no refit. The draws of the hyperparameters are reweighted to forget each row, which
    leaves the errors somewhat smaller than on new rows. `Emulator.cross_validate` refits.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of such.

    Example:
        >>> leave_one_out(emulator)["z"].abs().nlargest(3)
    """
    return _table(view_of(subject))


@for_each_response
@torch.no_grad()
def suspect_rows(subject: Subject, false_alarm_rate: float = 0.01) -> pd.DataFrame:
    """The rows of `leave_one_out` that are too far from their prediction, worst first.

    These are the rows that the fit discounted, and any other whose `z` is too large.
    If the errors are Gaussian, `false_alarm_rate` is about the chance that it lists such a one.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of such.
        false_alarm_rate: Between 0 and 1. A higher one lists more rows.

    Example:
        >>> table.loc[suspect_rows(emulator).index]
    """
    if not 0 < false_alarm_rate < 1:
        raise ValueError(f"false_alarm_rate must be between 0 and 1, got {false_alarm_rate}.")
    view = view_of(subject)
    table = _table(view)
    layout = view.model.layout
    source = layout.sources(view.X)[0].argmax(-1).tolist()
    by_source = table["observed"].mask(table["discounted"]).groupby(np.array(source))
    freedom = (by_source.transform("count") - 1).clip(1, MAX_FREEDOM)
    is_far = table["z"].abs() > stats.t.isf(false_alarm_rate / 2 / len(table), freedom)
    is_far &= (table["observed"] - table["mean"]).abs() > NEGLIGIBLE * by_source.transform("std")
    return table[table["discounted"] | is_far].sort_values("z", key=abs, ascending=False)
