"""A source that lacks an input does not depend on it, so it is read at one fixed value of it."""

import torch
from torch import Tensor

from botorch_gpplus.modules.layout import Layout


def stand_ins(X: Tensor, layout: Layout) -> Tensor | None:
    """`sources x d` values for the inputs that are NaN in all of a cheap source's rows.

    A number stands at the middle of its range, and a label at the commonest. The other entries are
    NaN. It is None if no source lacks an input.
    """
    rows = X.detach().flatten(0, -2)
    if layout.source_dim is None or not rows.isnan().any():
        return None
    members = layout.sources(rows)[0]
    counts = members.sum(0).unsqueeze(-1)
    lacks = (members.T @ rows.isnan().to(rows) == counts) & (counts > 0)
    lacks[layout.target_source] = False
    values = torch.full_like(rows[0], torch.nan)
    for column in {*layout.numeric_dims, *layout.cat_dims} - layout.calibration_priors.keys():
        known = rows[~rows[:, column].isnan(), column]
        if len(known):
            middle = (known.min() + known.max()) / 2
            values[column] = known.mode().values if column in layout.levels else middle
    table = values.where(lacks, torch.nan)
    return None if table.isnan().all() else table


def filled(X: Tensor, table: Tensor | None, layout: Layout) -> Tensor:
    """X with the `stand_ins` in place of whatever it has there."""
    if table is None or X.shape[-1] != table.shape[-1]:
        return X
    sources = layout.sources(X).squeeze(-3)
    lacks = sources @ (~table.isnan()).to(X) > 0
    return (sources @ table.nan_to_num().to(X)).where(lacks, X)
