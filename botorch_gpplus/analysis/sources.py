"""How far each source can be trusted."""

import math

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, View, draw_interval, view_of
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.models import LatentVariableGP

# The designs over which a source's bias and noise are averaged.
NUM_DESIGNS = 128
# Fisher's z is infinite at a correlation of one.
_NEARLY_ONE = 1 - 1e-9


@for_each_response
@torch.no_grad()
def source_table(subject: Subject) -> pd.DataFrame:
    """Compare each source with the target, over the designs in the training data.

    The correlation comes from the model's `source_correlations`.

    The result has a row for each source, with these columns:

    - `rows` is its number of training rows.
    - `correlation` is that of its noisy values with the target. `lower` and `upper` are the ends
      of the correlation's 95% interval.
    - `bias` is the mean of the source minus the target, and `rms_bias` is the root mean square of
      that difference. Both are in the response's units.
    - `noise` is the standard deviation of its noise.

    In a calibration, the simulators are compared at the learnt values of their parameters.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of those.

    Example:
        >>> source_table(emulator).sort_values("correlation")
    """
    view = view_of(subject)
    layout = view.model.layout
    X = view.designs()
    if layout.source_dim is None:
        raise ValueError("source_table needs a model with a source column.")
    rows = [
        {"rows": int((view.X[:, layout.source_dim] == code).sum())}
        | agreement(view.model, X, layout.at_source(X, code))
        for code in range(layout.num_sources)
    ]
    return pd.DataFrame(rows, pd.Index(view.sources, name=view.columns[layout.source_dim].name))


@torch.no_grad()
def agreement(model: LatentVariableGP, X: Tensor, own: Tensor) -> dict[str, float]:
    """How the `n x d` rows `own`, of one source, compare with the same designs on the target, X.

    The correlation is the median of the model's `source_correlations`, which also decide whether a
    source is asked. Those take the model's form for granted, so with few rows their spread is too
    small. The interval adds the sampling error of r rows: 1 / √(r − 3) on Fisher's z scale.
    """
    view = view_of(model)
    noise = model.observation_variance(own).mean()
    is_target = bool(model.layout.on_target(own).all())
    correlations = model.source_correlations(own[:1]).flatten().double()
    correlations = correlations.clamp(-_NEARLY_ONE, _NEARLY_ONE)
    centre, *ends = draw_interval(correlations).atanh().tolist()
    margin = Z_95 / math.sqrt(max(1, _rows_to_compare(view, own) - 3))
    below, above = (math.hypot(end - centre, margin) for end in ends)
    correlation, lower, upper = (
        1.0 if is_target else math.tanh(centre + step) for step in (0, -below, above)
    )
    gap = view.predict(own)[0] - view.predict(X)[0]
    return {
        "correlation": correlation,
        "lower": lower,
        "upper": upper,
        "bias": float(gap.mean()),
        "rms_bias": float(gap.square().mean().sqrt()),
        "noise": float(noise.sqrt()),
    }


def _rows_to_compare(view: View, own: Tensor) -> int:
    """The training rows of the target or of the source of `own`, whichever has fewer."""
    layout = view.model.layout
    on_target = layout.on_target(view.X)
    theirs = ~on_target
    if layout.source_dim is not None:
        theirs = theirs & (view.X[:, layout.source_dim] == own[0, layout.source_dim])
    return min(int(on_target.sum()), int(theirs.sum()))
