"""Draws one set of calibration parameters for any number of fitted models."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.calibration.findings import LEVELS, MAX_DISAGREEMENT, CalibrationWarning
from botorch_gpplus.calibration.measurements import Measurements
from botorch_gpplus.calibration.misfit import find_misfit, hidden_bias, widen
from botorch_gpplus.calibration.population import Population, convergence

# Sampling stops once every parameter has this R̂ and this effective sample size. The size is that
# of Vehtari et al. (2021). At that size, R̂ between four ensembles is seldom above 1.02 by chance.
TARGET_R_HAT = 1.02
TARGET_DRAWS = 400
# They are checked after each round of sweeps, and sampling ends after this many rounds at most.
SWEEPS = 10
MAX_ROUNDS = 20
# The chains in an ensemble. The moves estimate a covariance from them, so beyond twelve parameters
# there are three for each.
ENSEMBLE_SIZE = 36
# The moves that widen the draws for a hidden bias. The first half are warm-up.
WIDENING_MOVES = 48
# The states of the population that are kept, which make about a thousand draws.
SNAPSHOTS = 8


def _thinned(trace: list[Tensor]) -> Tensor:
    """Evenly spaced states, `SNAPSHOTS x particles x k`."""
    return torch.stack([trace[-1 - i * len(trace) // SNAPSHOTS] for i in range(SNAPSHOTS)])


@torch.no_grad()
@progress.shown("Calibrating")
def draw_parameters(
    models: Sequence[Any], generator: torch.Generator, more_rounds: int = 0
) -> None:
    """Sample the parameters that fitted `CalibrationGP`s share, and store the results in each.

    Their samples take the fitted values, which predict best. Their `calibration_draws` are also
    widened by what a bias could hide, since those stand for the true values.

    Args:
        models: With the same priors, in the same order.
        generator: The source of randomness.
        more_rounds: Raises the limit on the rounds of sweeps.
    """
    parts = [Measurements(model) for model in models]
    width = len(models[0].layout.calibration_priors)
    population = Population(parts, max(ENSEMBLE_SIZE, 3 * width), generator)
    population.anneal()
    trace: list[Tensor] = []
    for _ in range(MAX_ROUNDS + more_rounds):
        trace += [population.sweep() for _ in range(SWEEPS)]
        fitted = _thinned(trace)
        r_hat, effective = convergence(fitted)
        if r_hat.max() <= TARGET_R_HAT and effective.min() >= TARGET_DRAWS:
            break

    misfit = find_misfit(population)
    draws = fitted
    hidden = hidden_bias(population, misfit, torch.cat([model.stated_bias() for model in models]))
    if (moves := (hidden > 0).any(0)).any():
        widened = _thinned(widen(population, misfit, hidden, WIDENING_MOVES)[WIDENING_MOVES // 2 :])
        draws = widened.where(moves.unsqueeze(-1), fitted)

    outputs = [part.outputs for part in parts]
    chances = (misfit.size > 0).to(fitted).mean(-1).split(outputs)
    ratios = misfit.ratio.median(-1).values.split(outputs)
    for i, model in enumerate(models):
        parts[i].store(population.zeta, population.nuisances()[i])
        pooled = draws.flatten(0, 1).to(model.train_targets)
        model.calibration_draws = pooled.repeat(*model.layout.batch_shape, 1, 1)
        model.findings.record(
            quantiles=fitted.flatten(0, 1).quantile(fitted.new_tensor(LEVELS), 0),
            best=misfit.best,
            disagreement=r_hat,
            effective_draws=effective,
            chance=chances[i],
            ratio=ratios[i],
        )
        model.eval()
    if r_hat.max() > MAX_DISAGREEMENT:
        warnings.warn(
            f"The chains disagree about the calibration parameters (R-hat {r_hat.max():.2f} and "
            f"{effective.min():.0f} effective draws after {len(trace)} sweeps), so some of their "
            "intervals are not credible ones; the summary says which. Narrow the priors, add runs "
            f"or measurements, or raise Sampler(num_transitions=...): each allows {SWEEPS} sweeps "
            "more.",
            CalibrationWarning,
            stacklevel=4,
        )
