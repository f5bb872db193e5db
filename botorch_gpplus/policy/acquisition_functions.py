"""The rules as BoTorch's acquisition functions, for a loop that keeps its own data."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief, evaluated_inputs, submodels
from botorch_gpplus.acquisition.costs import Costs, cost_from
from botorch_gpplus.acquisition.objectives import Limits, ObjectivesAndConstraints
from botorch_gpplus.models.validation import check_inputs
from botorch_gpplus.policy.budget import BudgetState, cheap_trials_in_a_row
from botorch_gpplus.policy.default import ImprovementRule
from botorch_gpplus.policy.learning import LearningRule
from botorch_gpplus.policy.published import PublishedRule
from botorch_gpplus.policy.rule import Rule
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.space.search_space import Space

# The value of a point that is not allowed; BoTorch's optimisers need it finite.
EXCLUDED = -1e12


class SourceAcquisition(AcquisitionFunction):
    """A rule's value for each (input, source) row. A new rule is built for new pending points."""

    X_pending: Tensor | None  # type: ignore[assignment]
    objectives: ObjectivesAndConstraints
    _log = True

    def __init__(
        self,
        model: Model,
        costs: Costs,
        budget: float | None,
        input_transform: InputTransform | None,
    ) -> None:
        if budget is not None and math.isnan(budget):
            raise ValueError("budget must be a number or None, got NaN.")
        self.layout = submodels(model)[0].layout
        super().__init__(model)
        self.input_transform = input_transform
        self.budget = math.inf if budget is None else budget
        self.cost = cost_from(costs, self.layout)

    def _rule(self, situation: Situation) -> Rule:
        raise NotImplementedError

    def _model_inputs(self, X: Tensor) -> Tensor:
        return X if self.input_transform is None else self.input_transform.transform(X)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = None if X_pending is None or not X_pending.numel() else X_pending.detach()
        pending = None if self.X_pending is None else self._model_inputs(self.X_pending)
        self.belief = Belief(self.model, pending)
        vars(self).pop("rule", None)

    @cached_property
    def rule(self) -> Rule:
        return self._rule(self._situation(self.belief, None))

    def rule_with(self, pending: Tensor, space: Space) -> Rule:
        """The rule with these points pending, in which only the designs in `space` can be best."""
        return self._rule(self._situation(Belief(self.model, pending), space))

    @torch.no_grad()
    def _situation(self, belief: Belief, space: Space | None) -> Situation:
        """The budget's state is as the training rows and the pending points show it."""
        on_target = self.layout.on_target(evaluated_inputs(belief.models[0])).tolist()
        promised = math.fsum(self.cost(belief.pending).tolist()) if len(belief.pending) else 0.0
        budget = BudgetState(self.budget, promised, cheap_trials_in_a_row(on_target))
        return Situation(belief, self.cost, self.objectives, budget, space)

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` to `batch`. The value is for one point; several add up."""
        X = X if X.ndim > 2 else X.unsqueeze(0)
        rows = self._model_inputs(X.flatten(0, -2))
        self.belief.check("X", rows)
        values = self.rule.formula.value(rows).where(self.rule.allowed(rows), EXCLUDED)
        values = values.view(X.shape[:-1])
        return values.logsumexp(-1) if self._log else values.sum(-1)


class CostAwareExpectedImprovement(SourceAcquisition):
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

    With constraints, ρ² is a mean over all outputs, weighted by how much each can change EI.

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
        self.objectives = ObjectivesAndConstraints(
            model.num_outputs, maximize, constraints or {}, ref_point
        )
        self.set_X_pending(X_pending)

    def _rule(self, situation: Situation) -> ImprovementRule:
        return ImprovementRule(situation)

    @property
    def trust(self) -> Tensor:
        """Each source's E[r²], where r is its correlation with the target over the whole space.

        With several objectives it is the greatest of theirs.
        """
        assert isinstance(self.rule, ImprovementRule)
        return self.rule.trust


class CompositeAcquisition(SourceAcquisition):
    """Explore with cheap sources and exploit with the target, each per unit of cost.

    A cheap source j is worth τⱼ φ((bⱼ − μⱼ) / τⱼ) / costⱼ, and the target (μ − b) / cost, with
    the sign reversed when minimising. μ and τ are the mean and standard deviation of the
    noise-free posterior. bⱼ is the best value from source j that the fit did not discount, or from
    any source if j has no data yet. The rule never asks whether a source says anything about the
    target; `CostAwareExpectedImprovement` does.

    Example:
        >>> acquisition = CompositeAcquisition(model, costs=[40, 10, 1], maximize=False)
        >>> candidate, value = optimize_acqf_multi_source(acquisition, bounds)
    """

    _log = False

    def __init__(
        self,
        model: Model,
        costs: Costs,
        *,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        budget: float | None = None,
        input_transform: InputTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted single-output `MultiSourceGP`.
            costs: `costs[j]` for source j, or a BoTorch cost model.
            maximize: The direction.
            X_pending: `p x d` points whose results are awaited.
            budget: What is left to spend, on the pending points too.
            input_transform: Maps the points that an optimiser proposes, and `X_pending`, to the
                model's columns, as from one-hot columns to codes.
        """
        super().__init__(model, costs, budget, input_transform)
        if model.num_outputs != 1:
            raise ValueError(
                f"CompositeAcquisition takes one output, and model has {model.num_outputs}. "
                "CostAwareExpectedImprovement handles constraints and several objectives."
            )
        if self.layout.fidelity_dim is not None:
            raise ValueError("CompositeAcquisition has no rule for a continuous fidelity.")
        self.objectives = ObjectivesAndConstraints(1, maximize, {}, None)
        self.set_X_pending(X_pending)

    def _rule(self, situation: Situation) -> PublishedRule:
        return PublishedRule(situation)


class LearningAcquisition(SourceAcquisition):
    """log[ΔV(x, s) / cost(x, s)], where ΔV is the fall in the target's mean variance.

    One noisy sample y removes cov(f(r), y)² / var(y) of the variance at each reference point r.
    Variances are in the user's units. Several outputs add up, each over its own present variance.
    Cheap trials in a row are limited as in `CostAwareExpectedImprovement`, to twenty at most. So a
    twentieth of the target's cost is added to each cost, or a nearly free source would take every
    place.

    Args:
        model: A fitted GP+ model with one or more outputs, or a `ModelListGP` of them.
        costs: `costs[j]` for source j, `{fidelity: cost}`, or a BoTorch cost model.
        X_reference: `r x d` points, spread over where the emulator should be good. A few hundred
            serve. Their source and fidelity are not read.
        budget: What is left to spend, on the pending points too.
        X_pending: `p x d` points whose results are awaited.
        input_transform: Maps the points that an optimiser proposes to the model's columns.

    Example:
        >>> reference = draw_sobol_samples(bounds, 256, 1)[:, 0]
        >>> acquisition = LearningAcquisition(model, [40, 1], reference)
        >>> candidate, value = optimize_acqf_multi_source(acquisition, bounds)
    """

    def __init__(
        self,
        model: Model,
        costs: Costs,
        X_reference: Tensor,
        *,
        budget: float | None = None,
        X_pending: Tensor | None = None,
        input_transform: InputTransform | None = None,
    ) -> None:
        super().__init__(model, costs, budget, input_transform)
        if X_reference.ndim != 2 or not len(X_reference):
            raise ValueError(f"X_reference must be r x d, got {tuple(X_reference.shape)}.")
        self.reference = self.layout.at_source(self._model_inputs(X_reference.detach()))
        check_inputs("X_reference", self.reference, self.layout)
        outputs = model.num_outputs
        self.objectives = ObjectivesAndConstraints(outputs, [True] * outputs, {}, None)
        self.set_X_pending(X_pending)

    def _rule(self, situation: Situation) -> LearningRule:
        return LearningRule(situation, self.reference)

    def expected_error(self, X: Tensor) -> Tensor:
        """The target's root mean squared error, `n x m`, once each row of X has been sampled.

        Args:
            X: `n x d` rows, each taken on its own.

        Example:
            >>> acquisition.expected_error(candidate)
        """
        assert isinstance(self.rule, LearningRule)
        return self.rule.formula.expected_error(X)
