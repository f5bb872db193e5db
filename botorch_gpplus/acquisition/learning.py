"""Spends the budget on a good emulator of the target, rather than on its optimum."""

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_gpplus.acquisition.budget import MAX_BUDGETED_STREAK
from botorch_gpplus.acquisition.costs import Costs
from botorch_gpplus.acquisition.target_information import TargetInformation
from botorch_gpplus.models.validation import check_inputs

# The search looks around this many reference points.
NUM_STARTS = 64


class LearningAcquisition(TargetInformation):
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
        self.set_X_pending(X_pending)

    @cached_property
    @torch.no_grad()
    def _at_reference(self) -> tuple[Tensor, Tensor, list[Callable[[Tensor], Tensor]]]:
        """The mean variance, what each point's Gaussian variance adds to it, and covariances."""
        variance = self.marginals(self.reference)[1].square()
        weights = variance / self.gaussians(self.reference)[1].square() / len(variance)
        return variance.mean(0), weights, [scale.against(self.reference) for scale in self.scales]

    def allowed(self, X: Tensor) -> Tensor:
        """A cheap trial is of use by itself, so it waits only for a target trial that is due."""
        if not self.budget_state.target_is_due:
            return self.affordable(X)
        is_last_resort = ~self.affordable(self.layout.at_source(X))
        return self.affordable(X) & (self.on_target(X) | is_last_resort)

    def _removed(self, X: Tensor) -> Tensor:
        """Map `n x d` rows to the mean variance that each would remove, `n x m`."""
        (_, weights, covariances), parts = self._at_reference, []
        for scale, covariance in zip(self.scales, covariances, strict=True):
            mean, variance = scale.marginals(X)
            parts.append(covariance(X).square() / (variance + scale.noise(X, mean)).unsqueeze(-2))
        return (torch.cat(parts, -1) * weights).sum(-2) * self.measured(X)

    @torch.no_grad()
    def expected_error(self, X: Tensor) -> Tensor:
        """The target's root mean squared error, `n x m`, once each row of X has been sampled.

        Args:
            X: `n x d` rows, each taken on its own.

        Example:
            >>> acquisition.expected_error(candidate)
        """
        return (self._at_reference[0] - self._removed(X)).clamp_min(0).sqrt()

    def promising(self, X: Tensor) -> Tensor:
        return self.reference[:NUM_STARTS]

    def value(self, X: Tensor) -> Tensor:
        share = (
            (self._removed(X) / self._at_reference[0]).sum(-1).clamp_min(torch.finfo(X.dtype).tiny)
        )
        # Cheap trials in a row are limited in number, so each also uses up one of those places.
        cost = self.cost(X) + self.cost(self.layout.at_source(X)) / MAX_BUDGETED_STREAK
        return share.log() - cost.log()
