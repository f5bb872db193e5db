import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.distributions import Beta, Gamma, LogNormal, Normal, Uniform

from botorch_gpplus import CalibrationGP, paper_defaults
from botorch_gpplus.analysis import calibration_summary
from botorch_gpplus.calibration import posterior
from botorch_gpplus.calibration.measurements import Measurements
from botorch_gpplus.calibration.population import Move, convergence
from botorch_gpplus.fit import MultiStart, Sampler
from botorch_gpplus.modules import BasisMean, Polynomial, ProbabilisticCalibration, SourceLikelihood
from tests.helpers import fit, moments


def study(simulate, truth, measured=10, simulated=35, noise=0.02):
    """Columns: x, parameters in [1, 3], and the source, where 1 is measured."""
    X = torch.rand(measured + simulated, len(truth) + 2, dtype=torch.double)
    X[:, 1:-1] = 1 + 2 * X[:, 1:-1]
    X[:, -1] = torch.arange(len(X)) < measured
    X[:measured, 1:-1] = X.new_tensor(truth)
    Y = simulate(*X[:, :-1].T) + noise * X[:, -1] * torch.randn(len(X))
    X[:measured, 1:-1] = torch.nan
    return X, Y.unsqueeze(-1)


def wave(x, frequency):
    return torch.sin(2 * frequency * x)


def test_an_identifiable_parameter_is_found():
    X, Y = study(wave, [2.3])
    model = fit(CalibrationGP(X, Y, source_dim=-1, calibration_priors={1: Uniform(1.0, 3.0)}))
    assert model.target_source == 1 and model.calibration_samples(7).shape == (7, 1)
    row = calibration_summary(model).loc[1]
    assert row.lower < 2.3 < row.upper and row.width_ratio < 0.25 and row.identified
    assert (moments(model, X[:10])[0][:, 0] - wave(X[:10, 0], 2.3)).abs().max() < 0.06


def test_what_the_data_cannot_tell_apart_stays_uncertain():
    X, Y = study(lambda x, a, b, unused: wave(x, (a + b) / 2), [2.2, 1.8, 2.0], simulated=45)
    priors = dict.fromkeys([1, 2, 3], Normal(2.0, 0.3))
    summary = calibration_summary(
        fit(CalibrationGP(X, Y, source_dim=-1, calibration_priors=priors))
    )
    assert summary.partner[1] == 2 and summary.correlation[1] < -0.8
    assert "Trades off against 2" in summary.note[1] and "Not identified" in summary.note[3]
    assert summary["mean"][3] == pytest.approx(2, abs=0.12)
    assert summary["std"][3] == pytest.approx(0.3, rel=0.25)


@pytest.mark.parametrize(
    "prior", [Uniform(1.0, 3.0), Gamma(9.0, 4.0), LogNormal(0.5, 0.3), Beta(2.0, 5.0)]
)
def test_any_prior_is_returned_when_the_data_say_nothing(prior):
    X, Y = study(lambda x, unused: x, [2.0], measured=3, simulated=12)
    X[3:, 1] = prior.sample((12,))
    model = CalibrationGP(X, Y, source_dim=-1, calibration_priors={1: prior})
    samples = fit(model, fitter=Sampler(num_chains=16, num_transitions=25)).calibration_samples(
        2000
    )
    assert abs(samples.mean() - prior.mean) < 0.3 * prior.stddev
    levels = torch.tensor([0.25, 0.75])
    ratio = samples.float().quantile(levels).diff() / prior.sample((2000,)).quantile(levels).diff()
    assert 0.75 < ratio < 1.3 and prior.support.check(samples).all()


@pytest.mark.parametrize("form", [None, ProbabilisticCalibration(train_draws=4, predict_draws=6)])
def test_the_point_estimate_and_the_papers_form(form):
    X, Y = study(wave, [2.3])
    options = paper_defaults() | {"fitter": MultiStart(num_starts=4, max_iterations=150)}
    model = CalibrationGP(
        X, Y, source_dim=-1, calibration_priors={1: Normal(2.0, 0.5)}, calibration=form, **options
    )
    samples = fit(model).calibration_samples(50)
    assert samples.mean() == pytest.approx(2.3, abs=0.1)
    assert (samples.std() < 1e-12) == (form is None)
    assert "not a credible interval" in calibration_summary(model).note[1]


def test_several_sources_of_each_kind_with_categoricals_and_bases():
    X, Y = study(wave, [2.3], measured=14, simulated=40)
    X[:, -1] += 2 * (torch.arange(54) % 2)
    X = torch.cat([(torch.arange(54) % 3).unsqueeze(-1), X], -1)
    Y = Y + 0.3 * X[:, :1] + 0.5 * (X[:, -1:] == 2) * X[:, 1:2]
    options = {"cat_dims": [0], "mean_module": BasisMean({2: [Polynomial(1)]})}
    model = CalibrationGP(X, Y, source_dim=-1, calibration_priors={2: Uniform(1.0, 3.0)}, **options)
    assert model.measured_sources == [1, 3]
    fit(model, fitter=Sampler(num_transitions=30))
    assert model.calibration_samples(500).mean() == pytest.approx(2.3, abs=0.15)


def test_bad_calibration_input():
    X, Y = study(wave, [2.3])
    mixed = X.clone()
    mixed[0, 1] = 2
    for data, priors, message in [
        (X, {}, "at least one column"),
        (X, {1: (1, 3)}, "torch distribution"),
        (X, {2: Normal(0, 1)}, "categorical"),
        (X.nan_to_num(2), {1: Normal(0, 1)}, "needs measured rows"),
        (mixed, {1: Normal(0, 1)}, "mixes NaN and values"),
    ]:
        with pytest.raises(ValueError, match=message):
            CalibrationGP(data, Y, source_dim=2, calibration_priors=priors)


@pytest.mark.slow
def test_two_values_that_fit_alike_share_the_posterior():
    X, Y = study(lambda x, a: (a - 2) ** 2 * (1 + x), [2.6])
    model = fit(CalibrationGP(X, Y, source_dim=-1, calibration_priors={1: Uniform(1.0, 3.0)}))
    samples, row = model.calibration_samples(2000), calibration_summary(model).loc[1]
    assert 0.35 < (samples > 2).double().mean() < 0.65
    assert (samples - 2).abs().median() == pytest.approx(0.6, abs=0.03)
    assert row.r_hat < 1.05 and row.ess > 300


def test_the_move_keeps_a_known_distribution():
    """A Beta(2, 5) variable as a logit, and a normal one about three times its value."""
    beta, options = Beta(2.0, 5.0, validate_args=False), {"dtype": torch.double}

    def density(points):
        share = points[:, 0].sigmoid()
        value = beta.log_prob(share) + (share * (1 - share)).log()
        return value + Normal(3 * share, 0.1).log_prob(points[:, 1])

    move, trace = Move(torch.arange(2), torch.tensor([True, False]), options), []
    points = torch.randn(400, 2, **options)
    for _ in range(300):
        moved, ratio = move.propose(points)
        accepted = move.accepts(density(moved) - density(points) + ratio)
        trace.append(points := moved.where(accepted.unsqueeze(-1), points))
    logit, other = torch.cat(trace[100:]).T
    share = logit.sigmoid()
    found = [share.mean(), share.std(), (other - 3 * share).std()]
    assert found == pytest.approx([2 / 7, (10 / 392) ** 0.5, 0.1], rel=0.02)


def test_the_effective_sample_size_is_that_of_an_autoregression():
    trace = [torch.randn(2000, 1)]
    for _ in range(199):
        trace.append(0.6 * trace[-1] + 0.8 * torch.randn(2000, 1))
    r_hat, effective = convergence(torch.stack(trace))
    assert r_hat < 1.001 and effective == pytest.approx(200 * 2000 * 0.4 / 1.6, rel=0.1)


@pytest.mark.parametrize("known, expected", [([0], 0.2**2), ([0, 1], 0), ([], 0)])
def test_roughness_of_the_runs_is_added_to_a_stated_noise_only(known, expected):
    """The simulator has a ripple that its runs can't resolve. `known` kinds of row have a noise."""
    X, Y = study(lambda x, a: a * x, [2.0], measured=2, simulated=98)
    Y[2:] += 0.2 * 2**0.5 * (1e4 * X[2:, :1]).sin()
    variances = torch.full_like(Y, torch.nan)
    for kind in known:
        variances[X[:, -1] != kind] = [0.02**2, 0.2**2][kind]
    model = CalibrationGP(
        *(X, Y, variances),
        source_dim=-1,
        calibration_priors={1: Uniform(1.0, 3.0)},
        likelihood=SourceLikelihood(partly_observed=True),
    )
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    model.fit_hyperparameters(mll, fitter=Sampler(num_chains=1, num_transitions=8))
    added = Measurements(model).roughness * model.outcome_transform.stdvs.square()
    assert added.flatten().tolist() == pytest.approx([expected] * 2, abs=0.01)


@pytest.mark.filterwarnings("ignore::botorch_gpplus.calibration.findings.CalibrationWarning")
def test_sampling_stops_when_good_or_at_a_limit_that_transitions_raise(monkeypatch, quick_fits):
    sweeps = []

    def sweep(population):
        sweeps[-1] += 1
        return population.zeta

    monkeypatch.setattr(posterior.Population, "anneal", lambda population: None)
    monkeypatch.setattr(posterior.Population, "sweep", sweep)
    X, Y = study(wave, [2.3], measured=3, simulated=8)
    for transitions, found in [(None, (1, 500)), (None, (1, 300)), (None, (9, 500)), (4, (9, 500))]:
        monkeypatch.setattr(posterior, "convergence", lambda _, f=found: torch.tensor(f)[:, None])
        sweeps.append(0)
        model = CalibrationGP(X, Y, source_dim=-1, calibration_priors={1: Uniform(1.0, 3.0)})
        fit(model, fitter=Sampler(num_transitions=transitions, max_iterations=1))
    assert sweeps == [10, 200, 200, 240]


def test_a_replayed_density_is_the_plain_one(quick_fits):
    X, Y = study(wave, [2.3], measured=4, simulated=10)
    model = CalibrationGP(X, Y, source_dim=-1, calibration_priors={1: Uniform(1.0, 3.0)})
    model.fit_hyperparameters(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        population = posterior.Population([Measurements(model)], 8, torch.Generator())
        population.anneal()
        part, zeta = Measurements(model), population.zeta
        plain = part.log_density(zeta, *population.nuisances(), part.emulate(zeta))
    torch.testing.assert_close(population.values[1, 1:], plain)
