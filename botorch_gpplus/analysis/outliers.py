"""The training rows that the other rows contradict."""

import numpy as np
import pandas as pd
import torch
from scipy import stats

from botorch_gpplus.analysis.held_out import reweighted
from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, view_of

# Real errors have tails at least as heavy as Student's with this many degrees of freedom.
MAX_FREEDOM = 30
# An error below this share of the spread of the source's results makes no row suspect.
NEGLIGIBLE = 0.1


@for_each_response
@torch.no_grad()
def suspect_rows(subject: Subject, false_alarm_rate: float = 0.01) -> pd.DataFrame:
    """The rows that are too far from what the other rows predict, worst first.

    These are the rows that the fit discounted, and any other whose `z` is too large. The columns
    are those of `leave_one_out`, but no model is fitted again.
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
    table = reweighted(view)
    layout = view.model.layout
    source = layout.sources(view.X)[0].argmax(-1).tolist()
    by_source = table["observed"].mask(table["discounted"]).groupby(np.array(source))
    freedom = (by_source.transform("count") - 1).clip(1, MAX_FREEDOM)
    is_far = table["z"].abs() > stats.t.isf(false_alarm_rate / 2 / len(table), freedom)
    is_far &= (table["observed"] - table["mean"]).abs() > NEGLIGIBLE * by_source.transform("std")
    return table[table["discounted"] | is_far].sort_values("z", key=abs, ascending=False)
