"""Levels and sources that don't fit the rest."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, view_of

# A level is far if its nearest neighbour is this many times further than the others' widest gap,
FAR_RATIO = 3.0
# and at least this many standard deviations of the response away.
FAR_GAP = 0.5
# Below this correlation a source is unrelated, as in the prior of `SourceRelation`.
UNRELATED = 0.5
# The training designs over which levels are compared. They fix a mean gap to about a tenth.
NUM_DESIGNS = 64


@for_each_response
@torch.no_grad()
def outlying_levels(subject: Subject) -> pd.DataFrame:
    """List the levels and sources that behave unlike all the others.

    Their predictions are compared over the designs in the training data. The result has the columns
    `column`, `level`, `reason` and `distance`. The distance is the root mean squared difference
    from the nearest other level, in standard deviations of the response.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of those.

    Example:
        >>> outlying_levels(emulator)[["column", "level", "reason"]]
    """
    view = view_of(subject)
    found = []
    layout = view.model.layout
    for column, count in layout.levels.items():
        grid = view.across_levels(column, NUM_DESIGNS)
        profiles = view.predict(grid.flatten(0, 1))[0].view(count, -1)
        noise = None
        if column == layout.source_dim:
            noise = view.model.observation_variance(grid).mean((-2, -1))
        for code, reason, distance in _outliers(profiles, noise):
            if count > 2 or code != layout.target_source:
                found.append(
                    [view.columns[column].name, view.labels(column)[code], reason, distance]
                )
    return pd.DataFrame(found, columns=["column", "level", "reason", "distance"])


def _outliers(profiles: Tensor, noise: Tensor | None) -> list[tuple[int, str, Any]]:
    """With each one's `noise`, the profiles are sources, which should also be correlated."""
    count = len(profiles)
    found = []
    gaps = torch.cdist(profiles, profiles) / profiles.shape[-1] ** 0.5
    likeness = profiles.corrcoef().reshape(count, count).abs().nan_to_num(1)
    if noise is not None:
        signal = (1 + noise / profiles.var(-1, correction=0)).rsqrt()
        likeness = likeness * signal.outer(signal)
    for code in range(count if count > 1 else 0):
        rest = [i for i in range(count) if i != code]
        distance = gaps[code, rest].min()
        relative = float(distance / profiles[rest].std(correction=0).clamp_min(1e-300))
        # Two other levels say little about the usual gap, so three need a clearer case.
        ratio = FAR_RATIO * (2 if count == 3 else 1)
        if count > 2 and distance > ratio * gaps[rest][:, rest].max() and relative > FAR_GAP:
            found.append((code, "far from the rest", relative))
        elif noise is not None and likeness[code, rest].max() < UNRELATED:
            found.append((code, "unrelated to the rest", relative))
    return found
