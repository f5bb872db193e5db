"""How many trials each source starts with, and in what order."""

import math
from collections import Counter
from typing import Any, NamedTuple

from ax_integration.data.budget import budget_state_of
from ax_integration.data.records import NO_TRIAL, State
from ax_integration.data.trial_data import TrialData
from ax_integration.generation.request import live_sources
from ax_integration.generation.surrogates import measuring
from botorch_gpplus.acquisition.budget import MAX_BUDGETED_STREAK, SLACK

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


class Step(NamedTuple):
    """The next initial trial of a source.

    Attributes:
        guide: The source whose results choose its design, if any does.
        compares: Whether it is the target's trial at the centre.
    """

    source: Any
    guide: Any = None
    compares: bool = False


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
    collects = _guiding_history(trial_data) is not None
    sizes = {target: max(int(collects), size - _rows_of_history(trial_data))}
    for source in cheap:
        affordable = int(SLACK * spend * cost[target] / cost[source] / len(cheap))
        sizes[source] = _within(affordable, (MIN_ROWS, most))
    return sizes | given


def _target_waits(trial_data: TrialData) -> bool:
    """Whether the target's design comes after the screening, which takes a budget to be safe.

    Its first trial then collects the best that the cheap sources have found. The second compares
    that with the centre, which is the safest guess if they mislead. Unless the two results differ
    by about as much as they say, they lose the model's trust.
    """
    settings = trial_data.settings
    given = dict(settings.initial) if isinstance(settings.initial, list) else {}
    started = [*given, *(record.source for record in trial_data.records[:1])]
    return settings.target_source not in started and budget_state_of(trial_data).ends_on_target


def _has_collected(trial_data: TrialData) -> bool:
    """Whether cheap results chose a target trial. One that came before them was spread itself."""
    target = trial_data.settings.target_source
    return any(
        record.trial_index == NO_TRIAL or record.notes.get("guided")
        for record in trial_data.records
        if record.source == target
    )


def _left_to_us(trial_data: TrialData) -> list[Any]:
    """The sources whose design the user has not sized, under the default acquisition function."""
    settings = trial_data.settings
    if settings.acquisition != "safe" or isinstance(settings.initial, int):
        return []
    given = dict(settings.initial or [])
    return [source for source in trial_data.encoder.sources if source not in given]


def _screened_sources(trial_data: TrialData) -> list[Any]:
    return [s for s in _left_to_us(trial_data) if s != trial_data.settings.target_source]


def _rows_of_history(trial_data: TrialData) -> int:
    """They count towards the target's design, once there is something to model each outcome on."""
    if any(
        len(measuring(trial_data.training_data, o)) < MIN_ROWS
        for o in trial_data.opt_config.outcomes
    ):
        return 0
    return max(len(measuring(trial_data.history, o)) for o in trial_data.opt_config.objectives)


def _guiding_history(trial_data: TrialData) -> Any:
    """The largest source of history, if the target's first trial is to collect its best."""
    settings = trial_data.settings
    if settings.target_source not in _left_to_us(trial_data) or not _rows_of_history(trial_data):
        return None
    rows = Counter(
        record.source
        for objective in trial_data.opt_config.objectives
        for record in measuring(trial_data.history, objective)
    )
    return rows.most_common(1)[0][0]


def unfinished_sources(trial_data: TrialData) -> list[Step]:
    """The next step of each source whose design is short.

    Failed trials are replaced, but not for ever. Spread points come first.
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
    target, history = trial_data.settings.target_source, _guiding_history(trial_data)
    guides = [source for source in screened if done[source] >= MIN_ROWS]
    spread, later, last = [], [], []
    for source in live_sources(trial_data):
        count, size = done[source] + pending[source], sizes[source]
        if count + max(0, failed[source] - size) >= size:
            continue
        if source == target and screened and _target_waits(trial_data):
            if not count:
                dearest = max(guides, key=trial_data.costs.usual_of, default=history)
                last.append(Step(source, dearest))
            elif guides and _has_collected(trial_data):
                last.append(Step(source, compares=True))
        elif source in screened and count >= max(MIN_ROWS, int(SPREAD_SHARE * size)):
            later.append(Step(source, source if source in guides else None))
        else:
            spread.append(Step(source, history if source == target and not count else None))
    return spread + later + last
