"""An older copy of a sheet undoes no later correction."""

import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ax_integration import hooks, record_results, save_campaign, write_overview
from tests.ax_integration.loop import SINGLE, X, make_client
from tests.ax_integration.sheets.test_nothing_is_lost import records

pytestmark = pytest.mark.filterwarnings("ignore::ax.exceptions.core.AxOptimizationWarning")
BLANK = math.nan


def running(count=1):
    client = make_client([X], limits=["w <= 9"], **SINGLE)
    client.configure_tracking_metrics(["haze"])
    for i in range(count):
        client.attach_trial({"x": 0.5 + i / 8})
    return client


def sheet(**cells):
    return pd.DataFrame([{"trial_index": 0, "x": 0.5, "y": 1.0, "w": 2.0, "e": BLANK} | cells])


def hand_in(client, table, **options):
    return record_results(client, table, sem={"y": "e"}, **options)


def state(client):
    return repr(
        [(r.parameters, r.state, sorted(r.reported.items()), r.typed) for r in records(client)]
    )


@pytest.mark.parametrize(
    "old, new",
    [
        ({"y": 10.0}, {}),
        ({}, {"x": 0.6}),
        ({"x": 0.7, "y": 3.0}, {"x": 0.6}),
        ({"y": "<1"}, {}),
        ({}, {"y": "<1"}),
        ({"y": "failed"}, {}),
        ({}, {"y": "failed"}),
        ({"y": "failed", "w": "failed"}, {"w": BLANK}),
        ({"haze": "failed"}, {"haze": 4.0}),
        ({"e": 0.5}, {"e": 0.05}),
    ],
)
def test_a_corrected_cell_stays_corrected_unless_it_is_reverted(old, new, tmp_path):
    save_campaign(running(), path := str(tmp_path / "c.json"))
    hand_in(path, sheet(**old))
    hand_in(path, sheet(**new))
    corrected = state(path)
    account = hand_in(path, sheet(**old))
    assert state(path) == corrected
    assert (account.superseded, account.corrected) == ([0], [])
    assert hand_in(path, sheet(**old), revert=True).corrected == [0]
    assert hand_in(path, sheet(**old)).superseded == []
    assert hand_in(path, sheet(**new)).superseded == [0]


def test_what_is_new_on_an_older_copy_is_recorded():
    client = running(2)
    hand_in(client, sheet(y=10.0, w=BLANK))
    hand_in(client, sheet(x=0.6, w=BLANK))
    account = hand_in(client, pd.concat([sheet(y=10.0), sheet(trial_index=1, x=0.625, y=7.0)]))
    assert "trial 0: x = 0.5, y = 10, which" in repr(account)
    first, second = records(client)
    assert first.parameters == {"x": 0.6} and second.reported["y"][0] == 7
    assert {name: mean for name, (mean, _) in first.reported.items()} == {"y": 1, "w": 2}


def test_a_copy_from_before_a_failure_does_not_complete_the_trial():
    client = running()
    for y in (BLANK, "failed", BLANK):
        hand_in(client, sheet(y=y))
    assert hooks.experiment_of(client).trials[0].status.is_failed


def test_a_correction_through_ax_is_kept_too():
    client = running()
    hand_in(client, sheet(y=10.0))
    client.attach_data(0, {"y": 1.0})
    assert hand_in(client, sheet(y=10.0)).superseded == [0]
    assert records(client)[0].reported["y"][0] == 1


def test_an_older_copy_of_an_extra_run_is_no_replicate():
    client = running(0)
    old = sheet(trial_index=BLANK, y=10.0)
    hand_in(client, old)
    hand_in(client, sheet())
    hand_in(client, sheet(x=0.6))
    assert hand_in(client, old).superseded == [0] and len(records(client)) == 1
    assert hand_in(client, sheet(trial_index=BLANK, y=11.0)).added == [1]


CELL = st.sampled_from([1.0, 2.0, "<2", "failed", BLANK])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from([0.5, 0.6]), CELL, CELL), min_size=2, max_size=4))
def test_no_sheet_changes_anything_the_second_time(versions):
    client = running()
    sheets = [sheet(x=x, y=y, w=w) for x, y, w in versions]
    for table in sheets:
        hand_in(client, table)
    latest = state(client)
    for table in sheets:
        hand_in(client, table)
        assert state(client) == latest


def test_a_page_takes_the_place_of_no_campaign(tmp_path):
    save_campaign(running(), path := tmp_path / "c.json")
    with pytest.raises(FileExistsError, match="no page"):
        write_overview(path, path)
