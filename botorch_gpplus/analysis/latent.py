"""A map of levels or sources, on which near ones behave alike."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, View, view_of

# A map needs only rough distances, and a joint draw costs the cube of its points. So each level is
# drawn this often, at so many designs, within so many points for all levels.
NUM_DRAWS = 64
MAX_DESIGNS = 32
MAX_POINTS = 512


@torch.no_grad()
def _profiles(view: View, column: int) -> Tensor:
    """Posterior draws of each level's response over some training designs, `draws x L x n`."""
    count = len(view.labels(column))
    grid = view.across_levels(column, min(MAX_DESIGNS, max(1, MAX_POINTS // count)))
    draws = view.draws(grid, NUM_DRAWS)
    if column == view.model.layout.source_dim:
        draws = draws - draws.mean(-1, keepdim=True)  # an offset is harmless, since it is learnt
    return draws / draws.flatten(1).std(-1, correction=0).mean().clamp_min(1e-300)


def _plane(squared: Tensor) -> Tensor:
    """Classical scaling: the two coordinates that best keep the distances."""
    centred = (
        squared - squared.mean(-1, True) - squared.mean(-2, True) + squared.mean((-2, -1), True)
    )
    values, vectors = torch.linalg.eigh(-0.5 * centred)
    points = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)).flip(-1)
    return torch.nn.functional.pad(points, (0, 1))[..., :2]


@for_each_response
def latent_positions(subject: Subject, column: Any) -> pd.DataFrame:
    """Place each level of a categorical or source column in a plane, near those that are alike.

    The columns `z1` and `z2` are the position. The distance between two levels is about the root
    mean squared difference between their responses, in standard deviations of the response. For
    sources, constant offsets are ignored. `var1`, `var2` and `cov` are the posterior variances and
    covariance of the position.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of those.
        column: The column's name, or its index if `subject` is a BoTorch model.

    Example:
        >>> latent_positions(emulator, "solvent")[["z1", "z2"]]
    """
    view = view_of(subject)
    position = view.position(column)
    profiles = _profiles(view, position)
    squared = torch.cdist(profiles, profiles).square() / profiles.shape[-1]
    consensus = _plane(squared.mean(0))
    samples = _plane(squared)
    # Distances fix a map only up to rotation, so turn each draw's towards the consensus.
    left, _, right = torch.linalg.svd(samples.mT @ consensus)
    samples = samples @ left @ right
    deviation = samples - samples.mean(0)
    table = torch.cat(
        [samples.mean(0), deviation.square().mean(0), deviation.prod(-1, True).mean(0)], -1
    )
    index = pd.Index(view.labels(position), name=column)
    return pd.DataFrame(table.tolist(), index, ["z1", "z2", "var1", "var2", "cov"])
