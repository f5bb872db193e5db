"""The default acquisition function: cheap samples earn their place through the target."""

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_gpplus.acquisition.base import Costs, SourceAcquisition, evaluated_inputs
from botorch_gpplus.acquisition.improvement import Goal, Improvement, Limits
from botorch_gpplus.models.multi_source import pair_moments

# A cheap sample must be able to remove this share of the target's variance at its own point.
MIN_SHARE = 0.15
# The target checks the model after this many cheap samples in a row, however cheap they are.
# A campaign without a budget may stop at any step, so its best guess can't wait long.
MAX_STREAK = 6
MAX_BUDGETED_STREAK = 20
# Money left after the last target evaluation buys nothing, so useful cheap samples go before it.
LAST_TARGET_DISCOUNT = 100


class SafeAcquisition(SourceAcquisition):
    """log[EI(x) ρ²(x, s) / cost(x, s)], where EI is always the target's expected improvement.

    ρ² is the share of the target's posterior variance at x that a noisy sample of source s would
    remove. A cheap sample is excluded where ρ² is below 0.15, and after six cheap samples in a row
    (training rows count in their order). With constraints EI is weighted by the chance of
    feasibility, and with several objectives it is the expected hypervolume improvement.

    Given a `budget`, cheap samples may run on until they cost as much as a target evaluation, or
    number twenty. They leave enough for one last target evaluation. Before that one only their
    number is limited, and its value is divided by 100 so that the useful ones come first.

    Example:
        >>> acquisition = SafeAcquisition(model, costs=[40, 10, 1], budget=budget - spent)
        >>> candidates, values = optimize_acqf_multi_source(acquisition, bounds, q=3)
    """

    is_log = _log = True

    def __init__(
        self,
        model: Model,
        costs: Costs,
        *,
        maximize: bool | Sequence[bool] = True,
        constraints: Mapping[int, Limits] | None = None,
        ref_point: Sequence[float | None] | None = None,
        budget: float | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """
        Args:
            model: A fitted `MultiSourceGP` with one or more outputs, or a `ModelListGP` of them.
            costs: `costs[j]` for source j, or a BoTorch cost model.
            maximize: The direction of each objective: of each output that is not constrained.
            constraints: `(lower, upper)` on the target's value of an output; None for no limit.
            ref_point: For several objectives, the worst value of each that is of any use.
                Inferred from the target's Pareto front where None.
            budget: What is left to spend, on the pending points too.
            X_pending: `p x d` points whose results are awaited.
        """
        super().__init__(model, costs, budget)
        self.goal = Goal(model.num_outputs, maximize, constraints or {}, ref_point)
        self.set_X_pending(X_pending)

    def prepare(self) -> None:
        history = evaluated_inputs(self.believers[0])
        on_target = self.on_target(history)
        since_target = on_target.flip(0).cumsum(0).flip(0) == 0
        self.set_streak(history[since_target], budgeted=math.isfinite(self.budget))
        confirmed = on_target.any()
        known = history[on_target] if confirmed else self.layout.at_source(history)
        self.improvement = Improvement(self.goal, *self.marginals(known))
        self.usual_target_cost = float(self.cost(known).mean())

    @torch.no_grad()
    def set_streak(self, X: Tensor, budgeted: bool) -> None:
        """Take the rows of X as the cheap samples since the target's last evaluation."""
        self.streak_is_full = len(X) >= (MAX_BUDGETED_STREAK if budgeted else MAX_STREAK)
        self.streak_cost = float(self.cost(X).sum()) if budgeted and len(X) else 0.0

    @property
    def one_target_left(self) -> bool:
        return self.left < 2 * self.usual_target_cost

    def merit(self, mean: Tensor) -> Tensor:
        ranks = self.goal.gains(mean).argsort(0).argsort(0).amax(-1)
        return ranks + self.goal.log_feasibility(
            mean, 1e-3 * mean.std(0, correction=0).expand_as(mean) + 1e-30
        )

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The target's mean and standard deviation at each row, and ρ², each `n x m`."""
        pairs = torch.stack([self.layout.at_source(X), X], -2)
        parts = []
        for model in self.believers:
            mean, variance, covariance = pair_moments(model, pairs)
            noisy = variance[:, 1] + model.observation_variance(X)
            share = (covariance / variance[:, 0]) * (covariance / noisy)
            parts.append(torch.stack([mean[:, 0], variance[:, 0].sqrt(), share]))
        mean, std, share = torch.cat(parts, -1)
        return mean, std, share

    def allowed(self, X: Tensor) -> Tensor:
        """Whether the budget, and the limit on cheap samples in a row, allow each row of X."""
        cheap, target_cost = ~self.on_target(X), self.cost(self.layout.at_source(X))
        affordable = self.cost(X) + target_cost * cheap <= self.left
        cost_as_much = target_cost <= self.streak_cost * (1 + 1e-9)
        target_due = (cost_as_much & (not self.one_target_left)) | self.streak_is_full
        return affordable & ~(cheap & target_due)

    def value(self, X: Tensor) -> Tensor:
        if self.layout.num_sources == 1:
            value = self.improvement(*self.marginals(X))
        else:
            mean, std, shares = self._moments(X)
            share = shares[:, self.goal.objectives].mean(-1).clamp(1e-12, 1)
            gate = logsigmoid((share - MIN_SHARE) / 0.005)
            discount = math.log(LAST_TARGET_DISCOUNT) * self.one_target_left
            weight = gate.where(~self.on_target(X), -discount)
            value = self.improvement(mean, std) + share.log() + weight
        return value - self.cost(X).log()

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` to `batch`. The rule is for one point; several add up."""
        return self.rows(X).logsumexp(-1)
