"""BoTorch's augmented functions, for GP+ and for knowledge gradient from the same first trials."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from ax.exceptions.core import OptimizationComplete
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.knowledge_gradient import qMultiFidelityKnowledgeGradient
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ax_integration import attach_results, gpplus_strategy
from benchmarks.optimisation.baselines import EFFORT, NUM_FANTASIES
from benchmarks.optimisation.campaign import make_client

# The cost of the lowest fidelity. It rises in a straight line to 1 at the target.
LOWEST_COST = 0.2


class Problem(NamedTuple):
    """Rows lie in the unit cube. The last column stands for all of the function's fidelities."""

    function: Any
    dim: int
    budget: float

    def loss(self, U: Tensor) -> Tensor:
        U = torch.cat([U[:, :-1], U[:, -1:].expand(-1, self.function.dim - self.dim)], -1)
        lower, upper = self.function.bounds
        return self.function.evaluate_true(lower + (upper - lower) * U)

    def design(self, seed: int) -> Tensor:
        """Sobol points: two on the target, and 2d at fidelities from the lower half."""
        engine = torch.quasirandom.SobolEngine(self.dim + 1, scramble=True, seed=seed)
        U = engine.draw(2 * self.dim + 2, dtype=torch.double)
        U[:, -1] /= 2
        U[:2, -1] = 1
        return U

    def summary(self, U: Tensor) -> dict[str, Any]:
        return {
            "regret": float(self.loss(U[U[:, -1] == 1]).min()) - self.function.optimal_value,
            "cost": cost_of(U),
            "fidelities": U[:, -1].tolist(),
        }


PROBLEMS = {
    "AugmentedBranin": Problem(AugmentedBranin(), 2, 10),
    "AugmentedHartmann": Problem(AugmentedHartmann(), 6, 13),
}


def cost_of(U: Tensor) -> float:
    return float((LOWEST_COST + (1 - LOWEST_COST) * U[:, -1]).sum())


def _cube(dim: int) -> Tensor:
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.double)


def gpplus(problem: Problem, seed: int) -> dict[str, Any]:
    names, U = [f"x{i}" for i in range(problem.dim + 1)], problem.design(seed)
    client = make_client(_cube(len(names)), {})
    options: dict[str, Any] = {"initial": 0, "budget": problem.budget, "seed": seed}
    client.set_generation_strategy(gpplus_strategy(names[-1], 1, {0: LOWEST_COST, 1: 1}, **options))
    attach_results(client, pd.DataFrame(U.numpy(), columns=names).assign(y=problem.loss(U).numpy()))
    while True:
        try:
            ((index, point),) = client.get_next_trials(1).items()
        except OptimizationComplete:
            return problem.summary(U)
        U = torch.cat([U, U.new_tensor([[point[name] for name in names]])])
        client.complete_trial(index, {"y": float(problem.loss(U[-1:]))})


def knowledge_gradient(problem: Problem, seed: int) -> dict[str, Any]:
    """As in BoTorch's tutorial. Its last trial is its best posterior mean, on the target."""
    dim, U = problem.dim, problem.design(seed)
    costs = AffineFidelityCostModel({dim: 1 - LOWEST_COST}, fixed_cost=LOWEST_COST)
    while True:
        model = SingleTaskMultiFidelityGP(U, -problem.loss(U).unsqueeze(-1), data_fidelities=[dim])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), dim + 1, [dim], [1.0])
        best, value = optimize_acqf(mean, _cube(dim), 1, num_restarts=10, raw_samples=1024)
        spare = problem.budget - cost_of(U) - 1
        if spare < LOWEST_COST:
            last = torch.cat([best, best.new_ones(1, 1)], -1)
            return problem.summary(torch.cat([U, last]))
        acquisition = qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=NUM_FANTASIES,
            current_value=value,
            cost_aware_utility=InverseCostWeightedUtility(costs),
            project=lambda X: project_to_target_fidelity(X, {dim: 1.0}, d=dim + 1),
        )
        row, _ = optimize_acqf(acquisition, _cube(dim + 1), 1, **EFFORT)
        row[:, -1].clamp_(max=(spare - LOWEST_COST) / (1 - LOWEST_COST))
        U = torch.cat([U, row])
