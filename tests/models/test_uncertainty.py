"""Intervals cover where little is known of the target."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from benchmarks.scoreboard.fits.problems import biased
from botorch_gpplus import MultiSourceGP
from botorch_gpplus.analysis import prediction_scores
from tests.helpers import fit, moments


def scores(model, X, Y):
    mean, variance = moments(model, X, observation_noise=True)
    return prediction_scores(Y, mean, variance.sqrt())


@pytest.mark.parametrize("rows", [2, 3])
def test_two_or_three_target_rows(rows):
    coverage = 0
    for seed in (100, 101):
        split = biased(rows, seed)
        model = fit(MultiSourceGP(split.train_X, split.train_Y, source_dim=-1))
        coverage += scores(model, split.test_X[:300], split.test_Y[:300])["coverage"] / 2
    assert coverage > 0.85


@pytest.mark.slow
def test_a_stock_kernel_keeps_the_sources_apart():
    X = torch.rand(348, 3, dtype=torch.double)
    X[:, 2] = torch.arange(348) < 40
    truth = 5 * torch.sin(4 * X[:, :1]) + 6 * X[:, 1:2] ** 2
    Y = truth.where(X[:, 2:] == 0, 9 * X[:, :1] - truth)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2, active_dims=[0, 1]))
    model = fit(MultiSourceGP(X[:48], Y[:48], source_dim=2, covar_module=kernel))
    result = scores(model, X[48:], Y[48:])
    assert result["nrmse"] < 0.5 and result["coverage"] > 0.85
