"""Experiments that Ax saved with each format of the settings. Never regenerate them."""

from pathlib import Path

import pytest
from ax.api.client import Client

from ax_integration import best_trial, cost_trace, load_campaign, record_results
from ax_integration.storage.snapshot import Snapshot
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import run

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_version_2_keeps_added_and_disabled_parameters(quick_fits):
    client = Client.load_from_json_file(FIXTURES / "experiment-2.json")
    assert best_trial(client).trial_index == 7 and len(cost_trace(client)) == 8
    assert len(client._generation_strategy.adapter.model("y").train_targets) == 8
    assert {point["metal"] for point in run(client, 2)} == {"Fe"}


def test_version_3_keeps_the_models_options_and_knows_its_sheet():
    old, client = (Client.load_from_json_file(FIXTURES / f"experiment-{v}.json") for v in (2, 3))
    options = [trial_data_of(each).settings for each in (old, client)]
    assert [(s.robust, s.learn_warp) for s in options] == [(True, None), (False, False)]
    account = record_results(client, FIXTURES / "sheet-3.csv")
    assert (account.unchanged, account.completed, account.added) == ([0, 1, 3], [2], [])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_our_loader_finds_what_axs_does(version):
    path = FIXTURES / f"experiment-{version}.json"
    ours = load_campaign(path)
    axs = Client.load_from_json_file(path)
    for part in ("problem", "settings", "trials"):
        assert getattr(Snapshot.of(ours), part) == getattr(Snapshot.of(axs), part)
    assert cost_trace(ours).round(12).equals(cost_trace(axs).round(12))
