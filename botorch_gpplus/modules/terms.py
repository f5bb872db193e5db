"""A covariance as a sum of terms: (loadings · loadings') × correlation(features, features')."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor


class Term(NamedTuple):
    """One summand, at n rows.

    Attributes:
        loadings: `... x n x k`.
        features: `... x n x f`, or None if the correlation is one everywhere.
    """

    loadings: Tensor
    features: Tensor | None


def select(terms: Sequence[Term], rows: Tensor | slice) -> list[Term]:
    """The terms of some of the rows."""
    return [Term(a[..., rows, :], None if b is None else b[..., rows, :]) for a, b in terms]


def covariance_of(
    left: Sequence[Term], right: Sequence[Term], correlation: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """The `... x n x m` covariance between the n rows of `left` and the m rows of `right`."""
    total: Tensor | None = None
    for a, b in zip(left, right, strict=True):
        part = a.loadings @ b.loadings.mT
        if a.features is not None and b.features is not None:
            part = part * correlation(a.features, b.features)
        total = part if total is None else total + part
    assert total is not None
    return total
