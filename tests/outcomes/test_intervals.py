"""Bounds, censored results and verdicts: the latent value lies on one side of a limit."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from botorch_gpplus import Emulator, LatentVariableGP, MultiSourceGP
from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.fit import Sampler
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg import BlockSolver
from botorch_gpplus.linalg.density import GaussianLogDensity
from botorch_gpplus.linalg.tape import Tape
from botorch_gpplus.models.scale import Scale
from botorch_gpplus.outcomes.intervals import Intervals, added_noise
from botorch_gpplus.outcomes.limits import piles
from botorch_gpplus.outcomes.links import Chance, Limited
from botorch_gpplus.outcomes.warp import Warp
from botorch_gpplus.tables import TableWarning

QUICK = Sampler(num_chains=2, num_transitions=6, draws_per_chain=2, max_iterations=20)


def designs(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count).double()


def plane(X):
    return 30 + 70 * X[:, :1] + 35 * X[:, 1:2]


def build(kind):
    X = designs(24)
    Y = plane(X) + torch.randn(24, 1, generator=torch.Generator().manual_seed(0))
    if kind == "verdicts":
        return LatentVariableGP(X, (Y > 85).double(), pass_fail=True)
    if kind == "censored":
        return LatentVariableGP(X, Y.clamp_min(65), censored=-(Y < 65).double())
    if kind == "bounded":
        return LatentVariableGP(X, Y, outcome_bounds=(None, 100))
    return LatentVariableGP(X, Y.clamp_max(100))


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), fitter=QUICK, seed=0)
    return model


@pytest.fixture(scope="module")
def models():
    return {kind: fitted(build(kind)) for kind in ("verdicts", "censored", "bounded", "piled")}


def test_sites_give_the_chance_and_the_moments_of_the_truncated_gaussian():
    x = torch.linspace(0, 1, 5).double()
    covariance = (-3 * (x - x[:, None]).square()).exp()
    noise = torch.full_like(x, 0.1)
    y = x.new_tensor([0.3, 0.5, 0.2, -0.4, 0.1])
    sides = x.new_tensor([0, 1, 1, -1, 0])
    system = Intervals(sides).as_gaussian(covariance[None], noise[None], y[None])
    found = GaussianLogDensity.apply(covariance[None], *system[:2]) + system[2]
    joint = covariance + noise.diag()
    exact = sides == 0
    gain = joint[~exact][:, exact] @ joint[exact][:, exact].inverse()
    rest = joint[~exact][:, ~exact] - gain @ joint[exact][:, ~exact]
    draws = stats.multivariate_normal(gain @ y[exact], rest).rvs(400_000, random_state=0)
    allowed = ((draws - y[~exact].numpy()) * sides[~exact].numpy() > 0).all(-1)
    density = stats.multivariate_normal(cov=joint[exact][:, exact]).logpdf(y[exact])
    assert float(found) == pytest.approx(density + math.log(allowed.mean()), abs=0.05)
    completed = y.masked_scatter(~exact, torch.tensor(draws[allowed].mean(0)))
    mean = covariance @ torch.linalg.solve(covariance + system[0][0].diag(), system[1][0])
    torch.testing.assert_close(mean, covariance @ joint.inverse() @ completed, atol=0.02, rtol=0)


@pytest.mark.parametrize("kind", ["verdicts", "censored"])
def test_the_gradient_is_that_of_the_density(kind):
    objective = Objective(build(kind), sampling=True)
    points = objective.starts(2, torch.Generator().manual_seed(0), 0.3)
    direction = objective.starts(2, torch.Generator().manual_seed(1))
    objective.value_and_gradient(points + 0.1)  # so that the next is replayed
    value, gradient = objective.value_and_gradient(points)
    torch.testing.assert_close(value, objective(points))
    change = objective(points + 1e-4 * direction) - objective(points - 1e-4 * direction)
    torch.testing.assert_close((gradient * direction).sum(-1), change / 2e-4, atol=0.1, rtol=0.02)


def test_links_have_the_moments_of_their_samples():
    one = torch.ones(1).double()
    normal = torch.tensor(stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    for link in (Limited(Warp.identity(one), 0 * one, one), Chance(0.05 * one), Chance(3 * one)):
        results = link.inverse(0.7 + 0.6 * normal)
        mean, variance = link.moments(0.7 * one, 0.36 * one)
        assert mean.item() == pytest.approx(results.mean().item(), rel=1e-3)
        assert variance.item() == pytest.approx(results.var().item(), rel=1e-3)
        slope = link.hermite_coefficients(0.7 * one, 0.36 * one)[0, 0]
        assert slope.item() == pytest.approx((results * normal).mean().item(), rel=1e-2)
    # A sign tells 2 / π of the variance, and a reading with no limits all of it.
    assert added_noise(0 * one, one, 0 * one, 0 * one).item() == pytest.approx(math.pi / 2 - 1)
    assert added_noise(one, one, -math.inf * one, math.inf * one).item() == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([0, 0, 0, 5, 9, 100, 100, 100], (0, 100)),
        ([3, 40, 72, 86, 87, 87, 87], (-math.inf, math.inf)),
        ([7, 900, 2000, *[4095] * 8], (-math.inf, 4095)),
        ([1, 2, 3, 4] * 9, (-math.inf, math.inf)),
        ([0] * 9, (-math.inf, math.inf)),
    ],
)
def test_a_pile_is_a_limit_unless_rounding_or_repeats_explain_it(y, expected):
    y = np.array(y, dtype=float)
    X = np.arange(len(y))[:, None]
    assert piles(X, y, 0 * y) == expected
    assert piles(y[:, None], y, 0 * y) == (-math.inf, math.inf)


@pytest.mark.parametrize("kind", ["bounded", "piled"])
def test_nothing_is_predicted_beyond_a_limit(models, kind):
    model = models[kind]
    X = designs(40, 1)
    for noisy in (False, True):
        posterior = model.posterior(X, observation_noise=noisy)
        assert posterior.rsample(torch.Size([50])).max() == 100
        assert (posterior.mean - plane(X).clamp_max(100)).abs().max() < 4
    assert draw_matheron_paths(model, torch.Size([4]))(X).max() == pytest.approx(100)
    assert model.out_of_bounds.any() == (kind == "bounded")


def test_censored_results_teach_the_slope_beyond_their_limit(models):
    corner = torch.tensor([[0.05, 0.05]]).double()
    assert models["censored"].posterior(corner).mean.item() == pytest.approx(35, abs=12)


def test_a_verdict_is_a_chance(models):
    X = designs(100, 1)
    model = models["verdicts"]
    assert (model.posterior(X).mean - (plane(X) > 85).double()).square().mean() < 0.08
    noisy = model.posterior(X[:5], observation_noise=True)
    assert set(noisy.rsample(torch.Size([20])).unique().tolist()) == {0, 1}
    torch.testing.assert_close(noisy.mean, model.posterior(X[:5]).mean)


@pytest.mark.parametrize("kind", ["verdicts", "censored", "bounded", "piled"])
def test_the_scale_the_state_and_pending_points_agree_with_the_posterior(models, kind):
    model = models[kind]
    X = designs(16, 2)
    scale = Scale(model)
    mean, variance = scale.marginals(X)
    posterior = model.posterior(X)
    torch.testing.assert_close(scale.result_moments(X, mean, variance)[0], posterior.mean)
    loaded = build(kind)
    loaded.load_state_dict(model.state_dict())
    torch.testing.assert_close(loaded.posterior(X).mean, posterior.mean)
    if kind != "censored":
        for settled in (None, torch.ones(16, dtype=torch.bool)):
            later_mean, later_std = Belief(model, X, settled).gaussians(X)
            torch.testing.assert_close(later_mean, mean, atol=1e-3, rtol=0)
            assert (later_std.square() < variance).all()
    fantasy = model.fantasize(X[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert fantasy.posterior(X).mean.isfinite().all()

    def formula(X):
        mean, variance = scale.marginals(X)
        return scale.noise(X, mean), scale.from_results(
            X, scale.result_moments(X, mean, variance)[0]
        )

    tape = Tape(formula, X)
    tape(designs(16, 3))
    assert tape.replayable


def test_a_later_verdict_moves_the_chance_its_way(models):
    model = models["verdicts"]
    X = torch.tensor([[0.54, 0.5]]).double()
    before = model.posterior(X).mean
    after = [model.condition_on_observations(X, 0 * before + y).posterior(X).mean for y in (0, 1)]
    assert after[0] < before < after[1]
    torch.testing.assert_close(after[0].lerp(after[1], before), before, atol=0.03, rtol=0)


def test_the_approximate_solver_takes_limits(models):
    exact = models["censored"].mixture.solver
    mask = exact.outlier_mask
    blocks = BlockSolver(exact.ensemble, exact.X, exact.y, mask, exact.sides)
    X = designs(5, 1).unsqueeze(0)
    torch.testing.assert_close(blocks(X).shift, exact(X).shift, atol=1e-3, rtol=0)
    torch.testing.assert_close(blocks.held_out(mask), exact.held_out(mask), atol=1e-3, rtol=1e-3)


def test_each_source_and_output_has_its_own_limits():
    X = torch.cat([designs(20), torch.arange(20)[:, None] % 2], -1)
    Y = torch.cat([plane(X), 170 - plane(X)], -1)
    model = MultiSourceGP(X, Y, source_dim=2, outcome_bounds={0: (0, 90), 1: (60, None)})
    posterior = fitted(model).posterior(X, observation_noise=True)
    samples = posterior.rsample(torch.Size([20]))
    assert samples[:, ::2].max() == 90 and samples[:, 1::2].min() == 60
    assert samples[:, 1::2].max() > 100


def test_an_emulator_keeps_limits_and_verdicts_in_its_file(tmp_path, quick_fits):
    X = designs(16)
    y = plane(X)[:, 0].numpy()
    table = pd.DataFrame(X.numpy(), columns=["a", "b"]).assign(ok=y > 85, y=y)
    table["y"] = table.y.astype(object).mask(y < 60, "<60")
    with pytest.warns(TableWarning, match="outside outcome_bounds"):
        emulator = Emulator.fit(table, ["y", "ok"], seed=0, outcome_bounds={"y": (0, 110)})
    assert emulator.out_of_bounds.tolist() == np.flatnonzero(y > 110).tolist()
    emulator.save(tmp_path / "model.json")
    predicted = Emulator.load(tmp_path / "model.json").predict(table)
    pd.testing.assert_frame_equal(predicted, emulator.predict(table))
    assert predicted["y"].upper.max() == 110 and predicted["ok"].stack().between(0, 1).all()
    with pytest.raises(ValueError, match="in the results' units"):
        Emulator.fit(table, "y", inputs=["a", "b"], outcome_bounds={"y": (0, 1)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_bounds": (5, 1)}, "lower < upper"),
        ({"outcome_bounds": {3: (0, 1)}}, "source 3"),
        ({"censored": torch.ones(4)}, "like train_Y"),
        ({"pass_fail": True}, "must be 1 or 0"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        LatentVariableGP(designs(4), plane(designs(4)), **options)
