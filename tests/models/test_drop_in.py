"""What code written for SingleTaskGP relies on, with SingleTaskGP itself as the control."""

import copy
import functools
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import batch_cross_validation, efficient_loo_cv, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

from botorch_gpplus import CalibrationGP, LatentVariableGP, MultiSourceGP, paper_defaults
from botorch_gpplus import modules as m
from botorch_gpplus.fit import MultiStart
from tests.helpers import BOUNDS, QUICK, fit, inputs, moments, response, training_data

POINT = MultiStart(num_starts=2, max_iterations=15)
LEVELS = {"cat_dims": [2], "num_levels": {2: 3, 3: 2}, "source_dim": 3}


def calibration(train_X, train_Y, train_Yvar=None, **options):
    X = train_X.clone()
    X[..., 1] = X[..., 1].where(X[..., 3] == 1, torch.nan)
    priors = {1: torch.distributions.Uniform(0.0, 1.0)}
    return CalibrationGP(X, train_Y, train_Yvar, calibration_priors=priors, **LEVELS, **options)


def variant(**options):
    return functools.partial(MultiSourceGP, **LEVELS | {"fitter": QUICK} | options)


MODELS = {
    "control": SingleTaskGP,
    "latent": functools.partial(LatentVariableGP, cat_dims=[2, 3], fitter=QUICK),
    "multi_source": variant(),
    "calibration": functools.partial(calibration, fitter=QUICK),
    "paper": variant(**paper_defaults() | {"fitter": POINT}),
    "probabilistic": variant(
        covar_module=m.LatentKernel(
            correlation=m.Matern(1.5),
            source_embedding=m.ProbabilisticEmbedding(train_draws=3, predict_draws=4),
        ),
        mean_module=m.NetworkMean(),
        fitter=POINT,
    ),
    "bases": variant(
        covar_module=m.LatentKernel(
            correlation=m.PowerExponential(), embedding=m.MappedEmbedding(random_code=3, hidden=[3])
        ),
        mean_module=m.BasisMean({0: [torch.sin], 1: [m.Polynomial(2)]}),
    ),
}
pytestmark = pytest.mark.parametrize("name", MODELS)


@pytest.fixture(autouse=True)
def short_calibrations(monkeypatch):
    monkeypatch.setattr("botorch_gpplus.calibration.posterior.SWEEPS", 1)
    monkeypatch.setattr("botorch_gpplus.calibration.posterior.MAX_ROUNDS", 4)


@functools.cache
def _fitted(name, outputs, observed):
    torch.manual_seed(1)
    X, Y = training_data(18)
    Y = torch.cat([Y, -Y + X[:, :1]], -1)[:, :outputs]
    noise = {"train_Yvar": torch.full_like(Y, 0.01), "likelihood": None} if observed else {}
    return fit(MODELS[name](X, Y, **noise)), X, Y


def fitted(name, outputs=1, observed=False):
    return copy.deepcopy(_fitted(name, outputs, observed))


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("observed", [False, True])
def test_posterior_shapes_and_noise(name, outputs, observed):
    model, _, _ = fitted(name, outputs, observed)
    assert isinstance(model, SingleTaskGP) and not model.training
    for shape in [(1,), (5,), (3, 1), (2, 3, 4), (200,)]:
        X = inputs(*shape)
        mean, variance = moments(model, X)
        assert mean.shape == variance.shape == (*shape, outputs)
        assert model.posterior(X).rsample(torch.Size([2])).shape == (2, *shape, outputs)
        assert (moments(model, X, observation_noise=True)[1] > variance).all()
        noise = torch.rand_like(mean)
        added = moments(model, X, observation_noise=noise)[1] - variance
        assert_close(added, noise * model.outcome_transform.stdvs.square())


def test_posterior_transform_and_output_indices(name):
    model, _, _ = fitted(name, outputs=2)
    X, weights = inputs(3, 2), torch.tensor([1.0, -2.0], dtype=torch.double)
    mean, variance = moments(model, X)
    joined = moments(model, X, posterior_transform=ScalarizedPosteriorTransform(weights))
    assert_close(joined[0][..., 0], mean @ weights)
    assert_close(joined[1][..., 0], variance @ weights.square())


def test_predictions_ignore_the_rest_of_the_batch_and_repeat(name):
    model, _, _ = fitted(name)
    X = inputs(150)
    together = moments(model, X)
    assert_close(moments(model, X), together, rtol=0, atol=0)
    assert_close(moments(model, X[:7]), [moment[:7] for moment in together])
    assert_close([moment[:, 0] for moment in moments(model, X.unsqueeze(1))], together)
    covariance = model.posterior(X).distribution.covariance_matrix
    assert_close(covariance[:7, :7], model.posterior(X[:7]).distribution.covariance_matrix)


def test_gradients_in_X_match_finite_differences(name):
    model, _, _ = fitted(name)
    X = inputs(2, 2)

    def summary(numeric):
        posterior = model.posterior(torch.cat([numeric, X[..., 2:]], -1))
        return posterior.mean, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(summary, X[..., :2].clone().requires_grad_(), atol=1e-4)


def test_own_transforms(name):
    X, Y = training_data()
    model = MODELS[name](
        X, Y.exp(), input_transform=Normalize(4, indices=[0]), outcome_transform=Log()
    )
    samples = fit(model).posterior(X[1::2]).rsample(torch.Size([64]))
    assert (samples.log().mean(0) - Y[1::2]).abs().mean() < 0.3


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("observed", [False, True])
def test_conditioning_is_the_gaussian_update(name, outputs, observed):
    model, _, _ = fitted(name, outputs, observed)
    new, test = inputs(2), inputs(3)
    Y = response(new).expand(-1, outputs)
    with torch.no_grad():
        joint = model.posterior(torch.cat([new, test]))
        noise = (moments(model, new, observation_noise=True)[1] - joint.variance[:2])[:, 0]
    options = {"noise": model.likelihood.noise.mean(-1).expand(2, outputs)} if observed else {}
    conditioned = model.condition_on_observations(new, Y, **options)
    K, mean = joint.distribution.covariance_matrix[:5, :5], joint.mean[:, 0]
    gain = K[2:, :2] @ torch.linalg.inv(K[:2, :2] + noise.diag())
    result = moments(conditioned, test)
    assert_close(result[0][:, 0], mean[2:] + gain @ (Y[:, 0] - mean[:2]))
    assert_close(result[1][:, 0], (K[2:, 2:] - gain @ K[:2, 2:]).diag())
    assert conditioned.train_targets.shape[-1] == 20 and model.train_targets.shape[-1] == 18


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("observed", [False, True])
def test_fantasize(name, outputs, observed):
    model, _, _ = fitted(name, outputs, observed)
    X = inputs(3, 2)
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.batch_shape == (4, 3)
    mean, variance = moments(fantasy, X, observation_noise=True)
    assert mean.shape == (4, 3, 2, outputs)
    assert (variance < moments(model, X, observation_noise=True)[1]).all()
    again = fantasy.fantasize(inputs(4, 3, 1), SobolQMCNormalSampler(torch.Size([2])))
    assert moments(again, inputs(5))[0].shape == (2, 4, 3, 5, outputs)


def test_cross_validation(name):
    X, Y = training_data(8)
    if name == "calibration":
        X[::2, 1] = torch.nan
    prior = {1: torch.distributions.Uniform(0.0, 1.0)}
    kind, options = (
        getattr(MODELS[name], "func", SingleTaskGP),
        getattr(MODELS[name], "keywords", {}),
    )
    if name == "calibration":
        kind, options = CalibrationGP, options | LEVELS | {"calibration_priors": prior}
    folds = gen_loo_cv_folds(X, Y)
    result = batch_cross_validation(
        kind, ExactMarginalLogLikelihood, folds, model_init_kwargs=dict(options)
    )
    assert result.posterior.mean.shape == (8, 1, 1) and result.posterior.variance.isfinite().all()
    model, _, Y = fitted(name)
    assert (efficient_loo_cv(model).posterior.mean.flatten() - Y.flatten()).abs().mean() < Y.std()


@pytest.mark.parametrize("outputs", [1, 2])
def test_state_dict_copy_and_pickle(name, outputs):
    model, X, Y = fitted(name, outputs)
    test = inputs(5)
    expected = moments(model, test, observation_noise=True)
    new = MODELS[name](X, Y)
    new.load_state_dict(model.state_dict())
    twins = [new, copy.deepcopy(model)]
    if name != "control":  # its cached factorisation can't be pickled
        twins.append(pickle.loads(pickle.dumps(model)))
    for twin in twins:
        assert_close(moments(twin, test, observation_noise=True), expected)


def test_float32(name):
    X, Y = training_data()
    model = fit(MODELS[name](X.float(), Y.float()))
    mean, variance = moments(model, X[1::2].float(), observation_noise=True)
    assert mean.dtype == variance.dtype == torch.float32
    assert (mean - Y[1::2]).abs().mean() < 0.3


def test_thompson_sampling(name):
    model, _, _ = fitted(name)
    X = inputs(6)
    assert MaxPosteriorSampling(model)(X, num_samples=2).shape == (2, 4)
    with torch.no_grad():
        paths = torch.cat([draw_matheron_paths(model, torch.Size([100]))(X) for _ in range(8)])
    mean, variance = (moment[:, 0] for moment in moments(model, X))
    assert ((paths.mean(0) - mean).abs() < 0.25 * variance.sqrt()).all()
    assert 0.6 < (paths.var(0) / variance).mean() < 1.6
    assert PathwiseThompsonSampling(model)(inputs(5, 2)).shape == (5,)


def acquisition(kind, name):
    model, X, Y = fitted(name, outputs=2 if kind == "qLogNEHVI" else 1)
    sampler = SobolQMCNormalSampler(torch.Size([8]))
    if kind == "qLogNEHVI":
        return qLogNoisyExpectedHypervolumeImprovement(model, [-3.0, -3.0], X, sampler)
    return {
        "LogEI": lambda: LogExpectedImprovement(model, Y.max()),
        "UCB": lambda: UpperConfidenceBound(model, 2.0),
        "qLogNEI": lambda: qLogNoisyExpectedImprovement(model, X, sampler),
        "qKG": lambda: qKnowledgeGradient(model, num_fantasies=2),
    }[kind]()


# On its first use of qLogNEHVI, BoTorch spends a minute compiling an extension.
@pytest.mark.parametrize(
    "kind", ["LogEI", "UCB", "qLogNEI", "qKG", pytest.param("qLogNEHVI", marks=pytest.mark.slow)]
)
def test_optimisers(name, kind):
    function, choices = acquisition(kind, name), inputs(20)
    effort = {"q": 1, "num_restarts": 1, "raw_samples": 8, "options": {"maxiter": 3}}
    results = [
        optimize_acqf(function, BOUNDS, fixed_features={2: 1.0, 3: 0.0}, **effort),
        optimize_acqf_mixed(
            function, BOUNDS, fixed_features_list=[{2: 0, 3: 0}, {2: 2, 3: 1}], **effort
        ),
    ]
    if kind != "qKG":  # BoTorch has no discrete search for one-shot functions
        effort["options"] = {"maxiter_alternating": 1, "maxiter_continuous": 3}
        levels = {2: [0.0, 1.0, 2.0], 3: [0.0, 1.0]}
        results.append(optimize_acqf_mixed_alternating(function, BOUNDS, cat_dims=levels, **effort))
        results.append(optimize_acqf_discrete(function, 1, choices))
    for candidate, value in results:
        assert candidate.shape == (1, 4) and value.isfinite().all()
        assert (BOUNDS[0] <= candidate).all() and (candidate <= BOUNDS[1]).all()


def test_model_list(name):
    X, Y = training_data()
    models = ModelListGP(MODELS[name](X, Y), MODELS[name](X[:12], -Y[:12]))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    assert (moments(models, X[1:12:2])[0] - torch.cat([Y, -Y], -1)[1:12:2]).abs().mean() < 0.35


def test_a_seeded_fit_repeats_and_nothing_reseeds(name, monkeypatch):
    X, Y = training_data()

    def run():
        return moments(fit(MODELS[name](X, Y)), X[:3] * X.new_tensor([0.9, 0.9, 1, 1]))

    state = torch.get_rng_state()
    monkeypatch.setattr(torch, "manual_seed", None)
    first, after = run(), torch.rand(1)
    torch.set_rng_state(state)
    assert_close(run(), first, rtol=0, atol=0)
    torch.rand(1)
    run()
    assert torch.rand(1) != after


@pytest.mark.parametrize(
    "keyword", ["mean_module", "likelihood", "covar_module", "input_transform"]
)
def test_stock_modules_are_fitted(name, keyword):
    if name in ("calibration", "probabilistic") and keyword == "covar_module":
        pytest.skip("These read the parts of a LatentKernel.")
    module = {
        "mean_module": ConstantMean(),
        "likelihood": GaussianLikelihood(),
        "covar_module": ScaleKernel(MaternKernel(ard_num_dims=4)),
        "input_transform": Warp(
            4, indices=[0], bounds=BOUNDS[:, :1] + BOUNDS.new_tensor([[-0.1], [0.1]])
        ),
    }[keyword].double()
    before = [parameter.detach().clone() for parameter in module.parameters()]
    X, Y = training_data()
    model = fit(MODELS[name](X, Y, **{keyword: module}))
    assert all(not torch.equal(a, b) for a, b in zip(before, module.parameters(), strict=True))
    assert (moments(model, X[1::2], observation_noise=True)[0] - Y[1::2]).abs().mean() < 0.4
