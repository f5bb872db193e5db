"""A campaign's possible futures: its own policy, run on results drawn from the posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.improvement import improvement_on
from botorch_gpplus.acquisition.tabulated import TabulatedBelief
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, State
from botorch_gpplus.policy.compose import Policy
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.prospects import Prospects
from botorch_gpplus.policy.stopping import Stop
from botorch_gpplus.policy.turn import SimulatedModels, success_model
from botorch_gpplus.policy.worlds import surprises

# The rollouts choose among this many designs, or fewer if their rows on all sources would be more.
NUM_DESIGNS = 320
MAX_ROWS = 1024
# Those are picked from a pool, of which half is spread and half lies around the best designs.
POOL = 4096
NUM_CENTRES = 8
# This share of them is spread. The chance of each other one grows with its expected improvement.
SPREAD_SHARE = 0.2


class Result(NamedTuple):
    """A simulated trial of the target: the further spend by its end, and its m readings."""

    spend: float
    readings: Tensor


class World(NamedTuple):
    """What each of c rows would give: `c x m` Gaussian values and readings, and if it `works`."""

    values: Tensor
    readings: Tensor
    works: Tensor


class Rollouts:
    """Each rollout draws one world from the posterior, and lets a policy spend in it.

    Its models keep their hyperparameters, and take in results by conditioning. With tolerances, a
    reading is that of the design as it is made.

    Args:
        prospects: The campaign with its fitted models, and all that may be suggested.
    """

    @torch.no_grad()
    def __init__(self, prospects: Prospects) -> None:
        campaign = self.campaign = _as_made(prospects)
        self.generator = torch.Generator().manual_seed(campaign.seed_for(0))
        self.running = campaign.rows(State.PENDING)
        allowed = prospects.allowed
        places = _places(campaign, allowed)
        designs = self._designs(prospects, min(NUM_DESIGNS, MAX_ROWS // len(places)))
        self.allowed = replace(
            allowed,
            candidates=_rows_of(designs, places, campaign, allowed),
            is_sample=allowed.target_rows(campaign.layout) is None,
        )
        assert self.allowed.candidates is not None
        self.offered = torch.cat([self.running, self.allowed.candidates]).unique(dim=0)
        layout = campaign.layout
        known = layout.at_source(torch.cat([prospects.belief.tried, self.running])).unique(dim=0)
        others = [known, *(_at(known, source.place) for source in campaign.sources)]
        others = [X[allowed.space.distance(X, self.offered) > SAME_ROW] for X in others]
        self.belief = TabulatedBelief(
            prospects.belief, self.offered, torch.cat(others).unique(dim=0)
        )
        # Models of its own, or this fit of the costs would else start the campaign's next one.
        models = Models(prospects.models.robust, prospects.models.learn_warp)
        with torch.enable_grad():
            cost = models.cost(campaign)
        self.costs = cost(self.belief.rows)
        success = success_model(campaign, allowed.space)
        self.chances = torch.ones_like(self.offered[:, 0])
        if success is not None:
            self.chances = success.log_chance(self.offered).exp()

    def _designs(self, prospects: Prospects, count: int) -> Tensor:
        """Target rows that stand for all that a search could find."""
        campaign = self.campaign
        layout = campaign.layout
        pool = prospects.allowed.target_sample(layout, POOL // 2)
        listed = prospects.allowed.target_rows(layout)
        if listed is not None and len(listed) <= count:
            return listed
        objectives = campaign.objectives
        ends = [prospects.best_design(i) for i in range(len(objectives.signs))]
        best = torch.stack([row for row in ends if row is not None] or [pool[0]])
        belief = prospects.belief
        own = belief.tried[layout.on_target(belief.tried)]
        improvement = improvement_on(belief, objectives, own)

        def log_gain(X: Tensor) -> Tensor:
            parts = [improvement(*belief.gaussians(block)) for block in X.split(MAX_ROWS)]
            return torch.cat(parts).nan_to_num(-math.inf)

        spread = pool[: int(SPREAD_SHARE * count)]
        if listed is None:
            leaders = pool[log_gain(pool).topk(min(NUM_CENTRES, len(pool))).indices]
            around = [
                prospects.space.perturbed(centres, POOL // 4, self.generator)
                for centres in (best, leaders)
            ]
            pool = torch.cat([pool, *around]).unique(dim=0)
        else:
            pool = listed
        luck = -(-self._random(len(pool)).log()).log()  # Gumbel's trick draws without replacement
        chosen = (log_gain(pool) + luck).topk(min(count - len(spread), len(pool))).indices
        return torch.cat([best, spread, pool[chosen]]).unique(dim=0)

    def _random(self, *shape: int) -> Tensor:
        unit = torch.rand(shape, generator=self.generator, dtype=torch.double, device="cpu")
        return unit.to(self.campaign.X)

    @torch.no_grad()
    def worlds(self, count: int) -> Iterator[World]:
        belief = self.belief
        size = len(self.offered)
        scales = Scales(belief.scales, self.offered)
        unmeasured = belief.measured(self.offered) == 0
        outputs = [
            surprises(model, self.offered, noise, count, self.generator)
            for model, noise in zip(belief.fitted, belief.noise[:size].T, strict=True)
        ]
        for values in belief.mean[:size] + torch.stack(outputs, -1):
            yield World(
                values.masked_fill(unmeasured, math.nan),
                scales.to_results(values).masked_fill(unmeasured, math.nan),
                self._random(size) < self.chances,
            )

    @torch.no_grad()
    def run(self, policy: Policy, world: World, budget: float, target_only: bool) -> list[Result]:
        """The target's results, until `budget` more is spent. Running trials are paid already."""
        campaign = self.campaign
        allowed = self.allowed
        if target_only:
            allowed = replace(allowed, fixed=campaign.sources[campaign.target].place)
        start = campaign.budget_state.spent
        campaign = replace(campaign, budget=start + budget, patience=None)
        belief = self.belief
        cost = Cost(lambda X: self.costs[self.belief.index(X)])
        results = []
        while True:
            for position in _running(campaign):
                row = int(belief.index(campaign.X[[position]]))
                works = bool(world.works[row])
                campaign = _finished(campaign, position, world.readings[row] if works else None)
                if not works:
                    continue
                belief = belief.given(row, world.values[row])
                X = self.offered[[row]]
                if belief.layout.on_target(X) and allowed.space.contains(X):
                    results.append(Result(campaign.budget_state.spent - start, world.readings[row]))
            models = SimulatedModels(belief, cost)
            try:
                (proposal,) = policy.propose(campaign, allowed, models, 1)
            except Stop:
                return results
            campaign = campaign.with_proposal(proposal)


def _as_made(prospects: Prospects) -> Campaign:
    """The campaign, with the target's results moved as the tolerances move the simulated ones.

    A correcting round would otherwise take that move for the cheap source's bias.
    """
    campaign = prospects.campaign
    if prospects.allowed.tolerances is None:
        return campaign
    belief = prospects.belief
    rows = campaign.layout.on_target(campaign.X) & campaign.X.isfinite().all(-1)
    X = campaign.X[rows]
    moves = X.new_zeros(len(rows), belief.num_outputs)
    moves[rows] = belief.marginals(X)[0] - Belief(belief.model).marginals(X)[0]
    readings = [
        output if output.pass_fail else output._replace(mean=output.mean + move)
        for output, move in zip(campaign.readings, moves.T, strict=True)
    ]
    return replace(campaign, readings=tuple(readings))


def _places(campaign: Campaign, allowed: Allowed) -> list[dict[int, float]]:
    """Where a design may be run."""
    column = campaign.layout.fidelity_dim
    if column is None or allowed.rungs is None:
        return [dict(source.place) for source in campaign.sources]
    return [{column: rung} for rung in allowed.rungs.tolist()]


def _at(X: Tensor, place: Mapping[int, float]) -> Tensor:
    X = X.clone()
    for column, coordinate in place.items():
        X[:, column] = coordinate
    return X


def _rows_of(
    designs: Tensor, places: list[dict[int, float]], campaign: Campaign, allowed: Allowed
) -> Tensor:
    """The allowed rows of the target's `designs`, on every source."""
    space = allowed.space
    if (X := allowed.candidates) is not None:
        return X[space.distance(campaign.layout.at_source(X), designs) <= SAME_ROW]
    X = torch.cat([space.fixed(place).snap(designs) for place in places])
    return X[space.contains(X)].unique(dim=0)


def _running(campaign: Campaign) -> list[int]:
    """The places in `campaign.X` of the trials whose results are awaited."""
    trials = enumerate(campaign.trials, len(campaign.history))
    places = [i for i, trial in trials if trial.state is State.PENDING]
    return [i for i in places if campaign.X[i].isfinite().all()]


def _finished(campaign: Campaign, position: int, values: Tensor | None) -> Campaign:
    """The campaign once that row has given these m readings, or has failed."""
    trials = list(campaign.trials)
    index = position - len(campaign.history)
    state = State.FAILED if values is None else State.DONE
    trials[index] = trials[index]._replace(state=state, is_proposed=False)
    if values is None:
        return replace(campaign, trials=tuple(trials))
    readings = []
    for output, value in zip(campaign.readings, values, strict=True):
        mean = output.mean.clone()
        mean[position] = value
        readings.append(output._replace(mean=mean))
    return replace(campaign, trials=tuple(trials), readings=tuple(readings))
