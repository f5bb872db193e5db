"""Whether the calibrated simulator fits within the noise, and how much a misfit could hide.

A discrepancy has two parts. One is orthogonal to all that the parameters can do, and shows as
misfit. The other mimics the parameters, moves the best fit, and never shows (Plumlee, 2017). Only
an assumption can size it (Brynjarsdóttir and O'Hagan, 2014), and ours is that it is a few times
the part that shows.
"""

from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from botorch_gpplus.calibration.measurements import Measurements, Moments, surprise
from botorch_gpplus.calibration.population import IMPOSSIBLE, Population

# Of the χ² test. It is low because the noise that the test rests on is itself an estimate.
FALSE_ALARM_RATE = 0.005
# The hidden part over the visible one is log-normal, with this median and log standard deviation.
# Smooth functions are much alike, so a parameter usually absorbs most of what is missing.
# With that, the hidden part is over eight times the visible one with a chance of 1 in 20.
HIDDEN_RATIO = 3.0
HIDDEN_SPREAD = 0.5
# A response that fits lets the parameters move by this share of its standard error.
SLACK = 0.5
# The emulator counts as unusually unsure at twice its median standard deviation.
UNSURE_VARIANCE = 4
# If only all responses together fail the test, those with this χ² per row are blamed.
BLAMED = 2


class Misfit(NamedTuple):
    """The best fit, judged by each particle's noise.

    Attributes:
        simulators: The one that fits best, for each model.
        best: The best fit's ζ, `k`.
        size: The root mean squared miss beyond the noise, or zero where chance explains it,
            `responses x particles`, on the models' scales.
        ratio: The miss over what noise and emulation explain, `responses x particles`.
        error: The standard error of the measurements' mean, `responses x particles`.
    """

    simulators: list[int]
    best: Tensor
    size: Tensor
    ratio: Tensor
    error: Tensor


def _unchecked(part: Measurements) -> Tensor:
    return part.outlier_mask | ~part.checked


def _mean_square(part: Measurements, values: Tensor) -> Tensor:
    used = ~_unchecked(part).unsqueeze(-2)
    return (values.square() * used).sum(-1) / used.sum(-1).clamp_min(1)


def _tamed(moments: Moments) -> Moments:
    """No particle may pass for a good fit because the emulator is unusually unsure there."""
    size = moments.covariance.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    usual, which = size.median(1, keepdim=True)
    typical = moments.covariance.take_along_dim(which, 1)
    return moments._replace(
        covariance=typical.where(size > UNSURE_VARIANCE * usual, moments.covariance)
    )


def find_misfit(population: Population) -> Misfit:
    """A χ² test of the particle at which the bare simulator comes closest to the measurements."""
    simulators = []
    predictions = []
    scores = []
    for part, nuisance in zip(population.parts, population.nuisances(), strict=True):
        options = [
            _tamed(
                part.moments(population.zeta, nuisance, part.emulate(population.zeta, code), code)
            )
            for code in part.simulators
        ]
        usual = options[0].noise.median(1, keepdim=True).values.expand_as(options[0].noise)
        squares = torch.stack(
            [surprise(o._replace(noise=usual), _unchecked(part))[0].sum(0) for o in options]
        )
        # Not by χ², which would favour whichever simulator is emulated worst.
        misses = [_mean_square(part, o.residual).amin(-1).log().sum() for o in options]
        choice = int(torch.stack(misses).argmin())
        simulators.append(part.simulators[choice])
        predictions.append(options[choice])
        scores.append(squares[choice])
    best = int(torch.stack(scores).sum(0).argmin())

    rows = []
    for part, (residual, covariance, noise) in zip(population.parts, predictions, strict=True):
        at_best = Moments(residual[:, best, None], covariance[:, best, None], noise)
        squares = surprise(at_best, _unchecked(part))[0].clamp_max(-IMPOSSIBLE)
        count = (~_unchecked(part)).sum(-1, keepdim=True).clamp_min(1).to(squares)
        miss = _mean_square(part, at_best.residual)
        error = _mean_square(part, noise.sqrt()) / count
        rows.append(torch.stack(torch.broadcast_tensors(squares, count, miss, error)))
    squares, count, miss, error = torch.cat(rows, 1)
    freedom = count[:, 0].tolist()
    limits = squares.new_tensor(stats.chi2.isf(FALSE_ALARM_RATE / len(freedom), freedom))
    together = squares.sum(0) > stats.chi2.isf(FALSE_ALARM_RATE, sum(freedom))
    beyond_chance = (squares > limits.unsqueeze(-1)) | (together & (squares > BLAMED * count))
    size = (miss * (1 - count / squares).clamp_min(0)).sqrt() * beyond_chance
    return Misfit(simulators, population.zeta[best], size, (squares / count).sqrt(), error.sqrt())


def hidden_bias(population: Population, misfit: Misfit, stated: Tensor) -> Tensor:
    """A draw of the hidden part's size, `responses x particles`. `stated` is NaN if unknown."""
    spread = (HIDDEN_SPREAD * torch.randn(population.count, **population.options)).exp()
    stated = stated.unsqueeze(-1)
    return (HIDDEN_RATIO * spread * misfit.size).where(stated.isnan(), stated.maximum(misfit.size))


def widen(population: Population, misfit: Misfit, hidden: Tensor, moves: int) -> list[Tensor]:
    """Draws of the true ζ after each move, `particles x k`, around each particle's fitted one.

    Their density is the prior's times exp(−Σ d² / 2h²), where d is the root mean squared change
    in a simulated response at the measured rows, and h its `hidden` bias. So the widening follows
    the simulator's own sensitivities and trade-offs, and stays inside the prior.
    """
    models = list(zip(population.parts, misfit.simulators, strict=True))
    fitted = [part.simulate(population.zeta, code) for part, code in models]
    tolerance = hidden.square() + (SLACK * misfit.error).square()

    def density(zeta: Tensor) -> Tensor:
        changes = [
            _mean_square(part, part.simulate(zeta, code) - start)
            for (part, code), start in zip(models, fitted, strict=True)
        ]
        return population.log_prior(zeta) - 0.5 * (torch.cat(changes) / tolerance).sum(0)

    zeta = population.zeta
    value = population.log_prior(population.zeta)
    trace = []
    move = population.move(0)
    for _ in range(moves):
        moved, ratio = move.propose(zeta)
        new = density(moved)
        accepted = move.accepts(new - value + ratio)
        zeta = moved.where(accepted.unsqueeze(-1), zeta)
        value = new.where(accepted, value)
        trace.append(zeta)
    return trace
