"""How far each source can be trusted."""

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, view_of
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.multi_source import pair_moments


@for_each_response
@torch.no_grad()
def source_table(subject: Subject) -> pd.DataFrame:
    """A row per source, in the user's units, over the designs in the training data.

    Columns: `rows`; `correlation` of its noisy values with the target; `bias`, the mean of source
    minus target, and `rms_bias`; and `noise`, a standard deviation. Simulators run at the learnt
    calibration values.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of such.

    Example:
        >>> source_table(emulator).sort_values("correlation")
    """
    view = view_of(subject)
    layout, X = view.model.layout, view.designs()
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
    """How the `n x d` rows `own` compare with the same designs on the target, X."""
    pairs = torch.stack([X, own], -2)
    mean, variance, covariance = (v[..., 0] for v in pair_moments(model, pairs))
    # What the model is unsure of counts too, or two guesses would look perfectly correlated.
    total = mean.var(0, correction=0) + variance.mean(0)
    noise = model.observation_variance(own).mean()
    spread = (total[0] * (total[1] + noise * ~model.layout.on_target(own).all())).sqrt()
    joint = (mean - mean.mean(0)).prod(-1).mean() + covariance.mean()
    gap = mean[:, 1] - mean[:, 0]
    return {
        "correlation": float((joint / spread).clamp(-1, 1)),
        "bias": float(gap.mean()),
        "rms_bias": float(gap.square().mean().sqrt()),
        "noise": float(noise.sqrt()),
    }
