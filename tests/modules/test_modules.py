import itertools

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_gpplus import LatentVariableGP, MultiSourceGP, paper_defaults
from botorch_gpplus import modules as m
from botorch_gpplus.fit import MultiStart, Sampler
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.modules.correlations import LearntSmoothness
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.test_functions import Sinusoidal
from tests.helpers import QUICK, fit, inputs, moments, multi_source, training_data

CORRELATIONS = [
    LearntSmoothness(),
    m.Gaussian(),
    m.PowerExponential(),
    *map(m.Matern, (0.5, 1.5, 2.5)),
]
EMBEDDINGS = [
    m.LevelEmbedding(dim=3),
    m.MappedEmbedding(),
    m.MappedEmbedding(separate=True, hidden=[4], dim=1),
    m.MappedEmbedding(random_code=4),
    m.ProbabilisticEmbedding(train_draws=2, predict_draws=3),
]
MEANS = [
    m.SourceMean(),
    m.BasisMean([]),
    m.BasisMean([torch.cos, m.Polynomial(1)], by=2),
    m.NetworkMean(),
]
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def stock(kernel, lengthscale, a, b):
    kernel = kernel.double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.double)
    return kernel(a, b).to_dense()


def test_correlations_equal_gpytorchs():
    a, b, layout = torch.randn(1, 5, 3).double(), torch.randn(1, 4, 3).double(), Layout(3)
    gaussian = stock(RBFKernel(), 0.5**0.5, a, b)
    assert_close(m.Gaussian()(a, b), gaussian)
    assert_close(m.PowerExponential(2).bind(layout)(a, b), gaussian)
    assert_close(m.PowerExponential(1).bind(layout)(a, b), (-torch.cdist(a, b, p=1)).exp())
    for nu in (0.5, 1.5, 2.5):
        assert_close(m.Matern(nu)(a, b), stock(MaternKernel(nu), 1.0, a, b))
    blend = LearntSmoothness().bind(layout)
    expected = gaussian.lerp(
        stock(MaternKernel(2.5), 0.5**0.5, a, b), blend.logit_roughness.sigmoid()
    )
    assert_close(blend(a, b), expected)
    arguments = (a.requires_grad_(), blend.logit_roughness)
    assert torch.autograd.gradcheck(lambda a, _: blend(a, a) + blend(a, b).sum(), arguments)


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_frequencies_reproduce_the_correlation(correlation):
    correlation = type(correlation)(*[correlation.nu] if isinstance(correlation, m.Matern) else [])
    correlation.bind(Layout(2, {1: 2}))
    x = torch.tensor([[[0.4, -0.3]]], dtype=torch.double)
    estimate = (x @ correlation.frequencies(x.new_empty(1, 2, 100_000))).cos().mean()
    assert_close(estimate, correlation(x, 0 * x).squeeze(), atol=0.01, rtol=0)


def test_the_papers_kernel_by_its_formula():
    X, Y = training_data()
    kernel = multi_source(X, Y, **paper_defaults()).covar_module
    x = (X[:, :2] - X[:, :2].mean(0)) / X[:, :2].std(0, correction=0)
    h = kernel.embeddings[0].map.weight_0[0][X[:, 2].long()]
    z = kernel.source_embedding.map.weight_0[0][X[:, 3].long()]
    squared = (10 ** kernel.numeric.omega[0] * (x[:, None] - x) ** 2).sum(-1)
    squared = squared + ((h[:, None] - h) ** 2).sum(-1) + ((z[:, None] - z) ** 2).sum(-1)
    expected = kernel.log_variance.exp()[0] * (-squared).exp()
    assert_close(kernel(X).to_dense(), expected)
    assert_close(kernel(X, diag=True), expected.diag())


def test_posterior_is_the_mixture_of_dense_gps():
    X, Y = training_data()
    model, test = fit(multi_source(X, Y)), inputs(3)
    both = torch.cat([X, test])
    terms = model.covar_module.terms(both)
    means, covariances = [], []
    samples = (
        model.covar_module.between(terms, terms),
        model.mean_module.per_sample(both),
        model.likelihood.per_sample(X),
    )
    for K, mean, noise in zip(*samples, strict=True):
        gain = K[24:, :24] @ torch.linalg.inv(K[:24, :24] + noise.diag())
        means.append(mean[24:] + gain @ (model.train_targets - mean[:24]))
        covariances.append(K[24:, 24:] - gain @ K[:24, 24:])
    means, result = torch.stack(means), model.posterior(test).distribution
    assert_close(result.mean, Y.mean() + Y.std() * means.mean(0))
    expected = torch.stack(covariances).mean(0) + means.T.cov(correction=0)
    assert_close(result.covariance_matrix, Y.var() * expected)


@quick
@given(
    st.sampled_from(CORRELATIONS),
    st.sampled_from(EMBEDDINGS),
    st.sampled_from(MEANS),
    st.integers(0, 999),
)
def test_any_combination_is_positive_definite_and_invariant(correlation, embedding, mean, seed):
    torch.manual_seed(seed)
    X, Y = training_data(12)
    test, order = inputs(4), torch.randperm(12)
    unit = X.new_tensor([1, 1, 1, 1] if isinstance(mean, m.BasisMean) else [1e4, 1e-3, 1, 1])
    kernel = m.LatentKernel(
        correlation=correlation, embedding=embedding, source_embedding=embedding
    )
    results = []
    for rows, scale, factor in ((slice(None), 1, 1), (order, unit, 1e6)):
        model = multi_source(
            X[rows] * scale, factor * Y[rows], covar_module=kernel, mean_module=mean
        )
        objective = Objective(model)
        objective.store(objective.starts(2, torch.Generator().manual_seed(seed)))
        eigenvalues = torch.linalg.eigvalsh(model.covar_module(X.repeat(2, 1) * scale).to_dense())
        assert eigenvalues[0] > -1e-10 * eigenvalues[-1]
        centre, variance = moments(model, test * scale, observation_noise=True)
        results.append((centre / factor, variance / factor**2))
    assert_close(*results, rtol=1e-5, atol=1e-6)


def test_every_option_fits():
    X, Y = training_data()
    fitters = [QUICK, MultiStart(num_starts=2, max_iterations=30, interval_penalty=0.08, l2=0.01)]
    parts = (itertools.cycle(options) for options in (EMBEDDINGS, MEANS, fitters))
    for correlation, embedding, mean, fitter in zip(CORRELATIONS, *parts, strict=False):
        kernel = m.LatentKernel(correlation=correlation, embedding=embedding)
        model = fit(multi_source(X, Y, covar_module=kernel, mean_module=mean, fitter=fitter))
        assert (moments(model, X)[0] - Y).abs().mean() < 0.25


def test_chosen_variables_apart_and_the_rest_together():
    X = torch.randint(3, (20, 3)).double()
    kernel = m.LatentKernel(embedding=[m.MappedEmbedding([-2], dim=1), m.MappedEmbedding()])
    model = LatentVariableGP(X, X.sum(-1, True), cat_dims=[0, 1, 2], covar_module=kernel)
    assert [part.columns for part in model.covar_module.embeddings] == [[1], [0, 2]]
    with pytest.raises(ValueError, match="must be in cat_dims"):
        LatentVariableGP(X, X.sum(-1, True), cat_dims=[0], covar_module=kernel)


def test_fixed_length_scales_and_noise_stay_fixed():
    X, Y = training_data()
    kernel = m.LatentKernel(numeric=m.ScaledFeatures(lengthscale=[0.5, 2]))
    model = fit(
        multi_source(X, 10 * Y, covar_module=kernel, likelihood=m.SourceLikelihood(fixed=[0.3, 2]))
    )
    assert_close(10**model.covar_module.numeric.omega, X.new_tensor([4, 0.25]))
    added = moments(model, X[:2], observation_noise=True)[1] - moments(model, X[:2])[1]
    assert_close(added, X.new_tensor([[0.3], [2]]))


@pytest.mark.parametrize("kind", ["learnt", "observed", "partly observed", "shared", "floor"])
def test_noise_by_source(kind):
    X, Y = training_data(100, noise=0)
    std = 0.03 + 0.37 * X[:, 3:]
    options = {
        "observed": {"train_Yvar": std**2},
        "partly observed": {
            "train_Yvar": (std**2).where(X[:, 3:] == 0, torch.nan),
            "likelihood": m.SourceLikelihood(partly_observed=True),
        },
        "shared": {"likelihood": m.SourceLikelihood(shared=True)},
        "floor": {"likelihood": m.SourceLikelihood(floor=0.5)},
    }.get(kind, {})
    fitter = Sampler(num_chains=2, num_transitions=10)
    # Fifty draws can miss their nominal spread by a third, so each source's are scaled to it.
    draws = torch.randn_like(Y).view(-1, 2)
    noise = std * (draws / draws.std(0)).view(-1, 1)
    model = fit(multi_source(X, Y + noise, fitter=fitter, **options))
    found = model.observation_variance(X[:2]).sqrt()
    if kind == "shared":
        assert found[0] == found[1]
    elif kind == "floor":
        assert (found > 0.6 * Y.std()).all()
    else:
        assert_close(found, std[:2], rtol=0.45, atol=0)


@pytest.mark.parametrize(
    "mean", [None, m.BasisMean({0: [torch.sin], 1: [torch.sin, m.Polynomial(2)]})]
)
def test_the_bias_of_sinusoidal_is_recovered(mean):
    x = 4 * torch.pi * (torch.rand(50, dtype=torch.double) - 0.5)
    X = torch.stack([x, (torch.arange(50) >= 20).double()], -1)
    Y = Sinusoidal(noise_std=0.01)(X).unsqueeze(-1)
    bias, std = fit(MultiSourceGP(X, Y, source_dim=1, mean_module=mean)).source_bias(X, 1)
    assert np.polyfit(x, bias[:, 0], 2) == pytest.approx(
        [0.3, -0.7, 1], abs=0.06 if mean is None else 0.02
    )
    assert 0 < std.median() < 0.1
