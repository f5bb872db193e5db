"""Tables of earlier campaigns, as sources that are never asked."""

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import AxOptimizationWarning
from botorch.models.cost import AffineFidelityCostModel

from ax_integration import CampaignOverview, best_trial, cost_trace, run_campaign
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, measure, run, tell

GRID = np.linspace(-0.2, 1.2, 29)


def wave(point):
    return {"y": float(np.cos(9 * point["x"]) + 0.6 * point["x"])}


def last_year(**changes):
    rows = [{"x": x, "metal": metal} for x in GRID[::4] for metal in ("Fe", "Cu", "Zn")]
    table = pd.DataFrame(rows)
    y = (table.x - 0.3) ** 2 + table.metal.map({"Fe": 0.3, "Cu": 0.0, "Zn": -1.0})
    return table.assign(y=10 * y - 50).assign(**changes)


def with_history(history, parameters=(X, METAL), **options):
    return make_client(parameters, **SINGLE | options, history=history)


@pytest.mark.slow
def test_related_history_guides_the_first_trials_and_each_table_earns_its_own_trust():
    related = pd.DataFrame({"x": GRID, "y": 2 * np.cos(9 * GRID) + GRID - 20})
    client = with_history({"2025": related}, [X])
    points = run(client, 4, wave)
    assert points[0].keys() == {"x"} and points[0]["x"] == pytest.approx(0.342, abs=0.05)
    assert best_trial(client).parameters["x"] == pytest.approx(0.342, abs=0.02)
    assert len(cost_trace(client)) == 4

    unrelated = related.assign(y=np.random.default_rng(0).normal(size=len(GRID)))
    client = with_history({"2025": related, "<other>": unrelated}, [X])
    for x in np.linspace(0, 1, 8):
        tell(client, {"x": float(x)}, **wave({"x": x}))
    cards = client.compute_analyses([CampaignOverview()], display=False)[0].flatten()
    trust = next(card.df for card in cards if card.name == "SourceTrust").set_index("source")
    assert trust.rows.to_dict() == {"this campaign": 8, "2025": 29, "<other>": 29}
    by_chance = np.corrcoef(unrelated.y, related.y)[0, 1]  # 0.38
    assert trust.correlation["2025"] > 0.9
    assert trust.correlation["<other>"] == pytest.approx(by_chance, abs=0.2)


@pytest.mark.parametrize("listed", [False, True])
def test_the_first_trial_collects_the_best_of_the_largest_history(listed):
    history = {
        "few": pd.DataFrame({"x": GRID[::7], "y": GRID[::7]}),
        "many": pd.DataFrame({"x": GRID, "y": (GRID - 0.62) ** 2}),
    }
    candidates = pd.DataFrame({"x": np.arange(0.01, 1, 0.03)}) if listed else None
    client = with_history(history, [X], candidates=candidates)
    assert run(client, 1, wave)[0]["x"] == pytest.approx(0.61 if listed else 0.62, abs=0.01)


def test_history_guides_the_first_trial_whatever_the_unit_of_cost():
    history = {"old": pd.DataFrame({"x": GRID, "y": (GRID - 0.62) ** 2})}
    options = {"costs": {"lab": 0.01, "cheap": 0.001}, "budget": 0.1, "initial": {"cheap": 0}}
    client = make_client((X, METHOD), history=history, **options)
    assert run(client, 1, wave)[0] == {"x": pytest.approx(0.62, abs=0.01), "method": "lab"}


def test_history_guides_the_first_trial_at_the_target_fidelity():
    history = {"old": pd.DataFrame({"x": GRID, "y": (GRID - 0.62) ** 2})}
    parameters = (X, RangeParameterConfig("cells", (20, 400), "int"))
    options = {"source": "cells", "target_source": 400, "costs": {20: 1, 400: 20}}
    client = with_history(history, parameters, **options)
    assert run(client, 1, wave)[0] == {"x": pytest.approx(0.62, abs=0.01), "cells": 400}


def test_misleading_history_is_overruled():
    client = with_history({"old": pd.DataFrame({"x": GRID, "y": np.sin(5 * GRID)})}, [X])
    run(client, 12, wave)
    assert best_trial(client).parameters["x"] == pytest.approx(0.342, abs=0.02)


@pytest.mark.slow
def test_other_labels_and_ranges_teach_but_are_never_suggested():
    client = with_history({"old": last_year()})
    points = run(client, 2, batch=2)
    assert all(p["metal"] in METAL.values and 0 <= p["x"] <= 1 for p in points)
    assert len(trial_data_of(client).history) == len(last_year())
    assert best_trial(client).parameters in points
    assert client.predict([points[0]])[0]["y"][0] == pytest.approx(measure(points[0])["y"], abs=0.3)
    cards = [c for group in client.compute_analyses(display=False) for c in group.flatten()]
    assert not [card.title for card in cards if "Error" in type(card).__name__]


@pytest.mark.usefixtures("quick_fits")
class TestPlumbing:
    def test_beside_a_source_parameter_each_old_source_is_its_own(self):
        old = pd.concat([last_year(method="lab"), last_year(method="cheap", y=lambda t: -t.y)])
        client = make_client(history={"old": old, "older": last_year()}, initial=None, budget=25)
        points = run(client, 30)
        assert {point["method"] for point in points} == {"cheap", "lab"}
        trial_data = trial_data_of(client)
        assert trial_data.encoder.all_sources == ["cheap", "lab", "old: lab", "old: cheap", "older"]
        assert sum(record.cost for record in trial_data.records) <= 25

    def test_a_table_may_lack_a_metric(self):
        client = with_history({"old": last_year()}, limits=["mass <= 1"])
        run(client, 4, lambda point: measure(point) | {"mass": point["x"]})
        assert [r.phase for r in trial_data_of(client).records] == ["initial"] * 3 + ["model"]

    def test_a_cost_model_sees_no_column_for_history(self):
        cost = AffineFidelityCostModel({-1: 1.0}, fixed_cost=2.0)
        table = pd.DataFrame({"x": GRID, "y": GRID})
        client = with_history({"old": table}, [X], cost_model=cost)
        (point,) = run(client, 1, wave)
        assert trial_data_of(client).records[0].cost == pytest.approx(2 + point["x"])

    def test_it_is_saved_and_survives_a_resume(self, tmp_path):
        client = with_history({"old": last_year()})
        run_campaign(client, measure, max_trials=1, save_to=tmp_path / "run.json")
        client.save_to_json_file(str(tmp_path / "ax.json"))
        resumed = with_history(None)
        run_campaign(resumed, measure, max_trials=2, save_to=tmp_path / "run.json")
        for other in (resumed, Client.load_from_json_file(str(tmp_path / "ax.json"))):
            assert [r.measurements["y"][0] for r in trial_data_of(other).history] == list(
                last_year().y
            )

    def test_rows_without_a_place_are_left_out_with_a_warning(self):
        rate = RangeParameterConfig("x", (0.01, 1), "float", scaling="log")
        client = with_history({"old": pd.DataFrame({"x": [0, 0.1, 0.5], "y": [1, 2, 3]})}, [rate])
        with pytest.warns(AxOptimizationWarning, match="1 rows of history 'old'"):
            run(client, 1)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({"old": last_year().drop(columns="x")}, r"history\['old'\] has no column 'x'"),
        ({"old": last_year().rename(columns={"y": "yy"})}, "Did you mean 'yy'"),
        (
            {"old": last_year().replace("Cu", "zn ").replace("Fe", "Zn")},
            r"history\['old'\].*'Zn' and 'zn '",
        ),
        ({"old": last_year(x="hot")}, r"history\['old'\].*'x' should hold numbers"),
        ({"lab": last_year()}, "named like the source 'lab'"),
        (last_year(), "dict from names to tables"),
    ],
)
def test_bad_history_is_named(history, message):
    with pytest.raises(ValueError, match=message):
        make_client(history=history).get_next_trials(1)
