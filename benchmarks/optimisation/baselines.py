"""Stock BoTorch loops, set up as in its tutorials. They share our initial design."""

import itertools
import time
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.knowledge_gradient import qMultiFidelityKnowledgeGradient
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from botorch.utils.transforms import normalize, unnormalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.optimisation.campaign import through_ax
from benchmarks.optimisation.problems import Problem

NUM_FANTASIES = 64
EFFORT = {"num_restarts": 5, "raw_samples": 128, "options": {"batch_limit": 5, "maxiter": 200}}


def _fitted(model: SingleTaskGP) -> SingleTaskGP:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class Scaled:
    """The unit cube, with category codes kept and the source as a fidelity that rises with cost."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dim = problem, problem.dim
        count = len(problem.costs)
        ranks = torch.tensor(problem.costs).argsort(descending=True, stable=True).argsort()
        self.fidelities = 1 - ranks.double() / count
        self.box = problem.bounds[:, :-1].clone()
        self.box[1, list(problem.levels)] = 1
        self.bounds = torch.cat(
            [normalize(problem.bounds[:, :-1], self.box), torch.tensor([[0.0], [1.0]])], -1
        )

    def encode(self, X: Tensor) -> Tensor:
        return torch.cat([normalize(X[:, :-1], self.box), self.fidelities[X[:, -1:].long()]], -1)

    def source(self, U: Tensor) -> Tensor:
        return (U[..., -1:] - self.fidelities).abs().argmin(-1, keepdim=True)

    def decode(self, U: Tensor) -> Tensor:
        rows = self.problem.candidates
        if rows is not None:
            return rows[torch.cdist(U, self.encode(rows)).argmin(-1)]
        X = torch.cat([unnormalize(U[:, :-1], self.box), self.source(U)], -1)
        return X.clamp(*self.problem.bounds)

    def unused(self, X: Tensor, sources: list[int]) -> Tensor:
        rows = self.problem.candidates
        new = torch.cdist(rows, X, p=1).amin(-1) > 0
        return self.encode(rows[new & torch.isin(rows[:, -1], torch.tensor(sources))])

    def utility(self) -> InverseCostWeightedUtility:
        costs = torch.tensor(self.problem.costs, dtype=torch.double) / self.problem.costs[0]
        return InverseCostWeightedUtility(
            GenericDeterministicModel(lambda U: costs[self.source(U)])
        )

    def project(self, U: Tensor) -> Tensor:
        return project_to_target_fidelity(U, {self.dim: 1.0}, d=self.dim + 1)

    def settings(self, sources: list[int]) -> list[dict[int, float]]:
        return [{self.dim: float(self.fidelities[source])} for source in sources]


def log_ei(space: Scaled, X: Tensor, Y: Tensor, sources: list[int]) -> Tensor:
    U, levels = space.encode(X)[:, :-1], space.problem.levels
    model = _fitted(MixedSingleTaskGP(U, Y, list(levels)) if levels else SingleTaskGP(U, Y))
    acquisition, bounds = LogExpectedImprovement(model, Y.max()), space.bounds[:, :-1]
    if space.problem.candidates is not None:
        point, _ = optimize_acqf_discrete(acquisition, 1, space.unused(X, [0])[:, :-1])
    elif levels:
        codes = {column: [float(i) for i in range(count)] for column, count in levels.items()}
        point, _ = optimize_acqf_mixed_alternating(
            acquisition, bounds, cat_dims=codes, num_restarts=5, raw_samples=512
        )
    else:
        point, _ = optimize_acqf(acquisition, bounds, 1, num_restarts=10, raw_samples=512)
    return torch.cat([point, point.new_ones(1, 1)], -1)


def _multi_fidelity_model(space: Scaled, X: Tensor, Y: Tensor) -> SingleTaskGP:
    return _fitted(SingleTaskMultiFidelityGP(space.encode(X), Y, data_fidelities=[space.dim]))


def _best_mean(space: Scaled, model: SingleTaskGP) -> tuple[Tensor, Tensor]:
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), space.dim + 1, [space.dim], [1.0])
    return optimize_acqf(mean, space.bounds[:, :-1], 1, num_restarts=10, raw_samples=1024)


def knowledge_gradient(space: Scaled, X: Tensor, Y: Tensor, sources: list[int]) -> Tensor:
    model = _multi_fidelity_model(space, X, Y)
    acquisition = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=NUM_FANTASIES,
        current_value=_best_mean(space, model)[1],
        cost_aware_utility=space.utility(),
        project=space.project,
    )
    return optimize_acqf_mixed(
        acquisition, space.bounds, 1, fixed_features_list=space.settings(sources), **EFFORT
    )[0]


def gibbon(space: Scaled, X: Tensor, Y: Tensor, sources: list[int]) -> Tensor:
    listed = space.problem.candidates is not None
    spread = space.unused(X, [0]) if listed else torch.rand(1000, space.dim + 1, dtype=torch.double)
    acquisition = qMultiFidelityLowerBoundMaxValueEntropy(
        _multi_fidelity_model(space, X, Y),
        spread,
        cost_aware_utility=space.utility(),
        project=space.project,
    )
    if listed:
        return optimize_acqf_discrete(acquisition, 1, space.unused(X, sources))[0]
    return optimize_acqf_mixed(
        acquisition, space.bounds, 1, fixed_features_list=space.settings(sources), **EFFORT
    )[0]


def _recommendation(space: Scaled, X: Tensor, Y: Tensor, sources: list[int]) -> Tensor:
    model = _multi_fidelity_model(space, X, Y)
    if space.problem.candidates is not None:
        return optimize_acqf_discrete(PosteriorMean(model), 1, space.unused(X, [0]))[0]
    return torch.cat([_best_mean(space, model)[0], X.new_ones(1, 1)], -1)


def in_botorch(
    problem: Problem, seed: int, max_steps: int, rule: Callable[..., Tensor]
) -> tuple[Tensor, list[float]]:
    """Return every evaluated row, and each suggestion's seconds.

    Single-fidelity pays only for the target's part of the design. A multi-fidelity rule ends by
    evaluating its best posterior mean on the target, since it may never sample there by itself.
    """
    X, _ = through_ax(problem, seed, max_steps=0)
    single, space, costs = rule is log_ei, Scaled(problem), problem.costs
    X = X[X[:, -1] == 0] if single else X
    generator, seconds = np.random.default_rng(seed), []
    Y = -problem.observe(X, generator).unsqueeze(-1)
    for step in itertools.count():
        left = problem.budget + 1e-9 - sum(costs[int(source)] for source in X[:, -1])
        sources = [s for s, cost in enumerate(costs) if cost + costs[0] * (not single) <= left]
        last = not sources or step == max_steps
        if left < costs[0] or (single and last):
            break
        start = time.process_time()
        row = space.decode((_recommendation if last else rule)(space, X, Y, sources))
        X, Y = torch.cat([X, row]), torch.cat([Y, -problem.observe(row, generator).unsqueeze(-1)])
        if last:
            break
        seconds.append(time.process_time() - start)
    return X, seconds
