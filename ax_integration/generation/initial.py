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
# Where cheap sources are screened, the target starts with the fewest rows that show a trend, and
# the cheap sources together with the cost of this many target evaluations.
SCREENING_TARGET_ROWS, SCREENING_SPEND = 2, 1.5
# This share of a screened source's design is spread over the space first.
SPREAD_SHARE = 0.4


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
    # `spend` is what the cheap sources get together, in target evaluations.
    fewest, spend = min(size, MIN_ROWS), float(size)
    if _screened_sources(ledger):
        size, spend = min(size, SCREENING_TARGET_ROWS), min(spend, SCREENING_SPEND)
    sizes = {target: max(0, size - _rows_of_history(ledger))}
    for source in cheap:
        share = int(spend * cost[target] / cost[source] / len(cheap))
        sizes[source] = max(fewest, min(share, max(10, 2 * inputs + 2), 30))
    return sizes | {s: given for s, given in settings.initial or [] if s in sources}


def _screened_sources(ledger: Ledger) -> list[Any]:
    """The cheap sources whose design is left to us, in a campaign under the default rule."""
    settings = ledger.settings
    if settings.acquisition != "safe" or isinstance(settings.initial, int):
        return []
    settled = {settings.target_source, *dict(settings.initial or [])}
    return [source for source in ledger.coder.sources if source not in settled]


def _rows_of_history(ledger: Ledger) -> int:
    """They count towards the target's design, once there is something to model each outcome on."""
    if any(len(measuring(ledger.evidence, o)) < MIN_ROWS for o in ledger.aim.outcomes):
        return 0
    return max(len(measuring(ledger.history, o)) for o in ledger.aim.objectives)


def unfinished_sources(ledger: Ledger) -> list[tuple[Any, bool]]:
    """Sources whose design is short, each with whether its next point is to be found by screening.

    Failed trials are replaced, but not for ever. Screening comes last, and needs results.
    """
    useful = [r for r in ledger.lessons if ledger.aim.is_informed_by(r.measurements)]
    done, pending, failed = (
        Counter(ledger.coder.start_of(record.source) for record in records)
        for records in (useful, ledger.having(State.PENDING), ledger.having(State.FAILED))
    )
    screened = _screened_sources(ledger)
    spread, later = [], []
    for source, size in design_sizes(ledger).items():
        count = done[source] + pending[source]
        if count + max(0, failed[source] - size) >= size:
            continue
        if source in screened and count >= max(MIN_ROWS, int(SPREAD_SHARE * size)):
            later.append((source, done[source] >= MIN_ROWS))
        else:
            spread.append((source, False))
    return spread + later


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
