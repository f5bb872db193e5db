"""Stock BoTorch loops, set up as in its tutorials. They share one initial design."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
)
from botorch.acquisition.knowledge_gradient import qMultiFidelityKnowledgeGradient
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.fit import fit_gpytorch_mll
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.optimisation.campaign import READINGS, Run, through_ax
from benchmarks.optimisation.problems import Problem
from benchmarks.optimisation.scaled import Scaled

# After this many, the rest of a baseline's budget goes to the target. Wing-4's would buy 12,000.
MAX_CHEAP_SAMPLES = 100
NUM_FANTASIES = 64
EFFORT = {"num_restarts": 5, "raw_samples": 128, "options": {"batch_limit": 5, "maxiter": 200}}


def _fitted(model: SingleTaskGP) -> SingleTaskGP:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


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


def _multi_fidelity_model(
    space: Scaled, X: Tensor, Y: Tensor, linear_truncated: bool = True
) -> SingleTaskGP:
    """Fitted afresh after a target evaluation, and from the last fit after a cheap sample."""
    model = SingleTaskMultiFidelityGP(
        space.encode(X),
        Y,
        data_fidelities=[-1],
        linear_truncated=linear_truncated,
        input_transform=space.one_hot(),
    )
    if X[-1, -1] != 0:
        model.load_state_dict(space.last_fit, strict=False)
    space.last_fit = {name: p.detach() for name, p in _fitted(model).named_parameters()}
    return model


def _maximise(
    acquisition: AcquisitionFunction, space: Scaled, X: Tensor, Y: Tensor, sources: list[int]
) -> Tensor:
    """Five climbs for each source. Levels and source are held, so all share one batch."""
    if space.problem.candidates is not None:
        return optimize_acqf_discrete(acquisition, 1, space.unused(X, sources))[0]
    held, starts = [*space.problem.levels, space.dim], []
    for source in sources:
        best = space.encode(X[Y[:, 0].topk(5).indices]).repeat(20, 1)
        near = (best + 0.1 * torch.randn_like(best)).clamp(0, 1)
        near[:, held] = best[:, held]
        raw = torch.cat([space.sample(512), near])
        raw[:, -1] = space.fidelities[source]
        with torch.no_grad():
            starts.append(raw[acquisition(raw.unsqueeze(-2)).topk(5).indices])
    U = torch.cat(starts)
    found, values = gen_candidates_scipy(
        U.unsqueeze(-2),
        acquisition,
        *space.bounds,
        fixed_features={i: U[:, i] for i in held},
        options={"maxiter": 50, "max_optimization_problem_aggregation_size": 1},
    )
    return found[values.argmax()].detach()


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
    spread = space.unused(X, [0]) if listed else space.sample(1000)
    acquisition = qMultiFidelityLowerBoundMaxValueEntropy(
        _multi_fidelity_model(space, X, Y).train(),  # so that it reads the rows before one-hot
        spread,
        cost_aware_utility=space.utility(),
        project=space.project,
    )
    return _maximise(acquisition, space, X, Y, sources)


class CorrelatedImprovement(AcquisitionFunction):
    """Gantzler et al.: the target's EI, times its correlation with the source, over the cost."""

    def __init__(self, model: SingleTaskGP, space: Scaled, best: Tensor) -> None:
        super().__init__(model)
        self.space, self.log_ei = space, LogExpectedImprovement(model, best)

    def forward(self, U: Tensor) -> Tensor:
        target = self.space.project(U)
        joint = self.model.posterior(torch.cat([target, U], -2)).distribution.covariance_matrix
        variances = joint.diagonal(dim1=-2, dim2=-1).clamp_min(1e-30)
        correlation = (joint[..., 0, 1] / variances.prod(-1).sqrt()).clamp(1e-12, 1)
        cost = U.new_tensor(self.space.problem.costs)[self.space.source(U)[..., 0, 0]]
        return self.log_ei(target) + (correlation / cost).log()


def gantzler(space: Scaled, X: Tensor, Y: Tensor, sources: list[int]) -> Tensor:
    """With the authors' kernel: Gaussian in the inputs, times BoTorch's downsampling kernel."""
    model = _multi_fidelity_model(space, X, Y, linear_truncated=False)
    acquisition = CorrelatedImprovement(model, space, Y[X[:, -1] == 0].max())
    return _maximise(acquisition, space, X, Y, sources)


def _recommendation(space: Scaled, X: Tensor, Y: Tensor) -> Tensor:
    return _maximise(PosteriorMean(_multi_fidelity_model(space, X, Y)), space, X, Y, [0])


def in_botorch(
    problem: Problem, seed: int, rule: Callable[..., Tensor], max_steps: int = 10_000
) -> Run:
    """Spend the whole budget. Single-fidelity pays only for the target's part of the design.

    Knowledge gradient and GIBBON seek information, and may never evaluate a good design on the
    target. So wherever a run is read, their last evaluation is at their best posterior mean.
    """
    X = through_ax(problem, seed, max_steps=0).X
    space, costs = Scaled(problem), problem.costs
    seeks_information = rule in (knowledge_gradient, gibbon)
    X = X[X[:, -1] == 0] if rule is log_ei else X
    generator, seconds, guesses, initial = np.random.default_rng(seed), [], {}, len(X)
    Y = -problem.observe(X, generator).unsqueeze(-1)
    while True:
        spent = sum(costs[int(source)] for source in X[:, -1])
        left = problem.budget + 1e-9 - spent
        is_capped = rule is log_ei or (X[initial:, -1] != 0).sum() >= MAX_CHEAP_SAMPLES
        sources = [
            source
            for source, cost in enumerate(costs[:1] if is_capped else costs)
            if cost + costs[0] * (seeks_information or source != 0) <= left
        ]
        start, row = time.process_time(), None
        if sources and len(seconds) < max_steps:
            row = space.decode(rule(space, X, Y, sources))
            seconds.append(time.process_time() - start)
        cost = math.inf if row is None else costs[int(row[0, -1])]
        before = (problem.budget * READINGS + 1e-9 - costs[0] - spent).tolist()
        due = [i for i, room in enumerate(before) if 0 <= room < cost]
        if seeks_information and due:
            guesses |= dict.fromkeys(due, space.decode(_recommendation(space, X, Y)))
        if row is None:
            return Run(X, initial, seconds, guesses)
        X, Y = torch.cat([X, row]), torch.cat([Y, -problem.observe(row, generator).unsqueeze(-1)])
