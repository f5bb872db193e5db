"""Calibration problems. The source is the last column, and source 0 is measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from botorch.test_functions.multi_fidelity import BoreholeMultiFidelity, WingWeightMultiFidelity
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from botorch_gpplus.test_functions import Beam

NUM_TEST = 1000


@dataclass
class Study:
    """Test responses are noise-free values of the measured source."""

    train_X: Tensor
    train_Y: Tensor
    test_X: Tensor
    test_Y: Tensor
    priors: dict[int, Distribution]
    truth: dict[int, float]


def _study(
    function: Callable[[Tensor], Tensor],
    bounds: Tensor,
    truth: dict[int, float],
    counts: Sequence[int],
    noise: Sequence[float],
    seed: int,
) -> Study:
    generator, n = torch.Generator().manual_seed(seed), sum(counts)
    source = torch.tensor([*range(len(counts)), 0]).repeat_interleave(
        torch.tensor([*counts, NUM_TEST])
    )
    unit = torch.rand(len(source), bounds.shape[-1], generator=generator, dtype=torch.double)
    X = torch.cat([bounds[0] + unit * (bounds[1] - bounds[0]), source.unsqueeze(-1)], -1)
    for column, value in truth.items():
        X[source == 0, column] = value
    Y = function(X).unsqueeze(-1)
    Y[:n, 0] += X.new_tensor(noise)[source[:n]] * torch.randn(n, generator=generator)
    for column in truth:
        X[source == 0, column] = torch.nan
    priors: dict[int, Distribution] = {column: Uniform(*bounds[:, column]) for column in truth}
    return Study(X[:n], Y[:n], X[n:], Y[n:], priors, truth)


def _beam(prior_mean: float, seed: int) -> Study:
    """One measurement of the nominal beam, with noise of 5% of its deflection."""
    beam, nominal = Beam(), torch.tensor([0.15, 0.3, 5.0, 1.2e4, 30.0], dtype=torch.double)
    study = _study(lambda X: beam(X[:, :-1]), beam.bounds, {4: 30.0}, [1, 200], [0, 0], seed)
    error = torch.randn((), generator=torch.Generator().manual_seed(seed))
    study.train_X[0, :4], study.train_Y[0] = nominal[:4], beam(nominal) * (1 + 0.05 * error)
    study.priors = {4: Normal(prior_mean, 5.0)}
    return study


def _decay(seed: int) -> Study:
    """An identifiable rate, with a new true value for each seed."""
    rate = 1 + 2 * float(torch.rand((), generator=torch.Generator().manual_seed(seed + 10_000)))
    bounds = torch.tensor([[0.0, 1.0], [2.0, 3.0]], dtype=torch.double)
    return _study(
        lambda X: (-X[:, 0] * X[:, 1]).exp(), bounds, {1: rate}, [10, 30], [0.02, 0], seed
    )


_borehole, _wing = BoreholeMultiFidelity(), WingWeightMultiFidelity()
BEAMS = {f"Beam, prior N({mean}, 5)": partial(_beam, mean) for mean in (30, 25, 20)}
PROBLEMS: dict[str, Callable[[int], Study]] = {
    "Borehole": partial(
        _study, _borehole, _borehole.bounds[:, :-1], {6: 1500, 3: 250}, [20, 100, 100], [2, 0, 0]
    ),
    "Wing": partial(
        _study,
        _wing,
        _wing.bounds[:, :-1],
        {4: 40, 5: 0.85, 6: 0.17, 7: 3},
        [25, 40, 50, 60],
        [1] * 4,
    ),
    "Decay": _decay,
    **BEAMS,
}
