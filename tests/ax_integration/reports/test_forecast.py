"""`forecast`, and the belief on a table that its rollouts update."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import DataRequiredError, UnsupportedError

from ax_integration import attach_results, cost_trace, forecast, save_campaign
from ax_integration.reports.outlook import client_outlook
from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.tabulated import TabulatedBelief
from botorch_gpplus.analysis import plots
from botorch_gpplus.policy import rollouts, worlds
from tests.ax_integration.loop import METHOD, SINGLE, X, make_client, measure

pytestmark = pytest.mark.usefixtures("quick_fits")
QUICK = {"rollouts": 10, "progress": False}


@pytest.fixture(autouse=True)
def _few_designs(monkeypatch):
    monkeypatch.setattr(rollouts, "NUM_DESIGNS", 40)


def with_a_gap(objective="-y", limits=None, **options):
    """The target has not been near its optimum of 0 at x = 0.3. Its best is 0.09."""
    client = make_client([X, METHOD], objective, limits, **options)
    x = np.r_[0, 0.6, 0.7, 0.85, 1, np.linspace(0, 1, 9)]
    table = pd.DataFrame({"x": x, "method": ["lab"] * 5 + ["cheap"] * 9, "w": x})
    attach_results(client, table.assign(y=[measure(p)["y"] for p in table.to_dict("records")]))
    return client


def test_a_table_takes_in_results_as_the_model_does():
    belief = client_outlook(with_a_gap(learn_warp=False)).prospects.belief
    rows = torch.cartesian_prod(torch.linspace(0.1, 0.9, 4), torch.arange(2.0)).double()
    table, model = TabulatedBelief(belief, rows, rows[:0]), belief.model
    for row in (2, 5):
        value = table.mean[row] + table.variance[row].sqrt()
        table = table.given(row, value)
        reading = belief.scales[0].to_results(rows[[row]], value.unsqueeze(0))
        model = model.condition_on_observations(rows[[row]], reading)
    for ours, theirs in zip(table.insight(rows), Belief(model).insight(rows), strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


def test_it_starts_at_the_best_result_finds_the_optimum_and_changes_nothing(tmp_path, monkeypatch):
    client, twin = with_a_gap(budget=40), with_a_gap(budget=40)
    save_campaign(client, path := tmp_path / "campaign.json")
    before = path.read_bytes()
    table = forecast(path, 7, **QUICK)
    assert list(table) == ["best", "lower", "upper", "best_target_only"]
    assert table.loc[:4.9].to_numpy() == pytest.approx(0.09)  # a target trial costs 5
    end = table.loc[7]
    assert end.lower < end.best < 0.06 and end.lower < 0 < end.upper <= 0.09 + 1e-9
    assert (table.diff().dropna() <= 0).all(axis=None)
    assert plots.forecast(table).data[1].y[-1] == end.best
    assert path.read_bytes() == before
    forecast(client, 1, **QUICK)
    assert client.get_next_trials(1) == twin.get_next_trials(1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_running_trial_is_paid_for_and_a_limit_is_kept():
    client = with_a_gap(limits=["w >= 0.45"])
    client.attach_trial({"x": 0.5, "method": "lab"})
    assert forecast(client, 1, **QUICK).best[0] == pytest.approx(0.04, abs=0.03)
    client = with_a_gap(limits=["w >= 9"])
    assert forecast(client, 1, **QUICK).best.isna().all()


def test_several_objectives_have_a_hypervolume():
    client, x = make_client([X], "-y, w", **SINGLE), np.array([0, 0.1, 0.5, 0.9, 1])
    attach_results(client, pd.DataFrame({"x": x, "y": x**2, "w": x}))
    table = forecast(client, 2, **QUICK)
    assert table.best[0] == pytest.approx(cost_trace(client).best_value.iloc[-1])
    assert table.best[2] > table.best[0] and table.best.equals(table.best_target_only)
    assert plots.forecast(table).layout.yaxis.title.text.startswith("Hypervolume")


def test_with_replicates_it_starts_where_the_cost_trace_ends():
    client = make_client([X], **SINGLE)
    attach_results(client, pd.DataFrame({"x": [0, 0, 0.5, 1], "y": [1, 1.2, 2, 3]}))
    assert forecast(client, 1, **QUICK).best[0] == cost_trace(client).best_value.iloc[-1] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", ["fidelity", "candidates", "history", "tolerances", "set point", "failure", "outlier"]
)
def test_each_kind_of_campaign_has_a_forecast(kind):
    x = np.linspace(0.5, 1, 8)
    table = pd.DataFrame({"x": x, "y": x, "w": x})
    mesh = RangeParameterConfig("mesh", (1, 8), "float")
    options = {
        "fidelity": {"source": "mesh", "target_source": 8, "costs": {1: 0.4, 8: 1}},
        "candidates": {"candidates": pd.DataFrame({"x": np.linspace(0, 1, 101)})},
        "history": {"history": {"old": table.assign(x=x - 0.5)}},
        "tolerances": {"tolerances": {"x": 0.02}},
    }.get(kind, {})
    objective = "-(y - 0.35)**2" if kind == "set point" else "-y"
    parameters = [X, mesh] if kind == "fidelity" else [X]
    client = make_client(parameters, objective, ["w >= 0.3"], **SINGLE | options)
    if kind == "outlier":
        table.loc[4, "y"] = -70
    attach_results(client, table.assign(mesh=[8, 1] * 4) if kind == "fidelity" else table)
    if kind == "failure":
        client.mark_trial_failed(client.attach_trial({"x": 0.05}))
    table = forecast(client, 3, **QUICK)
    assert table.lower[3] <= table.best[3] < table.best[0]


def test_what_cannot_be_forecast_is_refused():
    with pytest.raises(DataRequiredError, match="no model"):
        forecast(make_client(), 10)
    with pytest.raises(UnsupportedError, match="learn"):
        forecast(make_client(acquisition="learn"), 10)
    with pytest.raises(ValueError, match="budget must be a positive"):
        forecast(make_client(), 0)


def test_worlds_have_the_posteriors_moments_and_each_its_own_size(monkeypatch):
    monkeypatch.setattr(worlds, "degrees_of_freedom", lambda _: 10**6)
    (model,) = client_outlook(with_a_gap(learn_warp=False)).prospects.belief.fitted
    rows = torch.tensor([[0.1, 0], [0.3, 0], [0.35, 0], [0.3, 1]], dtype=torch.double)
    _, covariance = model.mixture.moments(rows)
    noise = model.noise_at(rows).detach()
    found = worlds.surprises(model, rows, noise, 48_000, torch.Generator().manual_seed(0))
    expected = covariance + noise.diag()
    std = expected.diagonal().sqrt()
    assert (found.mean(0) / std).abs().max() < 0.03
    assert ((found.T.cov() - expected) / std.outer(std)).abs().max() < 0.08
    monkeypatch.setattr(worlds, "degrees_of_freedom", lambda _: 3)
    wide = worlds.surprises(model, rows, noise, 48_000, torch.Generator().manual_seed(0))
    assert wide[:, 1].abs().quantile(0.95) > 1.1 * found[:, 1].abs().quantile(0.95)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_verdicts_and_stated_errors_have_worlds():
    client = make_client([X], "-y", ["w >= 0.5"], **SINGLE)
    x = np.linspace(0.5, 1, 8)
    table = pd.DataFrame({"x": x, "y": x, "e": 0.01, "w": ["pass"] * 6 + ["fail"] * 2})
    attach_results(client, table, sem={"y": "e"})
    table = forecast(client, 3, **QUICK)
    assert table.lower[3] <= table.best[3] < table.best[0]
