import types
from statistics import fmean

import pytest
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.test_functions.multi_fidelity import WingWeightMultiFidelity
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from benchmarks.emulation import problems
from botorch_gpplus import LatentVariableGP, MultiSourceGP, paper_defaults
from botorch_gpplus.analysis import prediction_scores
from botorch_gpplus.fit import Continuation, MultiStart, Sampler, initialize
from botorch_gpplus.fit.hamiltonian import Chains
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg import subsets
from tests.helpers import fit, inputs, moments, multi_source, response, training_data


def scores(model, noise=0.05):
    X = inputs(400)
    mean, variance = moments(model, X, observation_noise=True)
    return prediction_scores(response(X) + noise * torch.randn_like(mean), mean, variance.sqrt())


def test_chains_sample_a_known_distribution():
    std, edge = torch.tensor([0.02, 1.0, 1.0]).double(), torch.tensor([-9, -9, 0.0]).double()
    target = types.SimpleNamespace(batch_shape=(), size=3, lower=edge, upper=9 + 0 * edge)
    target.jump_indices = [2]
    target.value_and_gradient = lambda x: (-0.5 * (x / std).square().sum(-1), -x / std**2)
    chains = Chains(target, torch.full((400, 3), 0.01).double(), torch.Generator().manual_seed(0))
    draws = []
    for i in range(40):
        chains.advance(10, adaptation=1.0 if i < 15 else 0.3)
        draws.append(chains.points)
    draws = torch.cat(draws[15:])
    assert_close(draws.square().mean(0).sqrt(), std, rtol=0.06, atol=0)
    assert draws[:, 2].mean() == pytest.approx((2 / torch.pi) ** 0.5, rel=0.06)


def test_the_default_fit_is_accurate_and_honest():
    results = [scores(fit(multi_source(*training_data(50), fitter=None))) for _ in range(4)]
    assert fmean(result["nrmse"] for result in results) < 0.12
    assert 0.85 < fmean(result["coverage"] for result in results) < 0.998


def test_a_warm_start_does_a_fraction_of_the_work(monkeypatch):
    X, Y = training_data(41)
    calls, original = [], Objective.value_and_gradient
    monkeypatch.setattr(Objective, "value_and_gradient", lambda *a: calls.append(1) or original(*a))
    old = fit(multi_source(X[:40], Y[:40], fitter=None))
    cold, new = len(calls), multi_source(X, Y, fitter=None)
    new.load_state_dict(old.state_dict())
    assert scores(fit(new))["nrmse"] < 0.2 and len(calls) - cold < cold / 5
    calls.clear()
    unrelated = multi_source(X, torch.randn_like(Y), fitter=None)
    unrelated.load_state_dict(old.state_dict())
    variance = moments(fit(unrelated), training_data()[0], observation_noise=True)[1]
    assert variance.mean() > 0.2 and len(calls) > cold / 4


def test_warm_starts_keep_up_with_a_cold_fit():
    """Five rows leave some chains calling it all noise. Later rows must get rid of those."""
    X = torch.tensor([[0.48, 0.56, 0.99, 0.04, 0.25, 0.84, 0.91, 0.33, 0.29, 0.7]]).T.double()
    test_X, model = torch.linspace(0, 1, 50).double().unsqueeze(-1), None
    for rows in range(5, 11):
        last, model = model, LatentVariableGP(X[:rows], (5 * X[:rows]).sin())
        model.load_state_dict((last or model).state_dict())
        fit(model, seed=rows)
    cold = fit(LatentVariableGP(X, (5 * X).sin()), seed=0)
    warm_std, cold_std = (m.posterior(test_X).variance.mean().sqrt() for m in (model, cold))
    assert model.chains.cold_rows == 5 and warm_std < 4 * cold_std


def test_large_data_start_from_a_subset(monkeypatch):
    monkeypatch.setattr(initialize, "PILOT_ROWS", 20)
    X, Y = training_data(60)
    model = multi_source(X, Y, torch.full_like(Y, 0.05**2), fitter=Sampler(num_transitions=6))
    assert scores(fit(model))["nrmse"] < 0.12


@pytest.mark.slow
def test_a_small_target_is_not_lost_among_thousands_of_cheap_rows():
    data = problems.multi_source(WingWeightMultiFidelity(), [15, 2500], [1, 1], 2)
    torch.manual_seed(2)
    model = fit(MultiSourceGP(data.train_X, data.train_Y, source_dim=-1))
    first = subsets.pilot_rows(model.train_inputs[0], model.layout, 250, torch.Generator())
    assert len(first.unique()) == 250 and (data.train_X[first, -1] == 0).sum() == 15
    mean, variance = moments(model, data.test_X)
    # With 200 cheap rows, solved exactly, it is 0.08.
    assert prediction_scores(data.test_Y, mean, variance.sqrt())["nrmse"] < 0.15


def test_multi_start_is_no_worse_than_the_stock_optimiser():
    X, Y = training_data()
    ours, stock = (multi_source(X, Y, **paper_defaults()) for _ in range(2))
    fit(ours, fitter=MultiStart(num_starts=6)).train()
    fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(stock.likelihood, stock))
    values = [
        ExactMarginalLogLikelihood(m.likelihood, m)(m(X), m.train_targets) for m in (ours, stock)
    ]
    assert values[0] > values[1] - 1e-3


def test_bounds_and_maximum_likelihood():
    X, Y = training_data()
    options = {"num_starts": 2, "max_iterations": 60}
    model = multi_source(X, Y, **paper_defaults())
    fit(model, fitter=MultiStart(bounds={"omega": (0.5, 1.0)}, **options))
    assert 0.5 - 1e-9 <= model.covar_module.numeric.omega.min() <= 1
    values = []
    for use_priors in (True, False):
        fit(model, fitter=MultiStart(use_priors=use_priors, **options))
        objective = Objective(model.train(), MultiStart(use_priors=False))
        values.append(objective(objective.current()))
    assert values[1] > values[0]
    with pytest.raises(ValueError, match="bounds names 'omga'"):
        fit(model, fitter=MultiStart(bounds={"omga": (0, 1)}))


def test_continuation_keeps_the_floor_with_the_least_leave_one_out_error():
    X = torch.linspace(0, 1, 15).double().unsqueeze(-1)
    model = LatentVariableGP(X, torch.sin(6 * X), **paper_defaults())
    fit(model, fitter=Continuation(floors=[1e-6, 0.5], num_starts=2))
    assert model.likelihood.floor == 1e-6


def test_stock_options_are_honoured_or_refused():
    X, Y = training_data()
    assert not fit(multi_source(X, Y), optimizer_kwargs={"options": {"maxiter": 2}}).training
    with pytest.warns(OptimizationWarning, match="BoTorch's own routine"):
        model = fit(multi_source(X, Y, **paper_defaults()), optimizer=fit_gpytorch_mll_scipy)
    assert scores(model)["nrmse"] < 0.3
    with pytest.raises(ValueError, match="num_starts"):
        MultiStart(num_starts=0)
