"""Finding rows in a long list, without comparing every pair."""

import torch
from torch import Tensor


def key_of(X: Tensor) -> Tensor:
    """A number for each row, which rows on a grid seldom share."""
    weights = torch.arange(1, X.shape[-1] + 1, dtype=torch.double, device=X.device).sin()
    return (X.nan_to_num() * weights).sum(-1)


class Lookup:
    """Finds rows among the `n x d` rows of a table, which must not be empty."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        self._keys = key_of(rows).sort()

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """A place in the table for each row of X, and whether that place holds the row.

        Of two rows with the same key, one is missed.
        """
        place = torch.searchsorted(self._keys.values, key_of(X)).clamp_max(len(self.rows) - 1)
        place = self._keys.indices[place]
        return place, (self.rows[place] == X).all(-1)
