"""Where levels and sources lie in the learnt latent space."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.view import Subject, View, view_of

MIN_CORRELATION = 1e-3


@torch.no_grad()
def level_distances(view: View, column: int) -> Tensor:
    """Each member's distances √(−log correlation) between levels, `members x L x L`.

    In the paper's model these are the distances in the embedding. In the default model they also
    count what else sets levels apart: their own effects, or a source's discrepancy.
    """
    count, mixture = len(view.labels(column)), view.model.mixture
    X = view.model.transform_inputs(view.designs()[:1].repeat(count, 1)).double()
    X[:, column] = torch.arange(count, dtype=X.dtype, device=X.device)
    terms = mixture.ensemble.terms(X)
    covariance = mixture.ensemble.covariance(terms, terms)
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    correlation = covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return correlation.clamp(MIN_CORRELATION, 1).log().neg().sqrt()


def _plane(squared: Tensor) -> Tensor:
    """Classical scaling: the two coordinates that best keep the distances."""
    centred = (
        squared - squared.mean(-1, True) - squared.mean(-2, True) + squared.mean((-2, -1), True)
    )
    values, vectors = torch.linalg.eigh(-0.5 * centred)
    points = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)).flip(-1)
    return torch.nn.functional.pad(points, (0, 1))[..., :2]


def latent_positions(subject: Subject, column: Any) -> pd.DataFrame:
    """Each level of a categorical or source column as a point `z1`, `z2` in a plane.

    Near levels behave alike. `var1`, `var2` and `cov` are the scatter between ensemble members.
    """
    view = view_of(subject)
    position = view.position(column)
    squared = level_distances(view, position).square()
    consensus, members = _plane(squared.mean(0)), _plane(squared)
    # Distances fix a map only up to rotation, so turn each member's towards the consensus.
    left, _, right = torch.linalg.svd(members.mT @ consensus)
    members = members @ left @ right
    deviation = members - members.mean(0)
    table = torch.cat(
        [members.mean(0), deviation.square().mean(0), deviation.prod(-1, True).mean(0)], -1
    )
    index = pd.Index(view.labels(position), name=column)
    return pd.DataFrame(table.tolist(), index, ["z1", "z2", "var1", "var2", "cov"])
