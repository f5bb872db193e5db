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


class Design(NamedTuple):
    """What the kernel tells a model of sources about n rows.

    Attributes:
        X: The rows, `... x n x d`.
        features: Those of the shared process, without the source, `... x samples x n x f`.
        amplitude: The shared process's standard deviation, `batch x samples x 1 x 1`.
        slopes: Maps a source's own process to the linear trends that go with it, if any.
        log_rates: What the shared process has learnt of each numeric column's length scale.
    """

    X: Tensor
    features: Tensor
    amplitude: Tensor
    slopes: Callable[[Term], list[Term]]
    log_rates: Tensor


def select(terms: Sequence[Term], rows: Tensor | slice) -> list[Term]:
    """The terms of some of the rows."""
    return [Term(a[..., rows, :], None if b is None else b[..., rows, :]) for a, b in terms]


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """The products of all pairs of rows. With one column a matrix product would be slower."""
    return left * right.mT if left.shape[-1] == 1 else left @ right.mT


def covariance_of(
    left: Sequence[Term], right: Sequence[Term], correlation: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """The `... x n x m` covariance between the n rows of `left` and the m rows of `right`."""
    total: Tensor | None = None
    for a, b in zip(left, right, strict=True):
        if a.features is None or b.features is None:
            part = _outer(a.loadings, b.loadings)
        else:
            part = correlation(a.features, b.features)  # first, as it needs the most memory
            part = _product(_outer(a.loadings, b.loadings), part)
        total = part if total is None else _sum(total, part)
    assert total is not None
    return total


def _is_reusable(own: Tensor, other: Tensor) -> bool:
    """Whether `own` may be overwritten, since fresh pages cost more than the arithmetic on them."""
    return own.shape == other.shape and not (own.requires_grad or other.requires_grad)


def _product(own: Tensor, other: Tensor) -> Tensor:
    return own.mul_(other) if _is_reusable(own, other) else own * other


def _sum(own: Tensor, other: Tensor) -> Tensor:
    return own.add_(other) if _is_reusable(own, other) else own + other
