"""The initial design of each source."""

import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from ax_integration.data.budget import budget_state_of
from ax_integration.data.records import NO_TRIAL, State
from ax_integration.data.trial_data import TrialData
from ax_integration.generation.reasons import COLLECTING
from ax_integration.generation.request import Request, live_sources
from ax_integration.generation.surrogates import measuring
from botorch_gpplus.acquisition.budget import MAX_BUDGETED_STREAK, SLACK
from botorch_gpplus.optim.local import SAME_ROW

# How many of a design's next points are looked at for one that is affordable and likely to work.
LOOK_AHEAD = 64
# A point is passed over if its chance of success is below this share of the best one's.
MIN_RELATIVE_CHANCE = 0.8
# Keeps the sources' Sobol sequences apart from each other and from the fits' seeds. Any prime does.
SEED_STRIDE = 7919
# Fewer rows than this give an outcome no scale.
MIN_ROWS = 3
# The target's design is at most this share of the budget. Alone it has the fewest trials of the
# first limits, or up to d + 1 for d inputs if they are asked for before any result. Beside cheap
# sources it has d / 2 + 2, within the second.
TARGET_SHARE, ALONE, BESIDE_CHEAP = 0.25, (5, 16), (3, 8)
# A cheap source's design has at most 2 d + 2 trials, within these limits.
CHEAP_LIMITS = (10, 30)
# Under the default acquisition the cheap sources are screened, for the cost of this many target
# trials in all.
SCREENING_SPEND = 1.5
# This share of a screened source's design is spread over the space first.
SPREAD_SHARE = 0.4


def _within(count: int, limits: tuple[int, int]) -> int:
    return min(max(count, limits[0]), limits[1])


def design_sizes(trial_data: TrialData) -> dict[Any, int]:
    """How many trials each source starts with, the target first."""
    settings, sources = trial_data.settings, trial_data.encoder.sources
    cost = {source: trial_data.costs.usual_of(source) for source in sources}
    target, cheap = settings.target_source, [s for s in sources if s != settings.target_source]
    if isinstance(settings.initial, int):
        return dict.fromkeys([target, *cheap], settings.initial)
    given = {source: size for source, size in settings.initial or [] if source in sources}
    inputs = len(trial_data.encoder.design_dims)
    alone = ALONE[0] if trial_data.training_trials else _within(inputs + 1, ALONE)
    size = _within(inputs // 2 + 2, BESIDE_CHEAP) if cheap else alone
    allowance = TARGET_SHARE * (settings.budget or math.inf) / cost[target]  # in target trials
    size = max(1, int(min(size, allowance)))
    spend, most = float(size), _within(2 * inputs + 2, CHEAP_LIMITS)  # of the cheap sources
    if _screened_sources(trial_data):
        size, spend = 1, min(allowance, SCREENING_SPEND)
        if _target_waits(trial_data):
            # A budget that cuts the screening short has no trial to spare for comparing.
            size = 2 if spend == SCREENING_SPEND else 1
            most = max(most, MAX_BUDGETED_STREAK)
    sizes = {target: max(0, size - _rows_of_history(trial_data))}
    for source in cheap:
        affordable = int(SLACK * spend * cost[target] / cost[source] / len(cheap))
        sizes[source] = _within(affordable, (MIN_ROWS, most))
    return sizes | given


def _target_waits(trial_data: TrialData) -> bool:
    """Whether the target's design comes after the screening, which takes a budget to be safe.

    Its first trial then collects the best that the cheap sources have found. The second is spread
    over the space: unless it is worse by about as much as they say, they lose the model's trust.
    """
    settings = trial_data.settings
    given = dict(settings.initial) if isinstance(settings.initial, list) else {}
    started = [*given, *(record.source for record in trial_data.records[:1])]
    return settings.target_source not in started and budget_state_of(trial_data).ends_on_target


def _has_collected(trial_data: TrialData) -> bool:
    """Whether cheap results chose a target trial. One that came before them was spread itself."""
    target = trial_data.settings.target_source
    return any(
        record.trial_index == NO_TRIAL or record.notes.get("reason") == COLLECTING
        for record in trial_data.records
        if record.source == target
    )


def _screened_sources(trial_data: TrialData) -> list[Any]:
    """The cheap sources whose design is left to us, under the default acquisition function."""
    settings = trial_data.settings
    if settings.acquisition != "safe" or isinstance(settings.initial, int):
        return []
    others = {settings.target_source, *dict(settings.initial or [])}
    return [source for source in trial_data.encoder.sources if source not in others]


def _rows_of_history(trial_data: TrialData) -> int:
    """They count towards the target's design, once there is something to model each outcome on."""
    if any(
        len(measuring(trial_data.training_data, o)) < MIN_ROWS
        for o in trial_data.opt_config.outcomes
    ):
        return 0
    return max(len(measuring(trial_data.history, o)) for o in trial_data.opt_config.objectives)


def unfinished_sources(trial_data: TrialData) -> list[tuple[Any, Any]]:
    """Sources whose design is short, each with the source whose results guide its next point.

    Failed trials are replaced, but not for ever. Spread points have no guide, and come first.
    """
    useful = [
        r
        for r in trial_data.training_trials
        if trial_data.opt_config.is_informed_by(r.measurements)
    ]
    done, pending, failed = (
        Counter(trial_data.encoder.start_of(record.source) for record in records)
        for records in (useful, trial_data.having(State.PENDING), trial_data.having(State.FAILED))
    )
    screened, sizes = _screened_sources(trial_data), design_sizes(trial_data)
    target = trial_data.settings.target_source
    guides = [source for source in screened if done[source] >= MIN_ROWS]
    spread, later, last = [], [], []
    for source in live_sources(trial_data):
        count, size = done[source] + pending[source], sizes[source]
        if count + max(0, failed[source] - size) >= size:
            continue
        if source == target and screened and _target_waits(trial_data):
            if not count:
                last.append((source, max(guides, key=trial_data.costs.usual_of, default=None)))
            elif guides and _has_collected(trial_data):
                last.append((source, None))
        elif source in screened and count >= max(MIN_ROWS, int(SPREAD_SHARE * size)):
            later.append((source, source if source in guides else None))
        else:
            spread.append((source, None))
    return spread + later + last


def next_design_point(request: Request, source: Any) -> Tensor | None:
    """The next point of `source`'s design that the budget allows, if there is one."""
    trial_data, settings = request.trial_data, request.trial_data.settings
    X = _design_points(request, source)[:LOOK_AHEAD]
    if request.success is None and settings.cost_model is None:  # all cost the same, and may work
        X = X[:1]
    points = [trial_data.encoder.decode(row) for row in X]
    twins = [point | {settings.source or "": settings.target_source} for point in points]
    cost, target_cost = (X.new_tensor(trial_data.costs.expected(p)) for p in (points, twins))
    cheap = source != request.default_source and settings.acquisition == "safe"
    X = X[budget_state_of(trial_data).affords_with_target(cost, target_cost, X.new_tensor(cheap))]
    if request.success is not None and len(X):
        chance = request.success.log_chance(X).exp()
        X = X[chance >= MIN_RELATIVE_CHANCE * chance.max()]
    return X[0] if len(X) else None


def _design_points(request: Request, source: Any) -> Tensor:
    """Untried points of `source`, in the order to take them.

    A cheap source first repeats the target's designs: pairs show best how the two are related.
    """
    trial_data, space, pool = request.trial_data, request.space, request.pool
    encoder, held = trial_data.encoder, trial_data.encoder.at(source)
    code = encoder.sources.index(encoder.start_of(source))
    seed = (trial_data.settings.seed_for(0) + code * SEED_STRIDE) % 2**31
    shared = trial_data.inputs(State.DONE, State.PENDING)
    for column, coordinate in held.items():
        space, shared = space.fixed(held), shared[encoder.on_target(shared)]
        shared[:, column] = coordinate
        if encoder.names[column] in dict(encoder.branches.conditions.values()):
            shared = space.snap(shared)  # each source has parameters of its own
    if pool is None:
        sobol = space.sample(max(LOOK_AHEAD, 4 * len(trial_data.records)), seed)
        return request.untried(torch.cat([shared[space.contains(shared)], sobol]))
    X = pool
    for column, coordinate in held.items():
        gaps = (X[:, column] - coordinate).abs()
        if encoder.fidelity is None or source == trial_data.settings.target_source:
            X = X[gaps < SAME_ROW]
        elif (cheap := ~encoder.on_target(X)).any():  # listed rows may not have this very fidelity
            X = X[cheap & (gaps == gaps[cheap].min())]
        else:
            X = X[:0]
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed), device="cpu")
    X = X[order.to(X.device)]
    return request.untried(
        X[(space.distance(X, shared) > SAME_ROW).to(torch.int8).argsort(stable=True)]
    )
