"""The initial design of each source."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from ax_integration.generation.budget import allowance_of
from ax_integration.generation.ledger import Ledger
from ax_integration.generation.options import Options
from ax_integration.generation.records import State
from ax_integration.generation.surrogates import measuring
from botorch_gpplus.acquisition.search import SAME_ROW

# How many of a design's next points are looked at for one that is affordable and likely to work.
LOOK_AHEAD = 64
# A point is passed over if its chance of success is below this share of the best one's.
MIN_RELATIVE_CHANCE = 0.8
# Fewer rows than this give an outcome no scale.
MIN_ROWS = 3


def design_sizes(ledger: Ledger) -> dict[Any, int]:
    """How many trials each source starts with, the target first."""
    settings, sources = ledger.settings, ledger.coder.sources
    cost = {source: ledger.prices.usual_of(source) for source in sources}
    target, cheap = settings.target_source, [s for s in sources if s != settings.target_source]
    if isinstance(settings.initial, int):
        return dict.fromkeys([target, *cheap], settings.initial)
    inputs = len(ledger.coder.design_dims)
    size = min(max(3, inputs // 2 + 2), 8) if cheap else min(max(5, inputs + 1), 16)
    if settings.budget is not None:
        size = max(1, min(size, int(settings.budget / cost[target] / 4)))
    sizes = {target: max(0, size - _rows_of_history(ledger))}
    for source in cheap:
        # Together the cheap sources get about what the target's design costs.
        share = int(size * cost[target] / cost[source] / len(cheap))
        sizes[source] = max(min(size, 3), min(share, max(10, 2 * inputs + 2), 30))
    return sizes | {s: given for s, given in settings.initial or [] if s in sources}


def _rows_of_history(ledger: Ledger) -> int:
    """They count towards the target's design, once there is something to model each outcome on."""
    if any(len(measuring(ledger.evidence, o)) < MIN_ROWS for o in ledger.aim.outcomes):
        return 0
    return max(len(measuring(ledger.history, o)) for o in ledger.aim.objectives)


def unfinished_sources(ledger: Ledger) -> list[Any]:
    """Sources whose design is short. Failed trials are replaced, but not for ever."""
    useful = [r for r in ledger.lessons if ledger.aim.is_informed_by(r.measurements)]
    alive, failed = (
        Counter(ledger.coder.start_of(record.source) for record in records)
        for records in ([*useful, *ledger.having(State.PENDING)], ledger.having(State.FAILED))
    )
    sizes = design_sizes(ledger).items()
    return [s for s, size in sizes if alive[s] + max(0, failed[s] - size) < size]


def next_design_point(options: Options, source: Any) -> Tensor | None:
    """The next point of `source`'s design that the budget allows, if there is one."""
    ledger, settings = options.ledger, options.ledger.settings
    X = _design_points(options, source)[:LOOK_AHEAD]
    points = [ledger.coder.decode(row) for row in X]
    twins = [point | {settings.source or "": settings.target_source} for point in points]
    cost, target_cost = (X.new_tensor(ledger.prices.expected(p)) for p in (points, twins))
    cheap = source != options.default_source and settings.acquisition != "composite"
    X = X[allowance_of(ledger).affords_with_target(cost, target_cost, X.new_tensor(cheap))]
    if options.success is not None and len(X):
        chance = options.success.log_chance(X).exp()
        X = X[chance >= MIN_RELATIVE_CHANCE * chance.max()]
    return X[0] if len(X) else None


def _design_points(options: Options, source: Any) -> Tensor:
    """Untried points of `source`, in the order to take them.

    A cheap source first repeats the target's designs: pairs show best how the two are related.
    """
    ledger, space, pool = options.ledger, options.space, options.pool
    coder, held = ledger.coder, ledger.coder.at(source)
    code = coder.sources.index(coder.start_of(source))
    seed = (ledger.settings.seed_for(0) + code * 7919) % 2**31
    shared = ledger.inputs(State.DONE, State.PENDING)
    for column, coordinate in held.items():
        space, shared = space.fixed(held), shared[coder.on_target(shared)]
        shared[:, column] = coordinate
        if coder.names[column] in dict(coder.branches.conditions.values()):
            shared = space.snap(shared)  # each source has parameters of its own
    if pool is None:
        sobol = space.sample(max(64, 4 * len(ledger.records)), seed)
        return options.untried(torch.cat([shared[space.contains(shared)], sobol]))
    X = pool
    for column, coordinate in held.items():
        gaps = (X[:, column] - coordinate).abs()
        if coder.fidelity is None or source == ledger.settings.target_source:
            X = X[gaps < 1e-12]
        elif (cheap := ~coder.on_target(X)).any():  # listed rows may not have this very fidelity
            X = X[cheap & (gaps == gaps[cheap].min())]
        else:
            X = X[:0]
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed), device="cpu")
    X = X[order.to(X.device)]
    return options.untried(
        X[(space.distance(X, shared) > SAME_ROW).to(torch.int8).argsort(stable=True)]
    )
