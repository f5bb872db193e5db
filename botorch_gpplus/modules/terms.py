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


def covers(result: Tensor, other: Tensor) -> bool:
    """Whether an operation on both may overwrite `result`: it has the shape, and no gradient."""
    pairs = zip(reversed(result.shape), reversed(other.shape), strict=False)
    fits = result.ndim >= other.ndim and all(theirs in (1, own) for own, theirs in pairs)
    return fits and not (result.requires_grad or other.requires_grad)


def covariance_of(
    left: Sequence[Term], right: Sequence[Term], correlation: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """The `... x n x m` covariance between the n rows of `left` and the m rows of `right`."""
    total: Tensor | None = None
    for a, b in zip(left, right, strict=True):
        part = a.loadings @ b.loadings.mT
        if a.features is not None and b.features is not None:
            factor = correlation(a.features, b.features)
            part = part.mul_(factor) if covers(part, factor) else part * factor
        if total is not None:
            part = part.add_(total) if covers(part, total) else part + total
        total = part
    assert total is not None
    return total
