"""The default start: it seeks each cheap source's own optimum, and the target then collects that.

This needs no knowledge of how the sources are related. If they are, the target's first design is a
good one, and there they are compared where it matters.
"""

from collections import Counter
from typing import NamedTuple

from botorch_gpplus.policy.budget import MAX_BUDGETED_STREAK
from botorch_gpplus.policy.campaign import Campaign, Proposal
from botorch_gpplus.policy.correcting import corrected_trial, corrects
from botorch_gpplus.policy.guided import Guide, dearest, guided
from botorch_gpplus.policy.spread import (
    SPREAD,
    at_its_price,
    centre_first,
    design_rows,
    runnable,
)
from botorch_gpplus.policy.start import (
    MIN_ROWS,
    design_sizes,
    rows_of_history,
    short_designs,
    spread_sizes,
    target_allowance,
    usual_cheap_limit,
)
from botorch_gpplus.policy.turn import Turn

# The cheap sources are screened for the cost of this many target trials in all.
SCREENING_SPEND = 1.5
# This share of a screened source's design is spread over the space first.
SPREAD_SHARE = 0.4
SCREENS = "It is part of the initial design, and seeks this cheap source's own best result."
COLLECTS = "It is the target's first trial, at the best design that other sources point to."
COMPARES = "It is a second design on the target, which tests how the cheap results rank the two."


class Step(NamedTuple):
    """The next initial trial of a source.

    Attributes:
        source: Its place among the campaign's sources.
        guide: The source whose results choose its design, if any does.
        compares: Whether it is the target's trial at the centre.
    """

    source: int
    guide: Guide | None = None
    compares: bool = False


def screening_start(turn: Turn) -> Proposal | None:
    campaign = turn.campaign
    for step in next_steps(turn):
        X = design_rows(turn, step.source)
        if step.compares:
            X = centre_first(turn, X)
        if len(row := runnable(turn, X, leaves_target=step.source != turn.asked_source)):
            reason = COMPARES if step.compares else SPREAD
            return _guided(turn, step) or at_its_price(campaign, row, reason)
    screened = _screened_sources(campaign)
    return corrected_trial(turn, screened) if _target_waits(campaign) else None


def next_steps(turn: Turn) -> list[Step]:
    """The next step of each source whose design is short. Spread points come first."""
    campaign = turn.campaign
    screened = _screened_sources(campaign)
    history = _guiding_history(campaign)
    sizes = _sizes(campaign, least=int(history is not None))
    results = Counter(trial.source for trial in campaign.informative)
    guides = [source for source in screened if results[source] >= MIN_ROWS]
    spread: list[Step] = []
    later: list[Step] = []
    last: list[Step] = []
    for source, count in short_designs(turn, sizes).items():
        is_target = source == campaign.target
        if is_target and screened and _target_waits(campaign):
            if not count:
                last.append(Step(source, dearest(campaign, guides) or history))
            elif guides and _has_collected(campaign):
                last.append(Step(source, compares=True))
        elif source in screened and count >= max(MIN_ROWS, int(SPREAD_SHARE * sizes[source])):
            (own,) = turn.place_of(source).items()
            later.append(Step(source, own if source in guides else None))
        else:
            spread.append(Step(source, history if is_target and not count else None))
    return spread + later + last


def _sizes(campaign: Campaign, least: int) -> dict[int, int]:
    if not _screened_sources(campaign):
        return spread_sizes(campaign, least)
    spend = min(target_allowance(campaign), SCREENING_SPEND)
    most = usual_cheap_limit(campaign)
    if not _target_waits(campaign):
        return design_sizes(campaign, 1, spend, most, least)
    # A budget that cuts the screening short has no trial to spare for comparing.
    compares = spend == SCREENING_SPEND and not corrects(campaign, _screened_sources(campaign))
    size = 2 if compares else 1
    return design_sizes(campaign, size, spend, max(most, MAX_BUDGETED_STREAK), least)


def _screened_sources(campaign: Campaign) -> list[int]:
    """The cheap sources whose design the user has not sized."""
    return [s for s in campaign.cheap_sources if campaign.sources[s].initial is None]


def _target_waits(campaign: Campaign) -> bool:
    """Whether the target's design comes after the screening, which takes a budget to be safe.

    Its first trial then collects the best that the cheap sources have found. The second compares
    that with the centre, which is the safest guess if they mislead. Unless the two results differ
    by about as much as they say, they lose the model's trust.
    """
    is_sized = campaign.sources[campaign.target].initial is not None
    came_first = any(trial.source == campaign.target for trial in campaign.trials[:1])
    return campaign.budget_state.ends_on_target and not (is_sized or came_first)


def _has_collected(campaign: Campaign) -> bool:
    """Whether cheap results chose a target trial. One that came before them was spread itself."""
    own = [trial for trial in campaign.trials if trial.source == campaign.target]
    return any(trial.is_proposed or trial.is_guided for trial in own)


def _guiding_history(campaign: Campaign) -> Guide | None:
    """The largest source of history, if the target's first trial is to collect its best."""
    column = campaign.layout.source_dim
    is_sized = campaign.sources[campaign.target].initial is not None
    if is_sized or column is None or not rows_of_history(campaign):
        return None
    codes: Counter[float] = Counter()
    for output in campaign.objectives.objective_outputs:
        measured = campaign.readings[output].measured[: len(campaign.history)]
        codes.update(campaign.history[measured, column].tolist())
    return column, codes.most_common(1)[0][0]


def _guided(turn: Turn, step: Step) -> Proposal | None:
    if step.guide is None:
        return None
    collects = step.source == turn.campaign.target
    return guided(turn, step.guide, collects, COLLECTS if collects else SCREENS)
