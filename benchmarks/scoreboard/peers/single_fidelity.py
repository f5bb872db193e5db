"""Stock BoTorch on one source at a time, set up as in its tutorials."""

from contextlib import suppress

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed_alternating
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.scoreboard.campaign import TOLERANCE, Campaign
from benchmarks.scoreboard.peers.space import MAX_CHEAP_TRIALS, Space, initial_rows, initial_size

MAX_JOINT = 4


def fitted(model: SingleTaskGP) -> SingleTaskGP:
    # When every attempt fails, the model keeps its starting values and the campaign goes on.
    with suppress(ModelFittingError):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def _model(U: torch.Tensor, Y: torch.Tensor, levels: dict[int, int]) -> SingleTaskGP:
    return fitted(MixedSingleTaskGP(U, Y, list(levels)) if levels else SingleTaskGP(U, Y))


def _for_several_outputs(
    campaign: Campaign, U: torch.Tensor, Y: torch.Tensor
) -> AcquisitionFunction:
    """Y is negated, so that more is better and an upper limit is a lower one."""
    problem = campaign.problem
    model = ModelListGP(*(_model(U, y, problem.levels) for y in Y.split(1, -1)))
    if problem.reference:
        return qLogNoisyExpectedHypervolumeImprovement(model, [-r for r in problem.reference], U)
    limits = {1 + i: (-limit, None) for i, limit in enumerate(problem.limits)}
    feasible = Y[problem.excess(-Y.numpy()) == 0, 0]
    if not len(feasible):
        return LogProbabilityOfFeasibility(model, limits)
    return LogConstrainedExpectedImprovement(model, feasible.max(), 0, limits)


def _suggest(campaign: Campaign, space: Space, source: int, q: int) -> list[np.ndarray]:
    problem, (tried, Y) = campaign.problem, space.data(campaign)
    is_own = campaign.rows[:, -1] == source
    U, Y, levels, bounds = tried[is_own, :-1], Y[is_own], problem.levels, space.bounds[:, :-1]
    if problem.several is not None:
        acquisition = _for_several_outputs(campaign, U, -torch.tensor(campaign.Y[is_own]))
    elif q > 1 or (problem.noise and source == 0):
        acquisition = qLogNoisyExpectedImprovement(_model(U, Y, levels), U)
    else:
        acquisition = LogExpectedImprovement(_model(U, Y, levels), Y.max())
    if problem.pool is not None:
        found, _ = optimize_acqf_discrete(acquisition, q, space.unused(tried, [source])[:, :-1])
    elif levels:
        codes = {column: [float(i) for i in range(count)] for column, count in levels.items()}
        found, _ = optimize_acqf_mixed_alternating(
            acquisition, bounds, cat_dims=codes, q=q, num_restarts=5, raw_samples=512
        )
    else:
        # As in Ax, a large batch is chosen point by point.
        found, _ = optimize_acqf(
            acquisition, bounds, q, num_restarts=10, raw_samples=512, sequential=q > MAX_JOINT
        )
    fidelity = found.new_tensor([space.fidelities[source]])
    return [space.decode(torch.cat([u, fidelity])) for u in found.detach()]


def _optimise(campaign: Campaign, source: int, first: np.ndarray, trials: int) -> None:
    space, end = Space(campaign.problem), len(campaign.y) + trials
    for row in first:
        campaign.evaluate(row)
    while (left := end - len(campaign.y)) > 0:
        for row in _suggest(campaign, space, source, min(campaign.problem.batch, left)):
            campaign.evaluate(row)


def _optimise_afresh(campaign: Campaign, source: int, trials: int) -> None:
    batch = campaign.problem.batch
    count = batch if batch > MAX_JOINT else initial_size(campaign.problem, trials)
    _optimise(
        campaign, source, initial_rows(campaign.problem, source, count, campaign.seed), trials
    )


def single_fidelity(campaign: Campaign) -> None:
    _optimise_afresh(campaign, 0, int(campaign.left))


def by_hand(campaign: Campaign) -> None:
    """Optimise a cheap source on a quarter of the budget, then the target from its best design.

    The source is the dearest one of which that buys ten trials, or else the cheapest. The target's
    initial design is the usual one, with that design in place of one of its points.
    """
    problem = campaign.problem
    trials = (problem.budget / 4 / np.array(problem.costs) + TOLERANCE).astype(int)
    cheap = sorted(range(1, len(trials)), key=lambda source: trials[source])
    source = next((source for source in cheap if trials[source] >= 10), cheap[-1])
    _optimise_afresh(campaign, source, min(trials[source], MAX_CHEAP_TRIALS))
    ranked = campaign.ranked()[:, :-1]
    if problem.pool is not None:
        ranked = ranked[(ranked[:, None] == problem.designs(0)).all(-1).any(-1)]
    best, left = np.append(ranked[0], 0), int(campaign.left)
    count = initial_size(problem, left)
    others = [row for row in initial_rows(problem, 0, count, campaign.seed) if (row != best).any()]
    _optimise(campaign, 0, np.array([best, *others[: count - 1]]), left)
