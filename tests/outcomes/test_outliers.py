"""Spoilt results are discounted and named; real features of the response are not."""

import copy
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from botorch_gpplus import (
    CostAwareExpectedImprovement,
    Emulator,
    LatentVariableGP,
    MultiSourceGP,
    analysis,
    optimize_acqf_multi_source,
)
from botorch_gpplus.fit import MultiStart, OutlierWarning, Sampler, initialize
from botorch_gpplus.outcomes.contamination import TYPING_ERRORS as WEIGHTS
from botorch_gpplus.outcomes.contamination import Contamination
from tests.helpers import fit, moments

SHORT = Sampler(num_chains=2, num_transitions=14)
TYPING_ERRORS = {
    "decimal point": lambda y: 10 * y,
    "decimal point, down": lambda y: y / 10,
    "wrong digit": lambda y: y + 5,
    "sign": lambda y: -y,
    "no reading": lambda y: 9999 + 0 * y,
    "diverged": lambda y: 1e13 * y,
}


def smooth(X):
    return 20 + 5 * torch.sin(4 * X[:, :1]) + 6 * X[:, 1:2] ** 2


def table(n=50):
    generator = torch.Generator().manual_seed(3)
    X = torch.rand(n, 2, generator=generator, dtype=torch.double)
    return X, smooth(X) + 0.3 * torch.randn(n, 1, generator=generator, dtype=torch.double)


def error(model):
    X = torch.quasirandom.SobolEngine(2).draw(256, dtype=torch.double)
    return (moments(model, X)[0] - smooth(X)).square().mean().sqrt()


def discounted(model):
    return model.discounted.nonzero().flatten().tolist()


@functools.cache
def clean():
    return fit(LatentVariableGP(*table(), fitter=SHORT), seed=0)


def test_a_clean_table_loses_no_row():
    assert discounted(clean()) == [] and analysis.suspect_rows(clean()).empty


@pytest.mark.parametrize("kind", TYPING_ERRORS)
def test_two_typing_errors_in_fifty_are_named_and_cost_little(kind):
    X, Y = table()
    Y[[7, 31]] = TYPING_ERRORS[kind](Y[[7, 31]])
    with pytest.warns(OutlierWarning, match=r"rows \[7, 31\]"):
        model = fit(LatentVariableGP(X, Y, fitter=SHORT), seed=0)
    assert error(model) < 1.2 * error(clean())
    suspects = analysis.suspect_rows(model).sort_index()
    assert list(suspects.index) == [7, 31] and suspects.discounted.all()
    assert list(suspects["mean"]) == pytest.approx(smooth(X)[[7, 31], 0].tolist(), abs=0.6)


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_discounted_row_counts_as_if_it_were_deleted():
    X, Y = table()
    Y[7] = 9999
    model = fit(LatentVariableGP(X, Y, fitter=MultiStart(num_starts=2, max_iterations=20)))
    kept = torch.arange(50) != 7
    rest = LatentVariableGP(X[kept], Y[kept])
    rest.load_state_dict(model.state_dict())
    assert discounted(model) == [7] and discounted(rest) == []
    assert_close(moments(model, X), moments(rest, X), rtol=1e-6, atol=1e-8)


def test_the_odds_are_those_of_the_contamination_model():
    X, Y = table(30)
    Y[3] *= 10
    model = LatentVariableGP(X, Y, outcome_transform=None)
    results, y, true = Contamination.of(model), Y[:, 0].numpy(), stats.norm(23, 4)
    mistyped = 0
    for k, w in WEIGHTS.items():
        over_zero = np.maximum(true.pdf(y / k) / true.pdf(0), 1)
        mistyped += w * true.pdf(y / k) * np.minimum(1 if 0 < k < 0.1 else 1 / abs(k), over_zero)
    wild = 1 / 20 / (results.spread + (Y[:, 0] - Y.median()).abs())
    other = 0.15 * (wild + results.marginal(Y[:, 0]).exp()).numpy()
    expected = np.log(0.5 / 80 * (mistyped + other)) - true.logpdf(y)
    density = torch.distributions.Normal(*Y.new_tensor([23, 4])).log_prob
    found = results.log_odds(density, density(results.y), torch.zeros(30).bool())
    assert found.tolist() == pytest.approx(expected)
    assert (found > 0).nonzero().tolist() == [[3]]


def test_a_result_near_zero_is_suspect_only_where_zero_is_ruled_out():
    X, Y = table(30)
    Y[:2, 0] = torch.tensor([0.0, 2.0])
    results = Contamination.of(LatentVariableGP(X, Y, outcome_transform=None))
    sound = torch.zeros(30).bool()
    density = torch.distributions.Normal(10.0, 10.0).log_prob
    wide = results.log_odds(density, density(results.y), sound)
    assert (wide[:2] < np.log(0.01)).all()
    # 2 for 20 has the density of a tenth of a normal variable.
    narrow = results.log_gross(torch.distributions.Normal(20.0, 1.0).log_prob, sound)
    expected = 0.5 / 80 * WEIGHTS[0.1] * stats.norm(2, 0.1).pdf(2)
    assert narrow[1].exp().item() == pytest.approx(expected, rel=0.01)


def test_a_result_that_is_as_good_as_zero_earns_no_suspicion_by_its_smallness():
    X, Y = table(30)
    Y[0] = 0.2
    results = Contamination.of(LatentVariableGP(X, Y, outcome_transform=None))
    gross = results.log_gross(torch.distributions.Normal(20.0, 1.0).log_prob, torch.zeros(30) > 0)
    expected = 0.5 / 80 * WEIGHTS[0.01] * stats.norm(20, 1).pdf(20)
    assert gross[0].exp().item() == pytest.approx(expected, rel=0.1)


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_tenth_of_a_small_result_is_found_on_a_skewed_response():
    X, Y = table()
    Y = (0.35 * Y).exp()
    row = int(Y[:, 0].argsort()[5])
    Y[row] /= 10
    assert discounted(fit(LatentVariableGP(X, Y, fitter=SHORT), seed=0)) == [row]


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_cliff_loses_at_most_a_row_at_its_edge():
    X = torch.rand(60, 6, generator=torch.Generator().manual_seed(0), dtype=torch.double)
    Y = smooth(X) + 150 * (X[:, 2:].sum(-1, True) > X[:, 2:].sum(-1).quantile(0.85))
    assert len(discounted(fit(LatentVariableGP(X, Y, fitter=SHORT)))) <= 1


def test_many_diverged_runs_are_all_found():
    X, Y = table()
    Y[:8] *= 1e9
    with pytest.warns(OutlierWarning):
        assert discounted(fit(LatentVariableGP(X, Y, fitter=SHORT))) == list(range(8))


def test_it_can_be_turned_off():
    X, Y = table(30)
    Y[7] *= 10
    assert discounted(fit(LatentVariableGP(X, Y, fitter=SHORT, robust=False))) == []


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_refit_judges_a_new_row_and_takes_back_a_corrected_one():
    X, Y = table(51)
    model = fit(LatentVariableGP(X[:50], Y[:50], fitter=SHORT))
    for factor, expected, cold_rows in ((1, [], 50), (10, [50], 51), (1, [], 51)):
        results = torch.cat([Y[:50], factor * Y[50:]])
        state, model = model.state_dict(), LatentVariableGP(X, results, fitter=SHORT)
        model.load_state_dict(state)
        assert discounted(fit(model)) == expected
        assert model.chains.cold_rows == cold_rows  # a sound row needs no cold fit


def test_the_emulator_names_rows_by_their_labels(tmp_path):
    X, Y = table(30)
    Y[4] *= -1
    frame = pd.DataFrame(torch.cat([X, Y], -1), [f"run {i}" for i in range(30)], ["a", "b", "y"])
    with pytest.warns(OutlierWarning, match="run 4"):
        Emulator.fit(frame, seed=0).save(tmp_path / "saved.json")
    assert list(Emulator.load(tmp_path / "saved.json").discounted) == ["run 4"]


@pytest.mark.parametrize("cheap_rows", [3, 36])
def test_a_sources_bias_is_no_outlier(cheap_rows):
    X, Y = table(44)
    cheap = (torch.arange(44) < cheap_rows).double().unsqueeze(-1)
    Y = Y + cheap * (500 + 8 * X[:, :1])
    model = MultiSourceGP(torch.cat([X, cheap], -1), Y, source_dim=2, fitter=SHORT)
    assert discounted(fit(model)) == []


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("lone, expected", [(12.1, []), (-40, []), (9999, [0])])
@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_labels_only_row_is_believed_unless_it_is_wild(known_noise, lone, expected):
    X = torch.tensor([2, *[0, 1] * 8], dtype=torch.double).unsqueeze(-1)
    Y = 0.3 * X + torch.randn(17, 1, generator=torch.Generator().manual_seed(0), dtype=X.dtype)
    Y[0] = lone
    model = fit(LatentVariableGP(X, Y, torch.ones_like(Y) if known_noise else None, cat_dims=[0]))
    assert discounted(model) == expected
    assert expected or moments(model, X[:1])[0].item() == pytest.approx(lone, rel=0.25)


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_typing_error_is_found_in_a_label_of_two_rows():
    X, Y = table(40)
    labels = torch.tensor([2, 2, *[0, 1] * 19]).unsqueeze(-1)
    Y[0] *= -1
    model = LatentVariableGP(torch.cat([X, labels], -1), Y, cat_dims=[2], fitter=SHORT)
    assert discounted(fit(model)) == [0]


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_two_typing_errors_do_not_outvote_their_labels_only_sound_row():
    X, Y = table(40)
    labels = torch.tensor([5, 5, 5, *range(5)] + [0, 1, 2, 3] * 8).unsqueeze(-1)
    Y[0], Y[1] = -Y[0], 9999
    model = LatentVariableGP(torch.cat([X, labels], -1), Y, cat_dims=[2], fitter=SHORT)
    assert discounted(fit(model)) == [0, 1]


def test_a_campaign_confirms_a_narrow_optimum_and_keeps_it():
    def gain(X):
        return (
            smooth(X)
            + 150 * (-((X - X.new_tensor([0.8, 0.3])) / 0.02).square().sum(-1, True)).exp()
        )

    X, bounds = table(30)[0], torch.tensor([[0.0, 0], [1, 1]], dtype=torch.double)
    X[-1] = X.new_tensor([0.81, 0.305])
    state, history = None, []
    for _ in range(4):
        model = LatentVariableGP(X, gain(X), fitter=SHORT)
        model.load_state_dict(copy.deepcopy(state) or model.state_dict())
        with warnings.catch_warnings(action="ignore", category=OutlierWarning):
            state = fit(model).state_dict()
        history.append(discounted(model))
        acquisition = CostAwareExpectedImprovement(model, [1], maximize=True)
        X = torch.cat([X, optimize_acqf_multi_source(acquisition, bounds)[0]])
    assert history[0] == [29] and not any(29 in rows for rows in history[1:])
    assert moments(model, X[29:30])[0] > 0.9 * gain(X[29:30])
    # The trial that confirms it lands on the same peak, on whichever side.
    assert gain(X[30:31]) - smooth(X[30:31]) > 150 / 2


def test_a_large_tables_fit_carries_on_without_its_outliers(monkeypatch):
    monkeypatch.setattr(initialize, "PILOT_ROWS", 30)
    X, Y = table(80)
    Y[[7, 31]] += 5
    with pytest.warns(OutlierWarning, match=r"rows \[7, 31\]"):
        assert error(fit(LatentVariableGP(X, Y, fitter=SHORT), seed=0)) < 1.2 * error(clean())


@pytest.mark.parametrize("bias", [1, 50])
def test_the_bias_of_a_lower_fidelity_makes_no_outliers_of_the_targets_few_rows(bias):
    x = torch.linspace(0, 1, 20, dtype=torch.double)
    X = torch.stack([torch.cat([x, x[[5, 14]]]), (torch.arange(22) >= 20).double()], -1)
    Y = (X[:, :1] - 0.4) ** 2 - bias * (1 - X[:, 1:])
    Y[3] = 9999
    with pytest.warns(OutlierWarning):
        model = fit(LatentVariableGP(X, Y, fidelity_dim=1))
    assert model.discounted.nonzero().flatten().tolist() == [3]


def test_rows_in_a_steep_corner_bear_each_other_out():
    generator = torch.Generator().manual_seed(3)
    X = torch.randint(4, (45, 4), generator=generator).double() / 3
    X[:4, :2] = 0
    a, b, c, d = X.split(1, -1)
    Y = (2 + 15 * c) / (1 + d) * (1 + 6 * (-7 * a - 7 * b).exp())
    Y = Y * (0.08 * torch.randn(45, 1, generator=generator)).exp()
    assert discounted(fit(LatentVariableGP(X, Y))) == []


def test_a_wrong_sign_below_a_floor_is_not_taken_back():
    X = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(60).double()
    noise = 12 * torch.randn(60, 1, generator=torch.Generator().manual_seed(0))
    Y = (110 * X[:, :1] * X[:, 1:2].sqrt() - 15 + noise).clamp_min(0)
    worst = int(Y.argmax())
    Y[worst] *= -1
    with pytest.warns(OutlierWarning):
        model = fit(LatentVariableGP(X, Y))
    assert discounted(model) == [worst]
    assert model.posterior(X, observation_noise=True).rsample().min() == 0


def sags(seed):
    """A beam's sag at a few spread designs, a campaign's crowd of them, and the thinnest."""
    generator = torch.Generator().manual_seed(seed)
    spread = 0.15 + 0.85 * torch.rand(9, 3, generator=generator, dtype=torch.double)
    crowd = 0.6 + 0.2 * torch.rand(14, 3, generator=generator, dtype=torch.double)
    X = torch.cat([spread, crowd, spread.new_zeros(1, 3)])
    root, tip, thickness = X.split(1, -1)
    return X, 20 / ((1 + 1.2 * root + 0.4 * tip) ** 3 * (1 + 1.5 * thickness))


@pytest.mark.parametrize("seed", range(3))
def test_a_far_corner_may_be_several_times_its_prediction_without_a_warp(seed):
    assert discounted(fit(LatentVariableGP(*sags(seed), learn_warp=False, fitter=SHORT))) == []


def test_a_decimal_point_is_still_found_in_that_crowd():
    X, Y = sags(0)
    Y[12] *= 10
    with pytest.warns(OutlierWarning):
        assert discounted(fit(LatentVariableGP(X, Y, learn_warp=False, fitter=SHORT))) == [12]
