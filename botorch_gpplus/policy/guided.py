"""Trials that follow one other source's own results, by taking that source for the target."""

from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.optim.search import Found
from botorch_gpplus.policy.campaign import Campaign, Proposal
from botorch_gpplus.policy.default import COLLECTING
from botorch_gpplus.policy.models import NUMERICAL_ERRORS
from botorch_gpplus.policy.spread import LOOK_AHEAD, at_its_price, runnable
from botorch_gpplus.policy.turn import Turn

# A source, as a column and its coordinate there.
Guide = tuple[int, float]


def dearest(campaign: Campaign, sources: list[int]) -> Guide | None:
    if not sources:
        return None
    (guide,) = max((campaign.sources[i] for i in sources), key=lambda s: s.cost).place.items()
    return guide


def guided(turn: Turn, guide: Guide, collects: bool, reason: str) -> Proposal | None:
    """The guide's own most promising trial, or the target's that `collects` its best design.

    It is None if no model can say.
    """
    campaign = turn.campaign
    if campaign.unmeasured or campaign.awaits:
        return None
    with suppress(*NUMERICAL_ERRORS):
        row = _collected(turn, guide) if collects else _screened(turn, guide)
        if len(row):
            return replace(at_its_price(campaign, row, reason), is_guided=True)
    return None


def _screened(turn: Turn, guide: Guide) -> Tensor:
    """The row where a cheap source promises most, or no row."""
    own = turn.narrowed(dict([guide]))
    return _search_as_target(own, guide, collects=False).best().rows


def _collected(turn: Turn, guide: Guide) -> Tensor:
    """The target's row that a cheap source, or one of history, predicts to be best; or no row.

    The target's own prediction would be less sure, as it has no results yet to give it a scale.
    """
    found = _search_as_target(turn.moved(*guide), guide, collects=True)
    best = found.rows[found.scores.argsort(descending=True)[:LOOK_AHEAD]]
    X = turn.target_space.snap(turn.layout.at_source(best))
    return runnable(turn, turn.untried(X[turn.target_space.contains(X)]))


def _search_as_target(turn: Turn, guide: Guide, collects: bool) -> Found:
    """Maximise the guide's own expected improvement. To collect, tried designs are on offer too."""
    situation = turn.situation().with_crowds_settled()
    situation = replace(situation, belief=situation.belief.with_target(*guide))
    designs = situation.designs_tried()
    formula = ImprovementPerCost(
        situation.belief,
        situation.cost,
        situation.objectives.without_reference(),
        designs,
        exploration=COLLECTING if collects else 1,
    )
    if collects and turn.pool is not None:
        designs = designs[turn.space.distance(designs, turn.pool) <= SAME_ROW]
    search = turn.search(designs if collects else None)
    return situation.maximise(formula, search, situation.affordable)
