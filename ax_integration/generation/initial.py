"""The initial design of each source."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from ax_integration.generation.ledger import Ledger, State
from botorch_gpplus.acquisition.search import FAILURE_RADIUS, SAME_ROW
from botorch_gpplus.acquisition.space import Space


def design_sizes(ledger: Ledger) -> dict[Any, int]:
    """How many trials each source starts with, the target first."""
    settings, sources, cost = ledger.settings, ledger.coder.sources, ledger.usual_cost
    target, cheap = settings.target_source, [s for s in sources if s != settings.target_source]
    if isinstance(settings.initial, int):
        return dict.fromkeys([target, *cheap], settings.initial)
    inputs = len(ledger.coder.axes) - bool(cheap)
    size = min(max(3, inputs // 2 + 2), 8) if cheap else min(max(5, inputs + 1), 16)
    if settings.budget is not None:
        size = max(1, min(size, int(settings.budget / cost[target] / 4)))
    sizes = {target: size}
    for source in cheap:
        # Together the cheap sources get about what the target's design costs.
        share = int(size * cost[target] / cost[source] / len(cheap))
        sizes[source] = max(min(size, 3), min(share, max(10, 2 * inputs + 2), 30))
    return sizes | dict(settings.initial or [])


def unfinished_sources(ledger: Ledger) -> list[Any]:
    """Sources whose design is short. Failed trials are replaced, but not for ever."""
    alive = Counter(record.source for record in ledger.having(State.DONE, State.PENDING))
    failed = Counter(record.source for record in ledger.having(State.FAILED))
    sizes = design_sizes(ledger).items()
    return [s for s, size in sizes if alive[s] + max(0, failed[s] - size) < size]


def design_points(
    ledger: Ledger, space: Space, pool: Tensor | None, source: Any, seed: int
) -> Tensor:
    """Untried points of `source`, in the order to take them.

    A cheap source first repeats the target's designs: pairs show best how the two are related.
    """
    coder, code = ledger.coder, ledger.coder.sources.index(source)
    seed = (seed + code * 7919) % 2**31
    shared = ledger.inputs(State.DONE, State.PENDING)
    if coder.source_dim is not None:
        space = space.fixed({coder.source_dim: code})
        shared = shared[shared[:, coder.source_dim] == coder.target]
        shared[:, coder.source_dim] = code
    if pool is None:
        X = space.sample(max(64, 4 * len(ledger.records)), seed)
        shared = shared[(space.snap(shared) == shared).all(-1) & space.feasible(shared)]
        X = torch.cat([shared, X])
    else:
        X = pool if coder.source_dim is None else pool[pool[:, coder.source_dim] == code]
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed), device="cpu")
        X = X[order.to(X.device)]
        X = X[(space.distance(X, shared) > SAME_ROW).to(torch.int8).argsort(stable=True)]
    X = X[space.distance(X, ledger.inputs(*State)) > SAME_ROW]
    near_failure = (
        space.distance(X, ledger.inputs(State.FAILED), exact_steps=False) <= FAILURE_RADIUS
    )
    return X[near_failure.to(torch.int8).argsort(stable=True)]
