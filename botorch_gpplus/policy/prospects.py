"""What the models expect of the target: its best design, and the gain of one more trial."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from botorch.utils.multi_objective import is_non_dominated
from scipy import stats
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief, widening
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.acquisition.improvement import improvement_on
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.acquisition.tolerances import belief_of
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.optim.search import Found, Search
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, State
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.turn import success_model

# A design is safe if it is at least this likely to meet the constraints, and this likely to run.
MIN_FEASIBILITY = 0.9
MIN_SUCCESS = 0.5
# So many designs stand for all, in finding the safest and the spread of an objective.
NUM_DESIGNS = 512
# An optimum on a limit is hard to reach in one search, so each starts around the last one's best.
NUM_ROUNDS = 3
# The search is pushed back from this far inside that limit, in standard deviations, and at the
# limit by this share of the objective's spread.
MARGIN = 0.2
PUSH = 0.1
# A search for the greatest gain ends where the model overstates its doubt most. In simulated
# campaigns, the gains that came true were those of this share of the standard deviation.
REALISED_DOUBT = 0.5
# With fewer target results, any source may pass for a related one, or a good one be doubted.
FEW_RESULTS = 10
# Without other sources, fewer than this say too little of how much the target varies.
FEW_RESULTS_ALONE = 5
# A compromise's worst share is a soft minimum of this sharpness, so that no row beats it in all.
SHARPNESS = 50
# An objective that the front hardly varies has a range of this share of its spread.
LEAST_RANGE = 0.05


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
        self._best_designs: dict[int, Tensor | None] = {}

    @cached_property
    def belief(self) -> Belief:
        """Of all the outputs."""
        model = self.models.joint(self.campaign)
        return belief_of(model, self.campaign.objectives, self.allowed.tolerances)

    def _alone(self, objective: int) -> tuple[Belief, ObjectivesAndConstraints]:
        """One objective, as if the campaign had no other output."""
        objectives = self.campaign.objectives
        set_point = None
        if objective in objectives.set_points:
            set_point = {0: objectives.set_points[objective]}
        alone = ObjectivesAndConstraints(1, objectives.signs[objective] > 0, {}, None, set_point)
        readings = self.campaign.readings[objectives.objective_outputs[objective]]
        model = self.models.of(self.campaign, readings)
        return belief_of(model, alone, self.allowed.tolerances), alone

    def worth(self, objective: int) -> Callable[[Tensor], Tensor]:
        """A function from rows to the objective's expected value, signed so that more is better."""
        belief, alone = self._alone(objective)

        def expected(X: Tensor) -> Tensor:
            mean, std = (moment[:, 0] for moment in belief.marginals(X))
            if alone.set_points:
                return -torch.hypot(mean - alone.set_points[0], std)
            return alone.signs[0] * mean

        return expected

    def best_design(self, objective: int) -> Tensor | None:
        """The safe row with the best expected value, or failing that the likeliest.

        It is None while a limit is not known, or if no row is allowed.
        """
        if objective not in self._best_designs:
            self._best_designs[objective] = self._best_safe(self.worth(objective))
        return self._best_designs[objective]

    @torch.no_grad()
    def compromise(self) -> Tensor | None:
        """The safe row whose worst objective is best, each as a share of its range on the front.

        This is the solution of Kalai and Smorodinsky (1975). A range ends at the threshold, if the
        objective has one that cuts the predicted front.
        """
        objectives = self.campaign.objectives
        worths = [self.worth(i) for i in range(len(objectives.signs))]
        ends = [row for i in range(len(worths)) if (row := self.best_design(i)) is not None]
        if not ends or not self._seems_safe(ends[0].unsqueeze(0)):
            return next(iter(ends), None)

        def gains(X: Tensor) -> Tensor:
            return torch.stack([worth(X) for worth in worths], -1)

        safe = self.designs[self._seems_safe(self.designs)]
        values = gains(torch.cat([torch.stack(ends), safe]))
        best = values.amax(0)
        worst = values[is_non_dominated(values)].amin(0)
        for i, threshold in enumerate(objectives.ref_point or ()):
            if threshold is not None and worst[i] < objectives.signs[i] * threshold < best[i]:
                worst[i] = objectives.signs[i] * threshold
        span = (best - worst).maximum(LEAST_RANGE * gains(self.designs).std(0, correction=0))

        def least_share(X: Tensor) -> Tensor:
            shares = (gains(X) - best) / (span + 1e-30)
            return -(-SHARPNESS * shares).logsumexp(-1) / SHARPNESS

        return self._best_safe(least_share)

    @torch.no_grad()
    def _best_safe(self, worth: Callable[[Tensor], Tensor]) -> Tensor | None:
        if self.campaign.awaits or not len(self.designs):
            return None
        usual = worth(self.designs)
        spread = usual.std(correction=0) + 1e-30

        def score(X: Tensor) -> Tensor:
            push = sum(_push(log_chance(X), least) for log_chance, least in self._chances)
            return (worth(X) - usual.max()) / spread - push

        rows = self._maximum(self._formula(score), self._seems_safe)
        if not len(rows):
            # The safe rows may be too few for a random start to lie among them.
            likeliest = self._maximum(self._formula(self.log_chance), _all_rows)
            if not len(likeliest):
                return None
            safe = likeliest[self._seems_safe(likeliest)]
            if not len(safe):
                return likeliest[self.log_chance(likeliest).argmax()]
            rows = torch.cat([safe, self._maximum(self._formula(score), self._seems_safe, safe)])
        return rows[worth(rows).argmax()]

    def _formula(self, function: Callable[[Tensor], Tensor]) -> Formula:
        return _Score(self.belief, self.campaign.price, function)

    @torch.no_grad()
    def most_promising(self, objective: int, results: Tensor, power: int) -> tuple[Tensor, float]:
        """The row whose trial is expected to add most to the best value, and how much.

        This is the expected improvement on the best posterior mean among the `results` rows. A
        noisy trial moves the mean at its design by only a share of the design's uncertainty. For a
        set point, the gain is in the distance to this `power`.

        The row is chosen on all of that uncertainty, and valued on the `REALISED_DOUBT`.
        """
        belief, alone = self._alone(objective)
        improvement = improvement_on(belief, alone, results, power)

        def log_gain(X: Tensor, doubt: float = 1.0) -> Tensor:
            mean, std, share = belief.insight(X)
            shift = std * share.clamp_min(torch.finfo(X.dtype).eps).sqrt()
            return improvement(mean, doubt * shift) + self.log_chance(X)

        rows = self._maximum(self._formula(log_gain), _all_rows)
        if not len(rows):
            return rows, 0.0
        best = Found(rows, log_gain(rows)).best().rows
        return best[0], float(log_gain(best, REALISED_DOUBT).exp())

    def results_lacking(self, objective: int) -> int:
        """How many more target results it takes before the expected gain says anything."""
        campaign = self.campaign
        readings = campaign.readings[campaign.objectives.objective_outputs[objective]]
        on_target = campaign.layout.on_target(campaign.X[readings.measured])
        needed = FEW_RESULTS_ALONE if on_target.all() else FEW_RESULTS
        return max(0, needed - int(on_target.sum()))

    def log_chance(self, X: Tensor) -> Tensor:
        """That a trial meets every constraint, and runs as well as a design is able to."""
        return sum((part(X) for part, _ in self._chances), torch.zeros_like(X[:, 0]))

    def is_safe(self, row: Tensor, feasibility: float) -> bool:
        """Whether to call a design safe, whose chance of meeting the constraints is `feasibility`.

        With tolerances, the search takes the parts' scatter for Gaussian, and a study of many parts
        may belie it. A safe design is reliable with a chance of `MIN_FEASIBILITY`, so a part of it
        works with at least that share of the reliability.
        """
        tolerances = self.allowed.tolerances
        if tolerances is not None and feasibility < MIN_FEASIBILITY * tolerances.reliability:
            return False
        return bool(self._seems_safe(row.unsqueeze(0)))

    def _seems_safe(self, X: Tensor) -> Tensor:
        """Whether the belief gives each row chance enough to meet the constraints, and to run."""
        safe = _all_rows(X)
        for log_chance, least in self._chances:
            safe = safe & (log_chance(X) >= math.log(least))
        return safe

    def log_feasibility(self, X: Tensor) -> Tensor:
        """That the noise-free outcomes meet every constraint, with the doubt of few results."""
        mean, std = self.belief.gaussians(X)
        doubt = std * self._widening
        if any(readings.level_error for readings in self.campaign.readings):
            _, spread = Scales(self.belief.scales, X).result_moments(mean, std)
            doubt = torch.hypot(doubt, std * self._level_errors / spread)
        return self._limits.log_feasibility(mean, doubt)

    @cached_property
    def _level_errors(self) -> Tensor:
        return self.designs.new_tensor([part.level_error for part in self.campaign.readings])

    @cached_property
    @torch.no_grad()
    def _limits(self) -> ObjectivesAndConstraints:
        return self.campaign.objectives.on(Scales(self.belief.scales, self.designs[:1]))

    @cached_property
    def _widening(self) -> Tensor:
        return self.designs.new_tensor([widening(model) for model in self.belief.fitted])

    @cached_property
    @torch.no_grad()
    def _chances(self) -> list[tuple[Callable[[Tensor], Tensor], float]]:
        """The log of each chance that a safe design needs, with the least that it may be."""
        campaign = self.campaign
        parts: list[tuple[Callable[[Tensor], Tensor], float]] = []
        if campaign.objectives.constraints:
            self.log_feasibility(self.designs[:1])  # so that no search records what is cached
            parts.append((self.log_feasibility, MIN_FEASIBILITY))
        success = success_model(campaign, self.allowed.space)
        if success is not None and len(success.worked):
            # Relative to the safest design, so that failures at random rule nothing out.
            safest = success.log_chance(self.designs).max()
            parts.append((lambda X: (success.log_chance(X) - safest).clamp_max(0), MIN_SUCCESS))
        return parts

    def _maximum(
        self, score: Formula, allowed: Callable[[Tensor], Tensor], starts: Tensor | None = None
    ) -> Tensor:
        """The allowed rows that a search ends with. Tried designs are among them."""
        layout = self.campaign.layout
        if (listed := self.allowed.target_rows(layout)) is not None:
            return Search(self.space, listed[:0], 0, listed).run(score, allowed).rows
        tried = layout.at_source(self.campaign.rows(State.DONE))
        known = torch.cat([self.designs, tried[self.space.contains(tried)]])
        known = known if starts is None else starts
        rows = known[:0]
        for seed in range(NUM_ROUNDS if len(known) else 0):
            search = Search(self.space, known[:0], seed, repeats=known)
            rows = search.run(score, allowed).best(NUM_DESIGNS).rows
            known = rows if len(rows) else known
        return rows


def _push(log_chance: Tensor, least: float) -> Tensor:
    """The penalty on a chance that is near or below the `least`."""
    inside = float(stats.norm.logcdf(stats.norm.ppf(least) + MARGIN))
    excess = (inside - log_chance).clamp_min(0) / (inside - math.log(least))
    # Far outside, the log of a chance falls like a square, which the root undoes.
    return PUSH * excess.square() / (1 + excess) ** 1.5


def _all_rows(X: Tensor) -> Tensor:
    return torch.ones_like(X[:, 0], dtype=torch.bool)
