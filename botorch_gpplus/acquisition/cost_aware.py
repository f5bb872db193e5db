"""The default acquisition function: cheap trials earn their place through the target."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_gpplus.acquisition.base import evaluated_inputs
from botorch_gpplus.acquisition.costs import Costs
from botorch_gpplus.acquisition.improvement import Improvement
from botorch_gpplus.acquisition.objectives import Limits, ObjectivesAndConstraints
from botorch_gpplus.acquisition.outlier_check import OutlierCheck
from botorch_gpplus.acquisition.target_information import TargetInformation
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.sources.unordered import SourceRelation

# A cheap source is asked only while it is expected to explain this share of the target's variance.
# Before any data that is 0.7, so a source stops as soon as the evidence is against it.
MIN_TRUST = 0.65
# A trial that collects what the model knows sees this share of the objectives' standard deviation.
COLLECTING = 0.3
# A lower fidelity may cost at most this share of the target. A dearer one would win by a hair, and
# still leave the target to be paid for.
MAX_COST_SHARE = 0.5
# A repeat must promise this many standard deviations of the noise. The best design's own repeats
# fall below that after about a dozen.
MIN_REPEAT_GAIN = 0.01
# Keeps the log of a share finite.
TINY = 1e-12


class CostAwareExpectedImprovement(TargetInformation):
    """log[EI(x) ρ²(x, s) / cost(x, s)], for a trial of source s at the design x.

    EI is the target's expected improvement. With constraints it is weighted by the chance of
    feasibility, and with several objectives it is the expected hypervolume improvement. ρ² is the
    share of the target's posterior variance at x that a cheap trial would remove, and is 1 for the
    target. Gantzler et al. (doi:10.1039/d3dd00117b) use the correlation ρ in place of its square.

    The target has to improve on its own designs. A cheap trial has to improve on the best that is
    predicted of any design tried, since the target can collect that without it. The target's first
    trial, and the last that the `budget` allows, collect what the model knows: their EI is taken
    with 0.3 of the standard deviation.

    A cheap source is asked only while its `trust` is over 0.65, and a lower fidelity only if it
    costs at most half of the target. A cheap trial must leave enough of the `budget` for a target
    trial. At most six come in a row, or twenty with a `budget`; training rows count in their order.

    If a source's best result looks like an outlier, the target is evaluated once close beside it,
    which tells a typing error from a narrow optimum.

    Example:
        >>> acquisition = CostAwareExpectedImprovement(model, [40, 10, 1], budget=500)
        >>> candidates, values = optimize_acqf_multi_source(acquisition, bounds, q=3)
    """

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
        input_transform: InputTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted `MultiSourceGP` with one or more outputs, or a `ModelListGP` of them.
            costs: `costs[j]` for source j, or a BoTorch cost model. For a model with a
                `fidelity_dim`, `{fidelity: cost}`, which is interpolated linearly.
            maximize: The direction of each objective: of each output that is not constrained.
            constraints: `(lower, upper)` on the target's value of an output; None for no limit.
            ref_point: For several objectives, the worst value of each that is of any use.
                Inferred from the target's Pareto front where None.
            budget: What is left to spend, on the pending points too.
            X_pending: `p x d` points whose results are awaited.
            input_transform: Maps the points that an optimiser proposes, and `X_pending`, to the
                model's columns, as from one-hot columns to codes.
        """
        super().__init__(model, costs, budget, input_transform)
        self.opt_config = ObjectivesAndConstraints(
            model.num_outputs, maximize, constraints or {}, ref_point
        )
        self._is_screening = self._collects = False
        self.set_X_pending(X_pending)

    @cached_property
    def _tried(self) -> Tensor:
        return torch.cat([evaluated_inputs(model) for model in self.fantasy_models]).detach()

    @cached_property
    def baseline(self) -> Tensor:
        """The designs to improve on: the target's own, or failing those the nearest to any."""
        tried, eligible = self._tried, self.eligible(self._tried)
        for rows in (eligible & (self.on_target(tried) | self._is_screening), eligible):
            if rows.any():
                return self.layout.at_source(tried[rows])
        assert self.space is not None
        return self.layout.at_source(self.space.mended(self.space.snap(tried)))

    @cached_property
    @torch.no_grad()
    def improvement(self) -> Improvement:
        return self._improvement_on(self.baseline)

    @cached_property
    @torch.no_grad()
    def cheap_improvement(self) -> Improvement:
        tried = self.layout.at_source(self._tried[self.eligible(self._tried)])
        return self._improvement_on(torch.cat([self.baseline, tried]))

    def _improvement_on(self, designs: Tensor) -> Improvement:
        scale, gaussians = Scales(self.scales, designs[:1]), self.gaussians(designs)
        expected = Scales(self.scales, designs).result_moments(*gaussians)[0]
        return Improvement(self.opt_config, scale, expected, *gaussians)

    @cached_property
    @torch.no_grad()
    def checks(self) -> list[OutlierCheck]:
        outputs = [(model, i) for model in self.fantasy_models for i in range(model.num_outputs)]
        objectives = zip(self.opt_config.objective_outputs, self.opt_config.signs, strict=True)
        checks = (OutlierCheck(*outputs[output], sign) for output, sign in objectives)
        return [check for check in checks if len(check.points)]

    @cached_property
    @torch.no_grad()
    def target_cost(self) -> float:
        return float(self.cost(self.baseline).mean())

    def screen(self, column: int, value: float, collect: bool = False) -> None:
        """Seek a cheap source's own optimum, by taking it for the target.

        That needs no knowledge of how the two are related. If they are, the target's next design is
        a good one, and there they are compared where it matters.

        Args:
            column: That of the source, or of the fidelity.
            value: The cheap source's code, or its fidelity.
            collect: Seek what the source predicts to be best, with little exploration.
        """
        if column == self.layout.fidelity_dim:
            self.layout = replace(self.layout, target_fidelity=value)
        else:
            self.layout = replace(self.layout, target_source=int(value))
        self._is_screening, self._collects = True, collect
        self.opt_config = copy.copy(self.opt_config)
        self.opt_config.ref_point = None  # the source may be biased
        self._forget()

    def merit(self, mean: Tensor) -> Tensor:
        return self.opt_config.merit(mean)

    def promising(self, X: Tensor) -> Tensor:
        return torch.cat([super().promising(X), *(check.points for check in self.checks)])

    def allowed(self, X: Tensor) -> Tensor:
        """Whether the budget, and the limits on cheap trials, allow each row of X."""
        cheap, cost = ~self.on_target(X), self.cost(X)
        target_cost = self.cost(self.layout.at_source(X))
        is_trusted = self.layout.sources(X)[0] @ self.trust > MIN_TRUST
        barred = cheap & (~is_trusted | self.budget_state.target_is_due)
        if self.layout.fidelity_dim is not None:
            barred = barred | (cheap & (cost > MAX_COST_SHARE * target_cost))
        return self.budget_state.affords_with_target(cost, target_cost, cheap) & ~barred

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The target's Gaussian mean and standard deviation, `n x m`, and ρ², `n`, at each row."""
        pairs, parts = torch.stack([self.layout.at_source(X), X], -2), []
        for scale in self.scales:
            mean, covariance = scale.moments(pairs)
            variance = covariance.diagonal(dim1=1, dim2=2).clamp_min(torch.finfo(X.dtype).tiny)
            noisy = variance[..., 1] + scale.noise(X, mean[:, 1])
            share = (covariance[:, 0, 1] / variance[..., 0]) * (covariance[:, 0, 1] / noisy)
            parts.append(torch.stack([mean[:, 0], variance[..., 0].sqrt(), share]))
        mean, std, share = torch.cat(parts, -1)
        share = (share * self.measured(X))[:, self.opt_config.objective_outputs].mean(-1)
        return mean, std, share.clamp(TINY, 1)

    @cached_property
    @torch.no_grad()
    def trust(self) -> Tensor:
        """Each source's E[r²], where r is its correlation with the target over the whole space.

        With several objectives it is the greatest of theirs.
        """
        squares = []
        for model in self.fantasy_models:
            relation = getattr(model.covar_module, "discrepancy", None)
            own = self.pending.new_ones(model.num_outputs, self.layout.num_sources)
            if isinstance(relation, SourceRelation):
                own = relation.correlations().square().mean(-2).to(own).view_as(own)
            squares.append(own)
        return torch.cat(squares)[self.opt_config.objective_outputs].amax(0)

    @cached_property
    def _exploration(self) -> Tensor:
        """The factor on each output's standard deviation, in a target trial's EI."""
        factor = self.pending.new_ones(self.model.num_outputs)
        collects = self._collects
        if not self._is_screening:
            is_first = not self.on_target(self._tried).any()
            collects = is_first or self.budget_state.has_one_trial_left(self.target_cost)
        if collects:
            factor[self.opt_config.objective_outputs] = COLLECTING
        return factor

    def value(self, X: Tensor) -> Tensor:
        if self.layout.has_cheap_rows and not self._is_screening:
            mean, std, share = self.moments(X)
            cheap = self.cheap_improvement(mean, std) + share.log()
            gain = self.improvement(mean, std * self._exploration).where(self.on_target(X), cheap)
        else:
            mean, std = self.gaussians(X)
            gain = self.improvement(mean, std * self._exploration)
        for check in self.checks:
            gain = gain.logaddexp(check(X)).where(self.on_target(X), gain)
        return gain - self.cost(X).log()

    @torch.no_grad()
    def worth_repeating(self, X: Tensor) -> Tensor:
        """Whether another noisy result at each row may still change which design is best."""
        mean, std, share = self.moments(X)
        objectives, target = self.opt_config.objective_outputs, self.layout.at_source(X)
        noise = torch.cat([model.observation_variance(target) for model in self.fantasy_models], -1)
        gain = self.improvement(mean, std) + share.log()
        for check in self.checks:
            gain = gain.logaddexp(check(X))
        worth = gain > (MIN_REPEAT_GAIN * noise[:, objectives].sqrt()).log().sum(-1)
        # The target's value has no ρ², and would pick the best design again and again.
        on_target = self.on_target(X)
        return worth & (~on_target | (gain == gain.where(on_target, -math.inf).max()))


class SafeAcquisition(CostAwareExpectedImprovement):
    """Another name for `CostAwareExpectedImprovement`. It has nothing to do with safe exploration.

    Example:
        >>> acquisition = SafeAcquisition(model, costs=[40, 10, 1])
    """
