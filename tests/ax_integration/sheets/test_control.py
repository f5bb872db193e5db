"""A control on each week's sheet takes the drift out."""

import re

import pandas as pd
import pytest
from ax.api.configs import RangeParameterConfig
from ax.core.arm import Arm
from ax.core.data import Data
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import (
    attach_results,
    best_trial,
    campaign_status,
    cli,
    hooks,
    load_campaign,
    record_results,
    save_campaign,
    suggest_batch,
)
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client
from tests.ax_integration.storage.stores import readings

pytestmark = pytest.mark.usefixtures("quick_fits")
Z = RangeParameterConfig("z", (0, 1), "float")


def loss(point):
    return (point["x"] - 0.7) ** 2 + 0.5 * point["z"]


def spreading(parameters=(X, Z), **options):
    return make_client(parameters, **SINGLE | {"initial": 99} | options)


def week(campaign, offset, **options):
    sheet = suggest_batch(campaign, 6, **options)
    sheet["y"] = loss(sheet) + offset
    record_results(campaign, sheet)
    return sheet


def test_weekly_sheets_with_a_control(tmp_path):
    save_campaign(spreading(), path := tmp_path / "c.json")
    offsets = [0.2, -0.7, 0.5]
    sheets = pd.concat([week(path, offset, control=True) for offset in offsets], ignore_index=True)
    assert list(sheets.index[sheets.reason.str.contains("control")]) == [6, 12]
    assert sheets.x[6] == sheets.x[12]
    assert best_trial(path).trial_index == loss(sheets).idxmin() != sheets.y.idxmin()
    trial_data = trial_data_of(client := load_campaign(path))
    assert [offset.value for offset in trial_data.offsets] == pytest.approx(offsets, abs=0.05)
    assert re.search(r"trial 6 read y 0\.\d+ too low", str(trial_data.offsets[1]))
    assert trial_data.campaign.readings[0].mean.tolist() == pytest.approx(loss(sheets), abs=0.05)
    assert readings(client) == sheets.y.to_dict()
    assert record_results(path, sheets).unchanged == list(range(18))


def test_the_status_doubts_a_level_that_rests_on_offsets():
    """Both weeks read high, and nothing but the size of their difference warns of that."""
    client = spreading()
    for offset in (0.7, 0.1):
        week(client, offset, control=True)
    best = campaign_status(client).predicted_best
    assert best.mean - loss(best.parameters) == pytest.approx(0.4, abs=0.1)
    assert best.lower < loss(best.parameters) < best.upper


@pytest.mark.parametrize("offset, control", [(0, True), (0.5, False)])
def test_without_drift_or_without_a_control_nothing_changes(offset, control):
    client = spreading()
    sheets = pd.concat([week(client, i * offset, control=control) for i in range(3)])
    trial_data = trial_data_of(client)
    assert trial_data.campaign.readings[0].mean.tolist() == sheets.y.tolist()
    assert trial_data.offsets == []


def test_an_extra_row_is_a_control_too():
    client = spreading()
    first = week(client, 0)
    second = pd.concat([suggest_batch(client, 6), first[["x", "z"]][:1]], ignore_index=True)
    record_results(client, second.assign(y=loss(second) + 1))
    assert [o.value for o in trial_data_of(client).offsets] == pytest.approx([-0.5, 0.5], abs=0.05)


def test_a_batch_trial_is_a_batch_and_attached_results_set_the_level():
    client = spreading()
    old = pd.DataFrame({"x": [0.1, 0.9, 0.5, 0.3, 0.7], "z": [0.2, 0.4, 0.9, 0.6, 0.1]})
    attach_results(client, old.assign(y=loss))
    experiment = hooks.experiment_of(client)
    points = [{"x": 0.1, "z": 0.2}, {"x": 0.6, "z": 0.7}, {"x": 0.2, "z": 0.9}]
    trial = experiment.new_batch_trial().add_arms_and_weights(list(map(Arm, points)))
    common = {"trial_index": trial.index, "metric_name": "y", "metric_signature": "y", "sem": 0.01}
    rows = [common | {"arm_name": arm.name, "mean": loss(arm.parameters) - 2} for arm in trial.arms]
    experiment.attach_data(Data(df=pd.DataFrame(rows)))
    trial.mark_running(no_runner_required=True).mark_completed()
    best = best_trial(client)
    assert best.trial_index == 4 and best.value == pytest.approx(0.05)


def test_a_control_keeps_to_the_shared_values_the_source_and_the_budget():
    client = make_client([X, METAL, METHOD], initial=99, budget=32)
    first = suggest_batch(client, 3, fixed={"metal": "Fe", "method": "lab"})
    record_results(client, first.assign(y=[1, 3, 2]))
    with pytest.warns(AxOptimizationWarning, match="no control"):
        suggest_batch(client, 2, fixed={"metal": "Fe", "method": "cheap"}, control=True)
    with pytest.raises(ValueError, match="does not have the settings"):
        suggest_batch(client, 2, fixed={"metal": "Cu"}, control=0)
    with pytest.warns(AxOptimizationWarning, match="3 of 6 trials"):
        sheet = suggest_batch(client, 6, shared=["metal"], fixed={"method": "lab"}, control=0)
    assert set(sheet.metal) == {"Fe"} and sheet.x[0] == first.x[0] and sheet.cost.sum() == 15


def test_the_command_adds_a_control(tmp_path, capsys):
    save_campaign(spreading(), path := str(tmp_path / "c.json"))
    week(path, 0)
    assert cli.main(["suggest", path, "2", "--control", "0"]) == 0
    assert "repeats trial 0" in capsys.readouterr().out
    assert cli.main(["suggest", path, "2", "--control"]) == 0
    assert "It is the control" in capsys.readouterr().out
    for count, trial in (("1", "0"), ("2", "77")):
        assert cli.main(["suggest", path, count, "--control", trial]) == 1
