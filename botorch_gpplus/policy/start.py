"""The plain start: each source gets a few spread trials, the target first."""

from collections import Counter
from collections.abc import Mapping

from botorch_gpplus.policy.budget import SLACK
from botorch_gpplus.policy.campaign import Campaign, Proposal, State
from botorch_gpplus.policy.spread import SPREAD, at_its_price, design_rows, runnable
from botorch_gpplus.policy.turn import Turn, live_sources

# Fewer rows than this give an outcome no scale.
MIN_ROWS = 3
# The target's design is at most this share of the budget.
TARGET_SHARE = 0.25
# Alone it has the fewest of these, or d + 1 for d inputs if they are asked for before any result.
ALONE = (5, 16)
# Beside cheap sources it has d / 2 + 2 trials, within these limits.
BESIDE_CHEAP = (3, 8)
# A cheap source's design has at most 2 d + 2 trials, within these limits.
CHEAP_LIMITS = (10, 30)


def spread_start(turn: Turn) -> Proposal | None:
    campaign = turn.campaign
    for source in short_designs(turn, spread_sizes(campaign)):
        if len(row := runnable(turn, design_rows(turn, source))):
            return at_its_price(campaign, row, SPREAD)
    return None


def _within(count: int, limits: tuple[int, int]) -> int:
    return min(max(count, limits[0]), limits[1])


def target_allowance(campaign: Campaign) -> float:
    """What the target's design may cost, in target trials."""
    return TARGET_SHARE * campaign.budget / campaign.sources[campaign.target].cost


def usual_cheap_limit(campaign: Campaign) -> int:
    return _within(2 * len(campaign.columns.design_dims) + 2, CHEAP_LIMITS)


def spread_sizes(campaign: Campaign, least: int = 0) -> dict[int, int]:
    """The cheap sources' designs together cost as much as the target's."""
    inputs = len(campaign.columns.design_dims)
    if campaign.cheap_sources:
        size = _within(inputs // 2 + 2, BESIDE_CHEAP)
    else:
        size = ALONE[0] if campaign.num_results else _within(inputs + 1, ALONE)
    size = max(1, int(min(size, target_allowance(campaign))))
    return design_sizes(campaign, size, size, usual_cheap_limit(campaign), least)


def design_sizes(
    campaign: Campaign, size: int, spend: float, most: int, least: int
) -> dict[int, int]:
    """How many trials each source starts with, unless the user has said.

    Args:
        campaign: Its rows of history count towards the target's design.
        size: The target's trials.
        spend: What the cheap sources' designs may cost together, in target trials.
        most: The limit on each of those.
        least: The target's trials that remain, however much history there is.
    """
    sources = campaign.sources
    sizes = {campaign.target: max(least, size - rows_of_history(campaign))}
    money = SLACK * spend * sources[campaign.target].cost
    for source in campaign.cheap_sources:
        affordable = int(money / sources[source].cost / len(campaign.cheap_sources))
        sizes[source] = _within(affordable, (MIN_ROWS, most))
    return sizes | {i: s.initial for i, s in enumerate(sources) if s.initial is not None}


def rows_of_history(campaign: Campaign) -> int:
    """Those that count: none until there is something to model each outcome on."""
    if any(readings.measured.sum() < MIN_ROWS for readings in campaign.readings):
        return 0
    objectives = [campaign.readings[i] for i in campaign.objectives.objective_outputs]
    return max(int(readings.measured[: len(campaign.history)].sum()) for readings in objectives)


def short_designs(turn: Turn, sizes: Mapping[int, int]) -> dict[int, int]:
    """The sources on offer whose design is short of its size, each with its trials so far."""
    campaign = turn.campaign
    begun = Counter(t.source for t in (*campaign.informative, *campaign.having(State.PENDING)))
    failed = Counter(trial.source for trial in campaign.having(State.FAILED))
    return {
        source: begun[source]
        for source in live_sources(campaign)
        if source == turn.asked_source or not turn.forced
        if begun[source] + _not_replaced(failed[source], sizes[source]) < sizes[source]
    }


def _not_replaced(failures: int, size: int) -> int:
    """Failed trials are replaced, up to the design's size."""
    return max(0, failures - size)
