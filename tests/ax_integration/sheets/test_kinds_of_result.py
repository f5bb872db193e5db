"""Results with bounds, results that are a limit, and results that are pass or fail."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import (
    attach_results,
    best_trial,
    gpplus_strategy,
    load_campaign,
    record_results,
    run_campaign,
    save_campaign,
    suggest_batch,
)
from ax_integration.data.objectives import Outcome
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METHOD, SINGLE, X, make_client, tell
from tests.ax_integration.storage.stores import moved_to, named, readings

pytestmark = [
    pytest.mark.usefixtures("quick_fits"),
    pytest.mark.filterwarnings("ignore:Corrected trial"),
]


def simple(*limits, objective="y", **options):
    return make_client([X], objective, list(limits) or None, **SINGLE | {"initial": 99} | options)


def table(**columns):
    rows = pd.DataFrame(columns, dtype=object)
    return rows.assign(x=np.linspace(0, 1, len(rows)))


def shown(client, metric="y"):
    records = trial_data_of(client).records
    return [r.shown(metric) if metric in r.measurements else None for r in records]


def predicted(client, x, metric="y"):
    return client.predict([{"x": x}])[0][metric][0]


@pytest.mark.parametrize(
    "limit, cell, is_met",
    [
        ("tar <= 1", "<0.5", True),
        ("tar <= 1", "≤1", True),
        ("tar <= 1", "<2", False),
        ("tar <= 1", ">0.5", False),
        ("tar >= 1", "≥3", True),
        ("tar >= 1", "<3", False),
        ("tar >= 0", "<3", True),
        ("tar - ash <= 0", "<3", True),
        ("ash - tar >= 0", ">3", False),
    ],
)
def test_a_limit_meets_a_constraint_only_where_it_settles_it(limit, cell, is_met):
    client = simple(limit, outcome_bounds={"tar": (0, None)})
    attach_results(client, table(y=[9], ash=[9], tar=[cell]))
    assert bool(trial_data_of(client).results()) == is_met


def test_replicates_and_sums_of_limits():
    client = simple("tar <= 1", "tar + ash <= 9")
    rows = table(y=[5, 5], tar=["<0.5", 1.3], ash=[">1", "<2"]).assign(x=0.5)
    attach_results(client, rows)
    trial_data = trial_data_of(client)
    total = trial_data.campaign.readings[2]
    assert math.isnan(total.mean[0]) and (total.mean[1], total.censored[1]) == (3.3, -1)
    client.configure_optimization("y", outcome_constraints=["tar <= 1"])
    assert trial_data_of(client).results()[0].shown("tar") == "<0.9"


def test_a_limit_on_the_wrong_side_beats_no_number():
    client = simple()
    attach_results(client, table(y=["<20", 15, 3]))
    assert best_trial(client).trial_index == 1
    attach_results(client, table(y=["≥16"]).assign(x=0.7))
    assert best_trial(client).trial_index == 3


def test_a_limit_is_corrected_like_a_number(tmp_path):
    client = simple()
    sheet = suggest_batch(client, 2)
    extra = pd.DataFrame({"x": [0.123]})
    pd.concat([sheet, extra]).assign(y=["<0.5", 2, ">9"]).to_csv(path := tmp_path / "a.csv")
    record_results(client, path)
    assert record_results(client, path).unchanged == [0, 1, 2]
    account = record_results(client, pd.concat([sheet, extra]).assign(y=[0.5, "≥2", "<9"]))
    assert "y from <0.5 to 0.5" in repr(account) and "y from 2 to ≥2" in repr(account)
    assert shown(client) == [0.5, "≥2", "<9"]
    client.attach_data(1, {"y": 7})
    assert shown(client) == [0.5, 7, "<9"]


def test_every_save_keeps_limits_and_verdicts(store, name, tmp_path):
    client = named(simple("stable >= 0.5", outcome_bounds={"y": (0, math.inf)}), name)
    attach_results(client, table(y=["<4.5e-11", 2], stable=[True, "Fail"]))
    save_campaign(client, store)
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    for loaded in (load_campaign(store, name=name), Client.load_from_json_file(path)):
        assert (shown(loaded), shown(loaded, "stable")) == (["<4.5e-11", 2], ["True", "Fail"])
        assert trial_data_of(loaded).campaign.readings[0].bounds == {0: (0, math.inf)}
    record_results(store, pd.DataFrame({"trial_index": [1], "y": [">2"]}), name=name)
    with pytest.raises(ValueError, match="has not seen"):
        save_campaign(client, store)


def test_what_fail_means():
    client = simple("stable >= 1")
    sheet = suggest_batch(client, 4).assign(y=[1, 4, 3, 2])
    with pytest.raises(ValueError, match=r"'no'.*'failed'"):
        record_results(client, sheet.assign(stable=["fail", None, None, None]))
    record_results(client, sheet[:1].assign(stable="pass"))
    account = record_results(client, sheet[1:].assign(stable=["fail", "failed", 1]))
    assert (account.completed, account.failed) == ([1, 3], [2])
    assert best_trial(client).trial_index == 3
    assert trial_data_of(client).opt_config.limits == {Outcome.of("stable"): (0.5, math.inf)}
    with pytest.raises(ValueError, match="also other values"):
        record_results(client, sheet[:1].assign(stable=0.7))
    assert record_results(client, sheet[:1].assign(y="fail")).corrected == [0]


def test_a_verdict_that_slipped_into_a_column_of_numbers_can_be_corrected():
    client = simple()
    sheet = suggest_batch(client, 1)
    record_results(client, sheet.assign(y="ok"))
    assert "from ok to 55" in repr(record_results(client, sheet.assign(y=55)))
    assert trial_data_of(client).pass_fail == set()


def test_a_reading_outside_its_bounds_is_kept_and_listed():
    bounds = {"y": {"lab": (0, 100), "cheap": (0, 120)}}
    client = make_client([X, METHOD], "y", outcome_bounds=bounds)
    rows = table(y=[100.4, 50, 110, 125], method=["lab", "lab", "cheap", "cheap"])
    with pytest.warns(AxOptimizationWarning, match=r"Rows \[0, 3\].*outside its bounds"):
        attach_results(client, rows)
    trial_data = trial_data_of(client)
    assert list(readings(client).values()) == [100.4, 50, 110, 125]
    assert trial_data.campaign.readings[0].mean.tolist() == [100, 50, 110, 120]
    assert trial_data.campaign.readings[0].bounds == {0: (0, 120), 1: (0, 100)}
    assert [record.trial_index for record, _ in trial_data.out_of_bounds] == [0, 3]
    assert record_results(client, rows.assign(trial_index=range(4))).unchanged == [0, 1, 2, 3]


def test_other_units_and_bad_bounds_are_refused():
    with pytest.raises(ValueError, match="results' units"):
        attach_results(simple(outcome_bounds={"y": (0, 1)}), table(y=[83, 12, 50]))
    for bad in ((1, 0), 5, (0, 1, 2), ("0", 1), {"lab": 3}):
        with pytest.raises(ValueError, match="lower < upper"):
            gpplus_strategy(outcome_bounds={"y": bad})
    for bad, cause in (({"yy": (0, 1)}, "no metric"), ({"y": {"lav": (0, 1)}}, "no source")):
        with pytest.raises(ValueError, match=cause):
            make_client(outcome_bounds=bad).get_next_trials(1)


def test_evaluate_gives_limits_and_verdicts(own, tmp_path):
    def evaluate(point):
        y, stable = next(results)
        return {"y": y, "stable": stable}

    results = iter([("<0.5", "fail"), (2, np.True_), (3, "failed"), ("fail", True), ("≥7", "pass")])
    options = {"save_to": tmp_path / "run.json", "progress": False}
    run_campaign(simple("stable >= 0.5"), evaluate, max_trials=2, **options)
    run_campaign(moved_to(own, simple("stable >= 0.5")), evaluate, max_trials=5, **options)
    for client in (load_campaign(options["save_to"]), Client.load_from_database("test", own)):
        assert shown(client) == ["<0.5", 2, 3, None, "≥7"]
        assert shown(client, "stable") == ["fail", "True", None, "True", "pass"]
        assert [r.state.name for r in trial_data_of(client).records].count("FAILED") == 2


def test_verdicts_among_numbers_are_left_out():
    client = simple(objective="-y")
    attach_results(client, table(y=["no"]))
    tell(client, {"x": 0.5}, y=12.5)
    assert best_trial(client).value == 12.5
    assert trial_data_of(client).records[0].state.name == "FAILED"
    with pytest.warns(AxOptimizationWarning, match="verdicts are left out"):
        client.get_next_trials(1)


def test_history_has_limits_and_verdicts():
    history = {"old": table(y=["<1", 2, 3], stable=["yes", "no", "yes"])}
    y, stable = trial_data_of(simple("stable >= 0.5", history=history)).campaign.readings
    assert y.censored.tolist() == [-1, 0, 0]
    assert stable.pass_fail and stable.mean.tolist() == [1, 0, 1]


def test_the_models_learn_from_each_kind():
    x = np.linspace(0, 1, 13)
    client = simple("tar <= 5", "stable >= 0.5", initial=0, outcome_bounds={"y": (0, 100)})
    rows = table(
        y=(130 * x).clip(0, 100),
        tar=["<4" if value < 4 else value for value in 10 * x],
        stable=list(x < 0.7),
    )
    attach_results(client, rows)
    assert 90 < predicted(client, 0.95) <= 100
    assert predicted(client, 0.05, "tar") < 3.5
    assert 0 <= predicted(client, 0.95, "stable") < 0.5 < predicted(client, 0.2, "stable") <= 1
    sheet = suggest_batch(client, 2)
    assert sheet.y_upper.max() <= 100 and sheet.stable_upper.max() <= 1


def test_a_campaign_of_format_4():
    client = load_campaign(Path(__file__).parents[2] / "fixtures/results-4.json")
    assert shown(client) == ["<5", 40, 100, "≥90", None, None]
    assert shown(client, "stable")[:2] == ["pass", "fail"] and readings(client)[2] == 100.4
    assert [record.batch for record in trial_data_of(client).records] == [0, 0, 0, 0, 4, 4]
    assert len(client.get_next_trials(1)) == 1


def test_a_resumed_client_keeps_its_own_number_for_a_saved_limit(tmp_path):
    clients = [simple(), simple()]
    for client, cell in zip(clients, ("<0.5", 0.5), strict=True):
        attach_results(client, table(y=[cell, 3]))
    save_campaign(clients[0], path := tmp_path / "run.json")
    with pytest.warns(UserWarning, match="typed otherwise"):
        run_campaign(clients[1], lambda point: 1, max_trials=2, save_to=path, progress=False)
    assert shown(load_campaign(path)) == [0.5, 3]
