"""What the models expect of the target: its best design, and the gain of one more trial."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from botorch.models import ModelListGP
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.acquisition.improvement import improvement_on
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.optim.search import Found, Search
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, State
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.turn import success_model

# A design can be the predicted best if it is at least this likely to run, and meet the constraints.
MIN_CHANCE = 0.5
# So many designs stand for all, in finding the safest and the spread of an objective.
NUM_DESIGNS = 512
# An optimum on a limit is hard to reach in one search, so each starts around the last one's best.
NUM_ROUNDS = 3
# The search is pushed back from this far inside that limit, in standard deviations, and at the
# limit by this share of the objective's spread.
MARGIN = 0.2
PUSH = 0.1


class _Score(Formula):
    """Any smooth function of the target's rows, whose values are of the order of one."""

    def __init__(self, belief: Belief, cost: Cost, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(belief, cost)
        self.function = function

    def value(self, X: Tensor) -> Tensor:
        return self.function(X)

    @torch.no_grad()
    def promising(self, X: Tensor) -> Tensor:
        return Found(X, self.function(X).nan_to_num(-math.inf)).best(NUM_ROUNDS).rows


class Prospects:
    """Looks at every design that is allowed on the target, whether it has been tried or not."""

    def __init__(self, campaign: Campaign, allowed: Allowed, models: Models) -> None:
        self.campaign = campaign
        self.allowed = allowed
        self.models = models
        self.space = allowed.space.fixed(campaign.layout.target)
        self.designs = allowed.target_sample(campaign.layout, NUM_DESIGNS)

    def _belief(self, outputs: list[int]) -> Belief:
        models = [self.models.of(self.campaign, self.campaign.readings[i]) for i in outputs]
        return Belief(ModelListGP(*models))

    @torch.no_grad()
    def best_design(self, objective: int) -> Tensor | None:
        """The row with the best expected value; None if none is likely to be feasible."""
        if self.campaign.awaits or not len(self.designs):
            return None
        objectives = self.campaign.objectives
        belief = self._belief([objectives.objective_outputs[objective]])

        def worth(X: Tensor) -> Tensor:
            mean, std = (moment[:, 0] for moment in belief.marginals(X))
            if objective in objectives.set_points:
                return -torch.hypot(mean - objectives.set_points[objective], std)
            return objectives.signs[objective] * mean

        usual = worth(self.designs)
        spread = usual.std(correction=0) + 1e-30
        limit = torch.special.ndtri(usual.new_tensor(MIN_CHANCE))
        inside = log_ndtr(limit + MARGIN)
        width = inside - math.log(MIN_CHANCE)

        def score(X: Tensor) -> Tensor:
            # Far outside, the log of a chance falls like a square, which the root undoes.
            excess = (inside - self.log_chance(X)).clamp_min(0) / width
            push = PUSH * excess.square() / (1 + excess) ** 1.5
            return (worth(X) - usual.max()) / spread - push

        def is_likely(X: Tensor) -> Tensor:
            return self.log_chance(X) >= math.log(MIN_CHANCE)

        rows = self._maximum(_Score(belief, self.campaign.price, score), is_likely)
        return rows[worth(rows).argmax()] if len(rows) else None

    @torch.no_grad()
    def most_promising(self, objective: int, results: Tensor, power: int) -> tuple[Tensor, float]:
        """The row whose trial is expected to add most to the best value, and how much.

        This is the expected improvement on the best posterior mean among the `results` rows. A
        noisy trial moves the mean at its design by only a share of the design's uncertainty. For a
        set point, the gain is in the distance to this `power`.
        """
        objectives = self.campaign.objectives
        belief = self._belief([objectives.objective_outputs[objective]])
        set_point = None
        if objective in objectives.set_points:
            set_point = {0: objectives.set_points[objective]}
        alone = ObjectivesAndConstraints(1, objectives.signs[objective] > 0, {}, None, set_point)
        improvement = improvement_on(belief, alone, results, power)

        def log_gain(X: Tensor) -> Tensor:
            mean, std, share = belief.insight(X)
            shift = std * share.clamp_min(torch.finfo(X.dtype).eps).sqrt()
            return improvement(mean, shift) + self.log_chance(X)

        rows = self._maximum(_Score(belief, self.campaign.price, log_gain), _all_rows)
        if not len(rows):
            return rows, 0.0
        best = Found(rows, log_gain(rows)).best()
        return best.rows[0], float(best.scores.exp())

    def log_chance(self, X: Tensor) -> Tensor:
        """That a trial meets every constraint, and runs as well as a design is able to."""
        return sum((part(X) for part in self._log_chances), torch.zeros_like(X[:, 0]))

    @cached_property
    @torch.no_grad()
    def _log_chances(self) -> list[Callable[[Tensor], Tensor]]:
        campaign = self.campaign
        parts = []
        if campaign.objectives.constraints:
            belief = self._belief(list(range(len(campaign.readings))))
            limits = campaign.objectives.on(Scales(belief.scales, self.designs[:1]))
            parts.append(lambda X: limits.log_feasibility(*belief.gaussians(X)))
        success = success_model(campaign, self.allowed.space)
        if success is not None and len(success.worked):
            # Relative to the safest design, so that failures at random rule nothing out.
            safest = success.log_chance(self.designs).max()
            parts.append(lambda X: (success.log_chance(X) - safest).clamp_max(0))
        return parts

    def _maximum(self, score: Formula, allowed: Callable[[Tensor], Tensor]) -> Tensor:
        """The allowed rows that a search ends with. Tried designs are among them."""
        layout = self.campaign.layout
        if (listed := self.allowed.target_rows(layout)) is not None:
            return Search(self.space, listed[:0], 0, listed).run(score, allowed).rows
        tried = layout.at_source(self.campaign.rows(State.DONE))
        known = torch.cat([self.designs, tried[self.space.contains(tried)]])
        rows = known[:0]
        for seed in range(NUM_ROUNDS if len(known) else 0):
            search = Search(self.space, known[:0], seed, repeats=known)
            rows = search.run(score, allowed).best(NUM_DESIGNS).rows
            known = rows if len(rows) else known
        return rows


def _all_rows(X: Tensor) -> Tensor:
    return torch.ones_like(X[:, 0], dtype=torch.bool)
