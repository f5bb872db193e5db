"""With outcome constraints, the target's results correct the limits that a cheap source is held to.

A constrained optimum lies on a limit, and a coarse model puts that limit in the wrong place. A few
target rows can't teach the joint model the bias, as they give the target no scale. So each round
measures it at the last target design, seeks the cheap source's optimum under limits that are moved
by that much, and collects it. That ends as soon as a result belies the correction.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.objectives import Limits, ObjectivesAndConstraints
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.policy.campaign import Campaign, Proposal, State
from botorch_gpplus.policy.guided import Guide, dearest, guided
from botorch_gpplus.policy.models import NUMERICAL_ERRORS
from botorch_gpplus.policy.spread import at_its_price, runnable
from botorch_gpplus.policy.turn import SimulatedModels, Turn

# After so many rounds the target has rows enough for the joint model.
MAX_ROUNDS = 4
# A round has so many cheap trials. Beyond the first number they only check the design to collect.
CHEAP_TRIALS = (3, 8)
# Together they cost at most this share of a target trial.
CHEAP_SPEND = 0.8
# The bias varies with the design, so a limit is tightened by this share of its correction. It is
# halved with each feasible target result.
MARGIN = 0.2
# A design is checked on the cheap source until it meets the corrected limits with this chance.
MIN_CHANCE = 0.9
# From one target result to the next, a constraint's bias may change by this share of the cheap
# results' standard deviation,
CONSTRAINT_DRIFT = 0.3
# and the objective's by this share of the predicted change, or of a tenth of that deviation.
OBJECTIVE_DRIFT = 0.5
LEAST_CHANGE = 0.1
PAIRS = "It repeats the target's last design on this cheap source, to measure the bias there."
SCREENS = "It seeks this cheap source's best result, under limits that the target has corrected."
CHECKS = "It checks on this cheap source that the target's next design meets the corrected limits."
COLLECTS = "It is the cheap source's best design, under limits that the target has corrected."


def corrects(campaign: Campaign, sources: list[int]) -> list[int]:
    """Those of the cheap `sources` that can be corrected: they measure all outputs."""
    objectives = campaign.objectives
    if not objectives.constraints or len(objectives.signs) > 1 or objectives.set_points:
        return []
    complete = campaign.of_trials(_results(campaign)).isfinite().all(-1).tolist()
    measuring = {
        trial.source for trial, flag in zip(campaign.trials, complete, strict=True) if flag
    }
    return [source for source in sources if source in measuring]


def corrected_trial(turn: Turn, sources: list[int]) -> Proposal | None:
    """The next trial of a round, for as long as every target trial has been a collecting one."""
    campaign = turn.campaign
    own = [trial for trial in campaign.trials if trial.source == campaign.target]
    has_collected = all(trial.is_guided and trial.state is State.DONE for trial in own)
    if turn.forced or campaign.awaits or not has_collected or not 0 < len(own) <= MAX_ROUNDS:
        return None
    if (guide := dearest(campaign, corrects(campaign, sources))) is None:
        return None
    with suppress(*NUMERICAL_ERRORS), torch.no_grad():
        return _Round(turn, guide).next_trial()
    return None


class _Round:
    def __init__(self, turn: Turn, guide: Guide) -> None:
        self.turn = turn
        self.guide = guide
        self.campaign = turn.campaign
        on_target = turn.layout.on_target(self.campaign.X)
        self.results = _results(self.campaign)[on_target]
        self.twins = self._on_guide(self.campaign.X[on_target])

    def _on_guide(self, X: Tensor) -> Tensor:
        column, coordinate = self.guide
        X = X.clone()
        X[:, column] = coordinate
        return self.turn.space.blanked(X)

    @cached_property
    def predicted(self) -> Tensor:
        """What the guide gives at the target's designs, `n x m`."""
        models = self.turn.models
        if isinstance(models, SimulatedModels):
            return models.belief.marginals(self.twins)[0]
        return Belief(models.joint(self.campaign, steers=True)).marginals(self.twins)[0]

    def next_trial(self) -> Proposal | None:
        campaign = self.campaign
        if not len(self.results) or not torch.cat([self.results, self.twins], -1).isfinite().all():
            return None
        if pair := self._cheap_trial(self.twins[-1:], PAIRS):
            return pair
        predicted = self.predicted
        if not self._is_borne_out(predicted):
            return None
        is_met = campaign.objectives.is_feasible(self.results)
        tightened = self._corrected(predicted[-1], MARGIN / 2 ** int(is_met.sum()))
        if tightened is None:
            return None
        turn = Turn(replace(campaign, objectives=tightened), self.turn.allowed, self.turn.models)
        screens = campaign.budget_state.streak < CHEAP_TRIALS[0] and self._affords(self.twins[-1:])
        with torch.enable_grad():
            proposal = guided(turn, self.guide, False, SCREENS) if screens else None
            if proposal is not None:
                return proposal
            proposal = guided(turn, self.guide, True, COLLECTS)
        if proposal is None:
            return None
        row = self._on_guide(proposal.row.unsqueeze(0))
        if self._chance(row, predicted[-1]) < MIN_CHANCE:
            return self._cheap_trial(row, CHECKS) or self._best_checked(tightened) or proposal
        return proposal

    def _best_checked(self, objectives: ObjectivesAndConstraints) -> Proposal | None:
        """The best design that met these limits on the guide, if the target has none as good."""
        column, coordinate = self.guide
        on_guide = self.campaign.X[:, column] == coordinate
        results = _results(self.campaign)[on_guide]
        gains = objectives.signed(results)[:, 0]
        is_met = self.campaign.objectives.is_feasible(self.results)
        to_beat = objectives.signed(self.predicted)[:, 0].where(is_met, -math.inf).max()
        is_better = objectives.is_feasible(results) & (gains > to_beat)
        ranked = self.campaign.X[on_guide][is_better][gains[is_better].argsort(descending=True)]
        X = self.turn.target_space.snap(self.turn.layout.at_source(ranked))
        if not len(row := runnable(self.turn, X[self.turn.search().offers(X)])):
            return None
        return replace(at_its_price(self.campaign, row, COLLECTS), is_guided=True)

    def _affords(self, row: Tensor) -> bool:
        """Whether the round, and the budget, have room for one more cheap trial."""
        price = self.campaign.price
        trials = self.campaign.budget_state.streak + 1
        is_cheap = trials * price(row) <= CHEAP_SPEND * price(self.turn.layout.at_source(row))
        return (
            trials <= CHEAP_TRIALS[1] and bool(is_cheap) and len(runnable(self.turn, row, True)) > 0
        )

    def _cheap_trial(self, row: Tensor, reason: str) -> Proposal | None:
        turn = self.turn
        is_listed = turn.pool is None or turn.space.distance(row, turn.pool) <= SAME_ROW
        if is_listed and turn.space.contains(row) and len(turn.untried(row)) and self._affords(row):
            return replace(at_its_price(self.campaign, row, reason), is_guided=True)
        return None

    def _is_borne_out(self, predicted: Tensor) -> bool:
        """Whether each target result had about the last one's bias, as an offset or a factor."""
        column, coordinate = self.guide
        cheap = _results(self.campaign)[self.campaign.X[:, column] == coordinate]
        spread = cheap[cheap.isfinite().all(-1)].std(0, correction=0)
        change = predicted.diff(dim=0).abs()
        allowed = CONSTRAINT_DRIFT * spread.expand_as(change)
        (objective,) = self.campaign.objectives.objective_outputs
        least = LEAST_CHANGE * spread[objective]
        allowed[:, objective] = OBJECTIVE_DRIFT * change[:, objective].clamp_min(least)
        as_offset = (self.results - predicted).diff(dim=0)
        factors = self.results / predicted
        is_factor = _may_be_factor(torch.stack([self.results[:-1], predicted[:-1]]))
        as_factor = (factors.diff(dim=0) * predicted[1:]).where(is_factor, math.inf)
        return bool((as_offset.abs().fmin(as_factor.abs()) <= allowed).all())

    def _corrected(self, predicted: Tensor, margin: float) -> ObjectivesAndConstraints | None:
        """None if the margins leave nothing between two limits."""
        objectives = self.campaign.objectives
        limits: dict[int, Limits] = {}
        for output, (lower, upper) in objectives.constraints.items():
            pair = (float(self.results[-1, output]), float(predicted[output]))
            lower = None if lower is None else moved_limit(lower, *pair, margin)
            upper = None if upper is None else moved_limit(upper, *pair, -margin)
            if lower is not None and upper is not None and lower >= upper:
                return None
            limits[output] = (lower, upper)
        return objectives.with_limits(limits)

    def _chance(self, row: Tensor, predicted: Tensor) -> float:
        """That a cheap row meets the corrected limits, without their margins."""
        if (objectives := self._corrected(predicted, 0)) is None:
            return 0.0
        belief = self.turn.situation().belief
        limits = objectives.on(Scales(belief.scales, row))
        return float(limits.log_feasibility(*belief.gaussians(row)).exp())


def moved_limit(limit: float, result: float, predicted: float, margin: float) -> float:
    """What the cheap source reads where the target is at `limit`, plus a share of that move."""
    if not math.isfinite(limit):
        return limit
    is_factor = _may_be_factor(torch.tensor([limit, result, predicted], dtype=torch.double))
    moved = limit * predicted / result if is_factor else limit + predicted - result
    return moved + margin * abs(moved - limit)


def _may_be_factor(values: Tensor) -> Tensor:
    """A bias may be a factor, as for a stress, where the `k x ...` values share their sign."""
    return (values > 0).all(0) | (values < 0).all(0)


def _results(campaign: Campaign) -> Tensor:
    """`n x m`, with NaN for a limit or a verdict, which measure no bias."""
    columns = [
        r.mean.where((r.sides == 0) & (not r.pass_fail), math.nan) for r in campaign.readings
    ]
    return torch.stack(columns, -1)
