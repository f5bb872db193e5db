"""A skewed response is modelled on a learnt scale, and everything stays in the user's units."""

import copy
import functools

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean, UpperConfidenceBound
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.sampling.pathwise.utils import get_train_targets
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from benchmarks.emulation.problems import single_source
from benchmarks.scoreboard.fits import methods
from botorch_gpplus import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LatentVariableGP,
    MultiSourceGP,
)
from botorch_gpplus.analysis import prediction_scores
from botorch_gpplus.fit import OutlierWarning, Sampler
from botorch_gpplus.models.posterior import WarpedPosterior
from botorch_gpplus.outcomes.contamination import training_table
from botorch_gpplus.outcomes.warp import Warp
from botorch_gpplus.outcomes.warp_search import WarpSearch
from botorch_gpplus.test_functions import BoreholeMixed, MixedHartmannMultiSource
from tests.helpers import QUICK, fit, moments

SHORT = Sampler(num_chains=2, num_transitions=14)


def log_rate(X):
    return 1.5 * torch.sin(4 * X[:, :1]) + 2 * X[:, 1:2] ** 2


def table(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(n, 2, generator=generator, dtype=torch.double)
    return X, (log_rate(X) + 0.2 * torch.randn(n, 1, generator=generator, dtype=X.dtype)).exp()


@functools.cache
def _skewed(sign):
    X, Y = table(50)
    return fit(LatentVariableGP(X, sign * Y, fitter=SHORT), seed=0)


def skewed(sign=1):
    return copy.deepcopy(_skewed(sign))


@torch.no_grad()
def interval(model, X):
    return model.posterior(X, observation_noise=True).quantile(X.new_tensor([0.025, 0.975]))


def logarithm(bend, reach=0.9):
    """Its tails start at this share of the way to the floor, and as far out on the other side."""
    ends = (0.3 - reach / abs(bend), 0.3 + reach / abs(bend))
    return Warp(
        *torch.tensor([bend, bend / 1.5, 0.3, -0.2, *ends, -0.02 * bend], dtype=torch.double)
    )


@pytest.mark.parametrize("warp", [logarithm(-0.7), logarithm(2), Warp.identity(torch.ones(()))])
def test_the_warp_rises_inverts_and_has_linear_tails(warp):
    y = torch.linspace(-4, 4, 80, dtype=torch.double, requires_grad=True)
    (slope,) = torch.autograd.grad(warp(y).sum(), y)
    assert (slope > 0).all() and slope[0] == slope[5] and slope[-1] == slope[-5]
    assert_close(slope, warp.slope(y))
    assert_close(warp.inverse(warp(y)), y)


def test_without_tails_the_posterior_is_log_normal():
    mean = torch.tensor([0.2, -0.5, 1.0], dtype=torch.double)
    covariance = mean.new_tensor([[0.5, 0.4, -0.1], [0.4, 0.6, 0], [-0.1, 0, 0.3]])
    warp = Warp(*mean.new_tensor([1, 1, 1, 0, 1e-12, 1e12, 0]))  # log y
    posterior = WarpedPosterior(GPyTorchPosterior(MultivariateNormal(mean, covariance)), warp)
    expected = (mean + covariance.diag() / 2).exp()
    assert_close(posterior.mean[:, 0], expected)
    assert_close(
        posterior.distribution.covariance_matrix, expected.outer(expected) * covariance.expm1()
    )


def test_with_tails_the_moments_match_a_fine_sum():
    warp, z = logarithm(2), torch.linspace(-12, 12, 20001, dtype=torch.double)
    weights, y = (-0.5 * (z - 0.2) ** 2 / 0.8).softmax(0), warp.inverse(z)
    expected = (weights @ y, weights @ (y - weights @ y) ** 2)
    assert_close(warp.moments(*z.new_tensor([0.2, 0.8])), expected, rtol=2e-3, atol=0)


def test_a_warp_is_not_thrown_by_a_misplaced_decimal_point():
    X, Y = table(50)
    row = Y.argsort(0)[35]
    Y[row] *= 10
    with pytest.warns(OutlierWarning, match=rf"rows \[{row.item()}\]"):
        model = fit(LatentVariableGP(X, Y, fitter=SHORT), seed=0)
    assert_close(interval(model, X), interval(skewed(), X), rtol=0.25, atol=0)


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_intervals_match_a_stock_model_that_is_told_the_scale(sign):
    test_X, test_Y = table(1000, seed=9)
    ratios = []
    coverages = []
    for X, Y in (table(50, seed) for seed in range(4)):
        ends = interval(fit(SingleTaskGP(X, Y.log())), test_X).exp()
        told = prediction_scores(test_Y, test_Y, test_Y, *ends)
        model = fit(LatentVariableGP(X, sign * Y, fitter=SHORT), warn_of_outliers=False)
        ours = prediction_scores(*[sign * test_Y] * 3, *interval(model, test_X))
        ratios.append(ours["nis"] / told["nis"])
        coverages.append(ours["coverage"])
    assert sum(ratios) / 4 < 1.2
    assert sum(coverages) / 4 > 0.88


def test_a_response_with_even_noise_is_left_alone():
    X = table(50)[0]
    Y = log_rate(X) + 0.2 * torch.randn(50, 1)
    assert not fit(LatentVariableGP(X, Y, fitter=SHORT)).response.is_warped


@pytest.mark.slow
def test_skewed_results_with_even_noise_keep_even_intervals():
    """With many precise rows, a fit that is tuned to a warp seems far worse without it."""
    torch.manual_seed(0)
    split = single_source(BoreholeMixed(noise_std=0.5), 300, 0)
    model = LatentVariableGP(split.train_X, split.train_Y, cat_dims=[0, 5], robust=False)
    noise = fit(model, fitter=SHORT).observation_variance(split.test_X).sqrt()
    assert_close(noise, torch.full_like(noise, 0.5), rtol=0.25, atol=0)


def test_each_source_has_its_own_warp():
    X, Y = table(70)
    cheap = (torch.arange(70) % 2).double().unsqueeze(-1)
    X, Y = torch.cat([X, cheap], -1), Y.where(cheap == 0, 100 + Y.log())
    model = fit(MultiSourceGP(X, Y, source_dim=2, fitter=SHORT))
    low, median, high = model.posterior(X[:2], observation_noise=True).quantile(
        X.new_tensor([0.001, 0.5, 0.999])
    )
    target, other = ((high - median) / (median - low)).flatten()
    assert target > 1.4 and other == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("noise", [False, True])
def test_moments_quantiles_and_samples_describe_one_distribution(noise):
    X = torch.tensor([[0.4, 0.9], [0.45, 1.0], [1.2, 0.5]], dtype=torch.double)
    with torch.no_grad():
        posterior = skewed().posterior(X, observation_noise=noise)
        samples = posterior.rsample(torch.Size([100_000]))
    assert_close(samples.mean(0), posterior.mean, rtol=0.01, atol=0)
    covariance = posterior.distribution.covariance_matrix
    units = (posterior.variance @ posterior.variance.T).sqrt()
    assert_close(samples[..., 0].T.cov() / units, covariance / units, rtol=0.03, atol=0.01)
    assert_close(samples.quantile(0.9, 0), posterior.quantile(torch.tensor(0.9)), rtol=0.03, atol=0)


def test_paths_are_in_the_users_units():
    model, X = skewed(), table(5, seed=2)[0]
    with torch.no_grad():
        values = draw_matheron_paths(model, torch.Size([200]))(X)
    assert_close(values.mean(0), moments(model, X)[0][:, 0], rtol=0.05, atol=0)


def test_stock_acquisition_functions_find_the_peak():
    model, (X, Y) = skewed(), table(50)
    rows = X[:5].unsqueeze(1)
    mean, variance = (v.flatten() for v in moments(model, rows))
    assert_close(UpperConfidenceBound(model, 4.0)(rows), mean + 2 * variance.sqrt())
    bounds = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.double)
    for acquisition in (
        PosteriorMean(model),
        LogExpectedImprovement(model, Y.max()),
        qLogNoisyExpectedImprovement(model, X),
    ):
        best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
        assert log_rate(best) > 3.3  # of 3.5


@pytest.mark.parametrize("kind", [CostAwareExpectedImprovement, CompositeAcquisition])
def test_our_acquisitions_take_a_log_outcome(kind):
    X, Y = table(30)
    X = torch.cat([X, (torch.arange(30) < 20).view(-1, 1)], -1)
    model = fit(MultiSourceGP(X, Y, source_dim=2, outcome_transform=Log(), fitter=QUICK))
    peak, trough = X.new_tensor([[[0.39, 1.0, 0]], [[1.0, 0.0, 0]]])
    for maximize in (True, False):
        acquisition = kind(model, [10, 1], maximize=maximize)
        assert bool(acquisition(peak) > acquisition(trough)) == maximize
    assert not model.response.is_warped


def test_a_warp_on_top_of_a_log_is_refused():
    with pytest.raises(ValueError, match="learn_warp needs a linear outcome_transform"):
        LatentVariableGP(*table(10), outcome_transform=Log(), learn_warp=True)


@pytest.mark.filterwarnings("ignore:The other rows contradict")
@pytest.mark.slow
def test_a_warp_does_not_run_away_on_a_target_of_few_rows():
    function = MixedHartmannMultiSource()
    engines = (torch.quasirandom.SobolEngine(7, scramble=True, seed=100 + i) for i in range(4))
    X = torch.cat(
        [e.draw(n, dtype=torch.double) for e, n in zip(engines, (7, 20, 80, 200), strict=True)]
    )
    X[:, 4:6] = (X[:, 4:6] * X.new_tensor([4, 5])).floor()
    X[:, 6] = torch.tensor([0] * 7 + [1] * 20 + [2] * 80 + [0] * 200)
    Y = function(X).unsqueeze(-1)
    for seed in range(2):  # with the cheap sources' warp, scaled to the target, the error doubles
        model = fit(MultiSourceGP(X[:107], Y[:107], source_dim=6, cat_dims=[4, 5]), seed=seed)
        error = (model.posterior(X[107:]).mean - Y[107:]).square().mean().sqrt()
        assert error < 0.8 * Y[107:].std()


def test_a_new_model_takes_the_warp_from_a_state():
    model, X = skewed(), table(5, seed=2)[0]
    twin = LatentVariableGP(model.train_inputs[0], get_train_targets(model).unsqueeze(-1))
    memory = [part.data_ptr() for part in twin.state_dict().values() if part.numel()]
    assert len(set(memory)) == len(memory)
    twin.load_state_dict(model.state_dict())
    assert_close(twin.posterior(X).mean, model.posterior(X).mean)


def test_a_warp_that_levels_off_carries_no_mean_far_beyond_the_results():
    X = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(200).double()
    noise = 0.2 * torch.randn(200, 1, generator=torch.Generator().manual_seed(0))
    Y = 40 * (X @ X.new_tensor([[6], [4], [2]]) - 8.5 + noise).sigmoid()
    model = LatentVariableGP(X[:50], Y[:50])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    assert model.posterior(X.new_ones(1, 3)).mean.item() == pytest.approx(39, abs=6)


def test_run_times_whose_greatest_lie_together_by_chance_get_no_ceiling():
    # The rows end at 240 to 330, and others reach 1,000. With a ceiling the score is over 5.
    assert methods.run("DCT time", "current", 5)["nis"] < 2.5


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warp_is_as_strong_without_its_cap_as_with_it(sign):
    X = torch.rand(30, 2, dtype=torch.double)
    model = LatentVariableGP(X, sign * log_rate(X).exp())
    X, y, zero = training_table(model)
    search = WarpSearch(X, y, model.discounted, zero, model.sides).bind(model.layout)
    search.guess()
    search.cap.data += 1
    capped = search.strengths().detach()
    assert sign * capped[..., 1].item() < -0.5
    for strengths in (capped, capped * capped.new_tensor([1, 0])):
        slopes = search.warp(strengths).slope(torch.stack(y.aminmax())).flatten()
        assert (slopes[0] / slopes[1]).log().item() == pytest.approx(capped[..., 0].item())
