"""Files of each format version. Later releases must open them; never regenerate them."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from ax.api.client import Client

from ax_integration import best_trial, cost_trace, run_campaign
from botorch_gpplus import Emulator
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.fit.record import ChainRecord
from tests.ax_integration.loop import measure
from tests.helpers import fit, moments, multi_source

FIXTURES = Path(__file__).parent / "fixtures"


def test_experiment(quick_fits):
    client = Client.load_from_json_file(FIXTURES / "experiment-1.json")
    best = best_trial(client)
    assert (best.trial_index, best.value) == pytest.approx((2, 0.0008786096621309268), abs=1e-9)
    assert len(cost_trace(client)) == 7
    assert "budget of 40" in run_campaign(client, measure, progress=False)
    assert len(cost_trace(client)) > 8


@pytest.mark.parametrize(
    "name, expected",
    [
        ("emulator", [1.9641927278, 0.3702885809, 0.5474896784, 0.6342495543]),
        ("calibration", [2.0578435238, 0.3231725958, 0.4659920643, 0.3700472649]),
    ],
)
def test_emulator(name, expected):
    emulator = Emulator.load(FIXTURES / f"{name}-1.json")
    result = emulator.predict(pd.DataFrame({"x": [0.2, 0.7], "metal": ["Cu", "鉄"]}))
    assert list(result[["mean", "std"]].to_numpy().ravel()) == pytest.approx(expected)


@pytest.mark.parametrize("version", [1, 3, "3-warped", 4])
def test_state_dict(version):
    stored = torch.load(FIXTURES / f"state-dict-{version}.pt", weights_only=True)
    model = multi_source(stored["X"], stored["Y"])
    model.load_state_dict(stored["state"])
    result = moments(model, stored["test"], observation_noise=True)
    torch.testing.assert_close(result, stored["moments"])


@pytest.mark.parametrize("name", ["responses", "calibration"])
def test_emulators_of_version_2(name):
    emulator = Emulator.load(FIXTURES / f"{name}-2.json")
    expected = json.loads((FIXTURES / "predictions-2.json").read_text())[name]
    result = emulator.predict(pd.DataFrame({"x": [0.2, 0.7], "metal": ["Cu", "鉄"]}))
    assert list(result.to_numpy().ravel()) == pytest.approx(expected)
    assert list(emulator.discounted) == ([7] if name == "responses" else [])


def test_state_dict_of_version_2():
    stored = torch.load(FIXTURES / "state-dict-2.pt", weights_only=True)
    model = multi_source(stored["X"], stored["Y"], fidelity_dim=1)
    model.load_state_dict(stored["state"])
    result = moments(model, stored["test"], observation_noise=True)
    torch.testing.assert_close(result, stored["moments"])
    assert model.response.is_warped


def test_the_numbered_record_of_version_3_gets_its_names():
    stored = torch.load(FIXTURES / "state-dict-3.pt", weights_only=True)
    model = multi_source(stored["X"], stored["Y"])
    model.load_state_dict(stored["state"])
    cold_rows, log_density, step = stored["state"]["fit_record"].tolist()
    assert model.chains == ChainRecord(cold_rows, len(stored["X"]), log_density, step)


def test_emulator_with_bounds_censored_results_and_blanks(tmp_path):
    emulator = Emulator.load(FIXTURES / "emulator-4.json")
    result = emulator.predict(pd.DataFrame({"x": [0.2, 0.7], "metal": ["Cu", "鉄"]}))
    expected = json.loads((FIXTURES / "predictions-4.json").read_text())
    assert list(result.to_numpy().ravel()) == pytest.approx(expected)
    emulator.save(tmp_path / "again.json")
    # Python would also read NaN and Infinity, which are not JSON.
    json.loads((tmp_path / "again.json").read_text(), parse_constant=pytest.fail)


def test_emulator_with_options(tmp_path):
    emulator = Emulator.load(FIXTURES / "emulator-3.json")
    result = emulator.predict(pd.DataFrame({"x": [0.2, 0.7], "metal": ["Cu", "鉄"]}))
    assert list(result[["mean", "std"]].to_numpy().ravel()) == pytest.approx(
        [2.4919017781, 0.000722811, 4.0551083186, 0.000915041]
    )
    # An older file gains the options, at the values that it was fitted with.
    for name, options in (("emulator-3", [False, False]), ("responses-2", [True, None])):
        Emulator.load(FIXTURES / f"{name}.json").save(tmp_path / "again.json")
        content = json.loads((tmp_path / "again.json").read_text())["content"]
        assert [content["robust"], content["learn_warp"]] == options


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_state_gives_way_to_a_new_one_and_to_a_fit(version):
    stored = torch.load(FIXTURES / f"state-dict-{version}.pt", weights_only=True)
    options = {"fidelity_dim": 1} if version == 2 else {}
    old, new = (multi_source(stored["X"], stored["Y"], **options) for _ in range(2))
    old.load_state_dict(stored["state"])
    again = multi_source(stored["X"], stored["Y"], **options)
    again.load_state_dict(old.state_dict())
    result = moments(again, stored["test"], observation_noise=True)
    torch.testing.assert_close(result, stored["moments"])
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):
        assert fit(again).state_dict().keys() == fit(new).state_dict().keys()
    old.load_state_dict(new.state_dict())
    torch.testing.assert_close(moments(old, stored["test"]), moments(new, stored["test"]))
