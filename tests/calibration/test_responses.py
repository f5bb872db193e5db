"""Several responses in one emulator, and calibration that knows when to doubt itself."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Uniform

from benchmarks.misfit.simulators import SIMULATORS, experiment
from botorch_gpplus import Emulator, analysis
from botorch_gpplus.analysis import plots
from botorch_gpplus.calibration import posterior
from botorch_gpplus.calibration.population import convergence

PRIORS = {"stiffness": Uniform(1.0, 3.0), "mass": Uniform(1.0, 3.0)}
TRUTH = pd.Series({"stiffness": 2.2, "mass": 1.6})


def beams():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 3, (56, 3)), columns=["span", *PRIORS])
    table["rig"] = np.where(measured := table.index < 10, "lab", "model")
    table.loc[measured, list(PRIORS)] = TRUTH.to_numpy()
    table["hz"] = 50 * np.sqrt(table.stiffness / table.mass) / table.span
    table["sag"] = 1e-3 * table.span / table.stiffness
    table.loc[measured, ["hz", "sag"]] += rng.normal(size=(10, 2)) * [0.2, 5e-6]
    table.loc[measured, list(PRIORS)] = np.nan
    table.loc[[0, 1, 20], "sag"] = np.nan
    return table


@functools.cache
def calibrated():
    options = {"calibration_priors": PRIORS, "sem": {"hz": 0.2}, "seed": 0}
    return Emulator.fit(beams(), ["hz", "sag"], "rig", **options)


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.slow
def test_two_responses_pin_down_what_one_cannot():
    alone = Emulator.fit(
        beams().drop(columns="sag"), "hz", "rig", calibration_priors=PRIORS, seed=0
    )
    one, two = map(analysis.calibration_summary, (alone, calibrated()))
    assert not one["identified"].any() and (one["correlation"] > 0.7).all()
    assert two["identified"].all() and TRUTH.between(two["lower"], two["upper"]).all()
    assert (two["width_ratio"] < 0.35).all()


@pytest.mark.slow
def test_they_are_predicted_analysed_drawn_and_saved(tmp_path):
    emulator, rows = calibrated(), pd.DataFrame({"span": [2.0]})
    predicted = emulator.predict(rows)
    assert predicted["hz"]["mean"][0] == pytest.approx(25 * (2.2 / 1.6) ** 0.5, abs=0.3)
    assert predicted["hz"]["std"][0] == pytest.approx(0.2, rel=0.4)
    assert predicted["sag"]["mean"][0] == pytest.approx(2e-3 / 2.2, rel=0.02)
    assert analysis.leave_one_out(emulator).groupby("response").size().tolist() == [56, 53]
    assert analysis.source_table(emulator).loc[("sag", "lab"), "rows"] == 8
    for figure in (
        plots.predicted_against_observed(emulator),
        plots.source_slices(emulator, "span"),
    ):
        assert [title.text for title in figure.layout.annotations] == ["hz", "sag"]
    assert len(plots.calibration_pairs(emulator).data) == 1
    misses = np.concatenate([trace.y for trace in plots.calibrated_fit(emulator).data])
    assert len(misses) == 18 and np.abs(misses).max() < 3.5
    emulator.save(tmp_path / "beam.json")
    loaded = Emulator.load(tmp_path / "beam.json")
    pd.testing.assert_frame_equal(loaded.predict(rows), predicted)
    pd.testing.assert_frame_equal(*map(analysis.calibration_summary, (loaded, emulator)))


def test_without_calibration_each_response_is_as_if_alone(quick_fits):
    table = beams().query("rig == 'model'").drop(columns="rig").assign(error=1e-6)
    both = Emulator.fit(table, ["hz", "sag"], sem={"sag": "error"}, seed=0)
    alone = Emulator.fit(table.dropna(), "sag", inputs=["span", *PRIORS], sem="error", seed=0)
    pd.testing.assert_frame_equal(both.predict(table)["sag"], alone.predict(table))
    scores = both.cross_validate(folds=2)
    assert list(scores) == ["hz", "sag"] and all(s["nrmse"] < 0.3 for s in scores.values())
    indices = both.sobol(num_samples=256)
    assert indices.loc[("sag", "mass"), "total"] < 0.01 < indices.loc[("hz", "mass"), "total"]
    assert len(plots.sensitivity(indices).data) == 4


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda t: t.assign(hz=np.nan, sag=np.nan), {}, "not run yet|no result|any result"),
        (lambda t: t.assign(sag=t.sag.mask(t.rig == "lab")), {}, "no value in any measured row"),
        (lambda t: t, {"sem": 0.1}, "must be a dict by response"),
        (lambda t: t, {"sem": {"Hz": 0.1}}, "Did you mean 'hz'"),
        (lambda t: t, {"bias": {"hz": -1}}, "zero or a positive number"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        Emulator.fit(change(beams()), ["hz", "sag"], "rig", calibration_priors=PRIORS, **options)


def summary_of(table, priors=SIMULATORS["Machine"].priors, **options):
    emulator = Emulator.fit(table, source="kind", calibration_priors=priors, seed=0, **options)
    return analysis.calibration_summary(emulator).iloc[0]


@pytest.mark.slow
def test_a_sound_simulator_has_the_interval_of_least_squares_until_a_bias_is_stated():
    table, _ = experiment(SIMULATORS["Machine"], 100)
    effort, work = table.query("kind == 'lab'")[["effort", "y"]].to_numpy().T
    error, row = 0.01 / np.linalg.norm(effort), summary_of(table, sem=0.01)
    assert row["lower"] < effort @ work / (effort @ effort) < row["upper"]
    # A small bias in gain can never be ruled out. It gives the posterior longer tails, in which a
    # few draws can move the mean and the standard deviation far, so the interval is compared.
    assert 0.7 < (row["upper"] - row["lower"]) / (2 * 1.96 * error) < 5 and row["identified"]
    stated = summary_of(table, sem=0.01, bias=0.1)
    # The hidden bias adds to the fitted one, a third of whose variance mimics the parameter.
    expected = np.sqrt(1 + 1 / 3) * 0.1 / np.sqrt(np.mean(effort**2))
    assert stated["std"] == pytest.approx(expected, rel=0.3)


def test_a_misfit_widens_the_interval_and_is_put_in_words():
    table, truth = experiment(SIMULATORS["Machine"], 100, "physics", 5)
    row = summary_of(table)
    assert row["lower"] < truth.iloc[0] < row["upper"] and not row["identified"]
    assert "does not fit the measurements within their noise" in row["note"]


def test_a_truth_beyond_the_prior_presses_on_its_edge():
    table, truth = experiment(SIMULATORS["Machine"], 100)
    row = summary_of(table, {"efficiency": Uniform(0.3, truth.iloc[0] - 0.05)})
    assert "upper edge" in row["note"] and not row["identified"]


def test_chains_that_disagree_are_not_called_a_posterior(monkeypatch):
    draws = torch.randn(6, 80, 1)
    apart = draws + (torch.arange(80) < 20).view(-1, 1) * 3
    assert convergence(draws)[0] < 1.05 and convergence(apart)[0] > 1.2
    monkeypatch.setattr(posterior, "convergence", lambda trace: convergence(apart))
    monkeypatch.setattr(posterior, "MAX_ROUNDS", 1)
    with pytest.warns(Warning, match="chains disagree"):
        row = summary_of(experiment(SIMULATORS["Machine"], 100)[0])
    assert "not a credible interval" in row["note"] and not row["identified"]
