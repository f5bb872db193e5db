"""What the cost-aware acquisition functions share: sources, costs, and pending points."""

import math
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.sampling.pathwise.utils import get_train_inputs
from torch import Tensor

from botorch_gpplus.acquisition.budget import BudgetState, cheap_trials_in_a_row
from botorch_gpplus.acquisition.costs import Costs, cost_table, evaluate_costs, fidelity_costs
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.scale import Scale, Scales
from botorch_gpplus.models.validation import check_inputs
from botorch_gpplus.space.search_space import Space

# The value of a point that is not allowed; BoTorch's optimisers need it finite.
EXCLUDED = -1e12
# How many of the best designs so far the search looks around.
NUM_PROMISING = 5


def submodels(model: Model) -> list[LatentVariableGP]:
    models: list[Any] = list(model.models) if isinstance(model, ModelListGP) else [model]
    if not all(isinstance(part, LatentVariableGP) and not part.batch_shape for part in models):
        raise TypeError(
            "model must be an unbatched MultiSourceGP or LatentVariableGP, or a ModelListGP of "
            f"them, got {type(model).__name__}."
        )
    names = ("source_dim", "target_source", "num_sources", "fidelity_dim", "target_fidelity")
    kinds = {tuple(getattr(m.layout, name) for name in names) for m in models}
    if len(kinds) > 1:
        raise ValueError("The models of a ModelListGP must have the same sources and target.")
    return models


def evaluated_inputs(model: LatentVariableGP) -> Tensor:
    """The `n x d` training inputs, in the user's units."""
    (X,) = get_train_inputs(model, transformed=False)
    return X[0] if X.ndim > 2 else X


class SourceAcquisition(AcquisitionFunction):
    """A value for each (input, source) row. Pending points count as if they gave their mean."""

    X_pending: Tensor | None  # type: ignore[assignment]
    is_log = False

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
        self.space: Space | None = None
        self.budget = math.inf if budget is None else budget
        if self.layout.fidelity_dim is not None and not callable(costs):
            costs = fidelity_costs(costs, self.layout.fidelity_dim)
        self.costs = costs if callable(costs) else cost_table(costs, self.layout.num_sources)

    def cost(self, X: Tensor) -> Tensor:
        if callable(self.costs):
            return evaluate_costs(self.costs, X)
        return self.layout.sources(X).squeeze(-3) @ X.new_tensor(self.costs)

    def on_target(self, X: Tensor) -> Tensor:
        return self.layout.on_target(X)

    def _model_inputs(self, X: Tensor) -> Tensor:
        return X if self.input_transform is None else self.input_transform.transform(X)

    def confine(self, space: Space) -> None:
        """Measure improvement against the points inside `space`. The others only teach."""
        self.space = space
        self._forget()

    def eligible(self, X: Tensor) -> Tensor:
        """Whether each row's design may count as the best so far, whatever its source."""
        if self.space is None:
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        return self.space.contains(self.space.blanked(self.layout.at_source(X)))

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        models: list[Any] = submodels(self.model)
        self.X_pending = None if X_pending is None or not X_pending.numel() else X_pending.detach()
        self.pending = evaluated_inputs(models[0])[:0]
        if self.X_pending is not None:
            pending = self.pending = self._model_inputs(self.X_pending)
            if not hasattr(models[0], "input_transform"):
                check_inputs("X_pending", pending, self.layout)
            scales = map(Scale, models)
            results = [s.result_moments(pending, *s.marginals(pending))[0] for s in scales]
            models = [
                m.condition_on_observations(pending, Y)
                for m, Y in zip(models, results, strict=True)
            ]
        self.fantasy_models, self.scales = models, [Scale(model) for model in models]
        self._forget()

    @cached_property
    @torch.no_grad()
    def budget_state(self) -> BudgetState:
        """As the training rows and the pending points show it. A campaign may set its own."""
        on_target = self.on_target(evaluated_inputs(self.fantasy_models[0]))
        promised = math.fsum(self.cost(self.pending).tolist()) if len(self.pending) else 0.0
        return BudgetState(self.budget, promised, cheap_trials_in_a_row(on_target.tolist()))

    def _forget(self) -> None:
        """Drop the cached properties. They depend on the pending points and on the space."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    def affordable(self, X: Tensor) -> Tensor:
        return self.budget_state.affords(self.cost(X))

    def allowed(self, X: Tensor) -> Tensor:
        """Whether each row of X may be chosen, while the target is an alternative."""
        return self.affordable(X)

    def merit(self, mean: Tensor) -> Tensor:
        """Map the target's means, `n x m`, to `n` scores of how good each point is."""
        raise NotImplementedError

    @torch.no_grad()
    def promising(self, X: Tensor) -> Tensor:
        """The few rows of X where the target is expected to be best, to search around."""
        mean = self.marginals(self.layout.at_source(X))[0]
        return X[self.merit(mean).topk(min(NUM_PROMISING, len(X))).indices]

    def gaussians(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, both `n x m`, on the scales where they are Gaussian."""
        means, variances = zip(*(s.marginals(X) for s in self.scales), strict=True)
        return torch.cat(means, -1), torch.cat(variances, -1).sqrt()

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, both `n x m`, at the rows of X, in the user's units."""
        return Scales(self.scales, X).result_moments(*self.gaussians(X))

    def value(self, X: Tensor) -> Tensor:
        """Map rows, `n x d`, to `n` values."""
        raise NotImplementedError

    def rows(self, X: Tensor) -> Tensor:
        """Map `batch x q x d`, or `q x d`, to the `batch x q` values of its rows."""
        X = X if X.ndim > 2 else X.unsqueeze(0)
        flat = self._model_inputs(X.flatten(0, -2))
        if not hasattr(self.fantasy_models[0], "input_transform"):
            check_inputs("X", flat, self.layout)
        return self.value(flat).where(self.allowed(flat), EXCLUDED).view(X.shape[:-1])
