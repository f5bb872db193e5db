"""The cost of a trial, and the forms in which it may be given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_gpplus.linalg.recordable import may_record
from botorch_gpplus.modules.layout import Layout

Costs = Sequence[float] | Mapping[Any, float] | Tensor | Model | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Cost:
    """Maps `... x d` rows to their costs.

    Attributes:
        function: Does that.
        is_recordable: False if it runs a user's code, which may read Python's state or call NumPy.
            A tape would freeze such a cost at its first value.
    """

    function: Callable[[Tensor], Tensor]
    is_recordable: bool = True

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(X)


def cost_from(costs: Costs, layout: Layout) -> Cost:
    if callable(costs):
        return Cost(partial(evaluate_costs, costs), may_record(costs))
    if layout.fidelity_dim is not None:
        return Cost(partial(_by_fidelity, _fidelity_table(costs), layout.fidelity_dim))
    return Cost(partial(_by_source, _source_table(costs, layout.num_sources), layout))


def _by_source(costs: list[float], layout: Layout, X: Tensor) -> Tensor:
    return layout.sources(X).squeeze(-3) @ X.new_tensor(costs)


def _by_fidelity(costs: Mapping[float, float], column: int, X: Tensor) -> Tensor:
    return interpolate_costs(costs, X[..., column])


def _source_table(costs: Any, count: int) -> list[float]:
    given = dict(costs) if isinstance(costs, Mapping) else dict(enumerate(costs))
    if set(given) != set(range(count)):
        raise ValueError(
            f"costs needs one entry for each of the sources 0 to {count - 1}, got {list(given)}."
        )
    for source, cost in given.items():
        if not 0 < float(cost) < math.inf:
            raise ValueError(f"costs[{source}] must be positive and finite, got {float(cost)}.")
    return [float(given[source]) for source in range(count)]


def _fidelity_table(costs: Any) -> Mapping[float, float]:
    given = costs if isinstance(costs, Mapping) else {}
    if len(given) < 2 or not all(0 < cost < math.inf for cost in given.values()):
        raise ValueError(
            "With a fidelity_dim, costs must be a cost model, or map two or more fidelities to "
            f"positive costs, got {costs!r}."
        )
    return given


def interpolate_costs(costs: Mapping[float, float], fidelity: Tensor) -> Tensor:
    """Straight lines between the fidelities that have a cost, and the nearest cost beyond them."""
    knots, values = fidelity.new_tensor(sorted(costs.items())).T.contiguous()
    if len(knots) == 1:
        return values.expand_as(fidelity)
    inside = fidelity.clamp(knots[0], knots[-1])
    above = torch.bucketize(inside.detach().contiguous(), knots).clamp_min(1)
    share = (inside - knots[above - 1]) / (knots[above] - knots[above - 1])
    return values[above - 1].lerp(values[above], share)


def evaluate_costs(model: Any, X: Tensor) -> Tensor:
    """The cost of each row of `... x q x d`, as `... x q`."""
    cost = model.posterior(X).mean if hasattr(model, "posterior") else model(X)
    cost = cost.reshape(X.shape[:-1])
    # A gradient step is spared this read from the device: its result is scored again afterwards.
    if not X.requires_grad and not (cost.isfinite() & (cost > 0)).all():
        raise ValueError(f"The cost model must give positive costs, got {float(cost.min())}.")
    return cost
