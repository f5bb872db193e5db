"""Worlds that a posterior holds possible: how far its mean is off at some rows, and the noise.

A prediction is one Gaussian with the moments of all the hyperparameters' draws. Each of its samples
is about as rough and as large as the next, and trusts a source just as much. So they agree far too
well on what a campaign will find. Here each world has one draw's hyperparameters.
"""

import torch
from scipy import stats
from torch import Generator, Tensor

from botorch_gpplus.acquisition.belief import degrees_of_freedom
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.modules import SourceLikelihood


@torch.no_grad()
def surprises(
    model: LatentVariableGP, X: Tensor, noise: Tensor, count: int, generator: Generator
) -> Tensor:
    """`count x n` readings less the posterior mean, on the scale where the model is Gaussian.

    A world's errors follow Student's t, as the status's intervals do, since a few results often
    understate how much the target varies.

    Args:
        model: A fitted model of one output.
        X: `n x d` rows.
        noise: Their `n` noise variances, as the mean of all draws.
        count: The number of worlds. The draws, and the quantiles of t, are dealt out evenly.
        generator: On the CPU.
    """
    rows = model.transform_inputs(X).double()
    solver = model.mixture.solver
    shift, covariance, _ = (part[0] for part in solver(rows.unsqueeze(0)))
    means = shift + solver.ensemble.mean(rows)
    deviations = means - means.mean(0)
    noises = noise * _noise_shares(model, rows).expand_as(means)
    freedom = degrees_of_freedom(model)
    quantiles = (_shuffled(count, generator).numpy() + 0.5) / count
    stretches = rows.new_tensor(freedom / stats.chi2.ppf(quantiles, freedom)).sqrt()
    shape = (2, count, len(rows))
    normal = torch.randn(shape, generator=generator, dtype=torch.double, device="cpu").to(rows)
    places = _shuffled(count, generator).to(rows.device)
    found = torch.empty_like(normal[0])
    for turn, draw in enumerate(_shuffled(len(means), generator).tolist()[:count]):
        worlds = places[turn :: len(means)]
        # Near twins make it singular, and any jitter would pass for noise in exact results.
        sizes, directions = torch.linalg.eigh(covariance[draw])
        factor = directions * sizes.clamp_min(0).sqrt()
        errors = stretches[worlds, None] * normal[0, worlds] @ factor.T
        found[worlds] = deviations[draw] + errors + noises[draw].sqrt() * normal[1, worlds]
    return found.to(X)


def _shuffled(count: int, generator: Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def _noise_shares(model: LatentVariableGP, rows: Tensor) -> Tensor:
    """Each draw's noise variance over their mean. Some may take a source to be exact."""
    if not isinstance(model.likelihood, SourceLikelihood) or model.likelihood.fixed is not None:
        return torch.ones_like(rows[:, 0])
    noise = model.mixture.ensemble.train_noise(rows)
    return noise / noise.mean(0)
