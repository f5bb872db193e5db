"""Designs as they are made, against Monte Carlo on the true function and closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.configs import RangeParameterConfig
from scipy.stats import norm, qmc

from ax_integration import (
    attach_results,
    best_trial,
    campaign_status,
    save_campaign,
    tolerance_study,
)
from botorch_gpplus import Emulator
from botorch_gpplus.acquisition.tolerances import Tolerances
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, run

DEPTH = RangeParameterConfig("depth", (1, 10), "float", scaling="log")
LIMITS = ["sag <= 0.5", "width >= 2.3"]
DESIGN = {"x": 0.4, "depth": 3.0}
TOLERANCES = {"x": 0.05, "depth": 0.3}


def beam(t):
    return t.assign(y=t.x + t.depth, sag=(1 + t.x**2) / t.depth**0.9, width=2 + t.x)


def line(objective, limits, function, **options):
    client = make_client([X], objective, limits, **SINGLE | options)
    x = np.linspace(0, 1, 21)
    attach_results(client, pd.DataFrame({"x": x} | function(x)))
    return client


@pytest.mark.parametrize("kind", ["campaign", pytest.param("emulator", marks=pytest.mark.slow)])
def test_a_study_agrees_with_the_true_function(kind, tmp_path):
    unit = qmc.Sobol(2, seed=0).random(32)
    table = beam(pd.DataFrame({"x": unit[:, 0], "depth": 10 ** unit[:, 1]}))
    if kind == "campaign":
        client = make_client([X, DEPTH], limits=LIMITS, **SINGLE)
        attach_results(client, table)
        save_campaign(client, tmp_path / "beam.json")
        study = tolerance_study(tmp_path / "beam.json", DESIGN, TOLERANCES)
    else:
        emulator = Emulator.fit(table, ["y", "sag", "width"], seed=0)
        study = tolerance_study(emulator, DESIGN, TOLERANCES, constraints=LIMITS)
    rng = np.random.default_rng(0)
    made = beam(pd.DataFrame({n: rng.normal(DESIGN[n], s, 10**5) for n, s in TOLERANCES.items()}))
    truth = ((made.sag > 0.5) | (made.width < 2.3)).mean()
    assert study.failure_chance == pytest.approx(truth, abs=0.02)
    assert study.lower - 0.005 < truth < study.upper + 0.005 and study.upper - study.lower < 0.1
    assert study.outcomes.failure_chance["width"] == pytest.approx(norm.cdf(-2), abs=0.005)
    for column in ("mean", "std"):
        expected = made[study.outcomes.index].agg(column).tolist()
        assert study.outcomes[column].tolist() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("inputs", [1, 3, 7])
def test_the_few_errors_have_exact_moments(inputs):
    errors = Tolerances(lambda X, errors: X, inputs).few_errors
    assert errors.mean(0).abs().max() < 1e-12
    assert torch.allclose(errors.T @ errors / len(errors), torch.eye(inputs).double())


@pytest.mark.parametrize(
    "objective, limits, x",
    [
        ("y", ["w <= 0.72"], 0.72 - 0.05 * norm.ppf(0.99)),
        pytest.param(
            "-y", ["w <= 0.9", "w >= 0.27"], 0.27 + 0.05 * norm.ppf(0.99), marks=pytest.mark.slow
        ),
    ],
)
def test_a_design_keeps_its_distance_from_a_limit(objective, limits, x):
    options = {"tolerances": {"x": 0.05}, "reliability": 0.99}
    client = line(objective, limits, lambda x: {"y": x, "w": x}, **options)
    best = campaign_status(client).predicted_best
    assert best.parameters["x"] == pytest.approx(x, abs=0.005)
    assert best.feasibility == pytest.approx(0.99, abs=0.005) and best.is_safe
    assert best_trial(client).parameters["x"] == pytest.approx(round(x, 1))
    (point,) = client.get_next_trials(1).values()
    assert point["x"] == pytest.approx(x, abs=0.02)


@pytest.mark.usefixtures("quick_fits")
def test_a_design_that_fails_its_study_is_not_called_safe(monkeypatch):
    """The search's few parts miss a scatter that the study's many parts show."""
    monkeypatch.setattr(Tolerances, "few_errors", torch.tensor([[0.1], [-0.1]]).double())
    client = line("y", ["w <= 0.5"], lambda x: {"y": x, "w": x}, tolerances={"x": 0.1})
    status = campaign_status(client)
    best = status.predicted_best
    assert best.feasibility == pytest.approx(norm.cdf(0.5, best.parameters["x"], 0.1), abs=0.05)
    assert best.feasibility < 0.8 and not best.is_safe
    assert "No safe design has been found yet. This one meets" in status.answers["Predicted best"]
    assert status.answers["Advice"].startswith("Go on, as no design")


@pytest.mark.slow
def test_without_constraints_the_broad_peak_wins():
    def peaks(x):
        return {"y": 1.2 * np.exp(-(((x - 0.2) / 0.1) ** 2)) + np.exp(-(((x - 0.7) / 0.25) ** 2))}

    client = line("y", None, peaks, tolerances={"x": 0.08})
    assert campaign_status(client).predicted_best.parameters["x"] == pytest.approx(0.7, abs=0.03)
    assert best_trial(client).parameters["x"] == pytest.approx(0.7)


@pytest.mark.slow
def test_a_set_point_is_met_where_the_response_is_flat():
    """The response is 0.25 at x = 0.1, where it is steep, and at x = 0.77."""
    options = {"tolerances": {"x": 0.04}}
    client = line("-(y - 0.25)**2", None, lambda x: {"y": 3.36 * x * np.exp(-3.03 * x)}, **options)
    assert campaign_status(client).predicted_best.parameters["x"] == pytest.approx(0.77, abs=0.03)


@pytest.mark.usefixtures("quick_fits")
def test_a_campaign_with_a_cheap_source_and_labels_runs():
    client = make_client(limits=["w >= 0.4"], tolerances={"x": 0.02}, initial=None, budget=22)
    points = run(client, 20, lambda p: {"y": p["x"], "w": p["x"]}, batch=4)
    assert {point["method"] for point in points} == {"cheap", "lab"}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tolerances": {"xx": 0.1}}, "'xx'.*not a numeric input"),
        ({"tolerances": {"metal": 0.1}}, "'metal'.*not a numeric input"),
        ({"tolerances": {"method": 0.1}}, "'method'.*not a numeric input"),
        ({"tolerances": {"x": -1}}, "standard deviation"),
        ({"tolerances": {"x": "5%"}}, "standard deviation"),
        ({"tolerances": {"x": 0.1}, "reliability": 95}, "below 1"),
        ({"tolerances": {"x": 0.1}, "reliability": 0.9}, "there are none"),
        ({"tolerances": {"x": 0.1}, "acquisition": "learn"}, "takes no tolerances"),
        ({"reliability": 0.9}, "needs tolerances"),
    ],
)
def test_bad_settings_are_refused_before_the_first_trial(options, message):
    with pytest.raises(ValueError, match=message):
        make_client([X, METAL, METHOD], **options).get_next_trials(1)


@pytest.mark.usefixtures("quick_fits")
def test_a_bad_study_is_refused():
    client = line("y", None, lambda x: {"y": x})
    emulator = Emulator.fit(pd.DataFrame({"x": [0.1, 0.4, 0.5, 0.9], "y": [1, 2, 3, 4.5]}))
    for subject, design, options, message in [
        (client, {"x": 0.5, "z": 1}, {}, "'z', which is no parameter"),
        (client, {}, {}, "'x'"),
        (client, {"x": 0.5}, {"constraints": ["y <= 1"]}, "for an Emulator"),
        (emulator, {"x": 0.5}, {"constraints": ["y < 1"]}, "must read like"),
        (emulator, {"x": 0.5}, {"constraints": ["w <= 1"]}, "names no response"),
    ]:
        with pytest.raises(ValueError, match=message):
            tolerance_study(subject, design, {"x": 0.1}, **options)
    with pytest.raises(ValueError, match="tolerances must be a dict"):
        tolerance_study(client, {"x": 0.5})
