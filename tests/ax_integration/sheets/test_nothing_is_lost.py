"""What someone has typed is recorded as it stands or refused, and is never written over."""

import errno
import math
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning
from ax.storage.sqa_store import db

from ax_integration import (
    attach_results,
    hooks,
    load_campaign,
    record_results,
    save_campaign,
    suggest_batch,
)
from ax_integration.sheets import extras, suggest
from ax_integration.storage import rows as stored_rows
from ax_integration.strategy import trial_data_of
from botorch_gpplus import limits
from botorch_gpplus.tables import TableWarning
from tests.ax_integration.loop import SINGLE, X, make_client

pytestmark = pytest.mark.usefixtures("quick_fits")
FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simple(parameter=X, **options):
    client = make_client([parameter], **SINGLE | options)
    client.configure_tracking_metrics(["haze"])
    return client


def records(client):
    return trial_data_of(load_campaign(client) if isinstance(client, str) else client).records


def readings(client, metric="y"):
    return [record.measurements.get(metric, [None])[0] for record in records(client)]


def rows(*cells, **columns):
    return pd.DataFrame(cells, columns=["trial_index", "x", "y"]).assign(**columns)


def note_a_cell(book):
    book.active["B2"].comment = openpyxl.comments.Comment("It smelt burnt.", "")


def change_a_setting(book):
    book.active["B2"] = 0.5


def hide_a_tab(book):
    book.create_sheet("raw").sheet_state = "hidden"


@pytest.mark.parametrize("edit", [note_a_cell, change_a_setting, hide_a_tab])
def test_only_an_untouched_workbook_is_replaced(edit):
    save_campaign(simple(), "c.json")
    for count in (1, 1, 0):
        suggest_batch("c.json", count, path="a.xlsx")
    edit(book := openpyxl.load_workbook("a.xlsx"))
    book.save("a.xlsx")
    edited = Path("a.xlsx").read_bytes()
    for count in (1, 0):
        with pytest.raises(FileExistsError, match="another name"):
            suggest_batch("c.json", count, path="a.xlsx")
    assert Path("a.xlsx").read_bytes() == edited and len(records("c.json")) == 2


def test_a_recorded_sheet_and_another_campaigns_are_not_replaced():
    client = simple()
    suggest_batch(client, 2, path="a.csv").assign(y=[1, 2]).to_csv("a.csv", index=False)
    record_results(client, "a.csv")
    suggest_batch(simple(), 2, path="b.csv")
    for path in ("a.csv", "b.csv"):
        with pytest.raises(FileExistsError):
            suggest_batch(client, 1, path=path)
    assert len(records(client)) == 2


def test_a_file_that_is_saved_while_the_batch_is_planned_stays(monkeypatch):
    def start_batch(*arguments, start=suggest.start_batch):
        Path("a.csv").write_text("typed")
        return start(*arguments)

    monkeypatch.setattr(suggest, "start_batch", start_batch)
    save_campaign(simple(), "c.json")
    with pytest.raises(FileExistsError):
        suggest_batch("c.json", 1, path="a.csv")
    assert Path("a.csv").read_text() == "typed" and records("c.json") == []


@pytest.mark.parametrize("failing_write", [0, 1])
def test_a_sheet_and_its_trials_are_stored_together(monkeypatch, failing_write):
    def fsync(descriptor):
        writes.append(descriptor)
        if len(writes) > failing_write:
            raise OSError(errno.ENOSPC, "No space left on device")

    save_campaign(simple(), "c.json")
    suggest_batch("c.json", 1, path="a.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    writes = []
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space") as caught:
        suggest_batch("c.json", 2, path="a.csv")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert not hasattr(caught.value, "__notes__")


def test_a_correction_is_not_announced_unless_it_is_stored(monkeypatch, recwarn):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    save_campaign(simple(), "c.json")
    record_results("c.json", rows([None, 0.5, 1]))
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        record_results("c.json", rows([0, 0.5, 2]))
    assert readings("c.json") == [1] and "Corrected" not in str([w.message for w in recwarn])


@pytest.fixture
def with_database(tmp_path, monkeypatch):
    """A client with a database of its own, and a function that loads it from there."""
    monkeypatch.setattr(db, "SESSION_FACTORY", None)  # Ax's one engine stays with its first URL
    config = StorageConfig(url=f"sqlite:///{tmp_path}/own.db")
    db.init_engine_and_session_factory(config.url)
    db.create_all_tables(db.get_engine())
    plain = simple()
    client = Client(config)
    client.set_experiment(hooks.experiment_of(plain))
    client.set_generation_strategy(hooks.strategy_of(plain))
    return client, lambda: Client.load_from_database("test", config)


def test_a_table_is_attached_once_after_a_failed_write(with_database, monkeypatch):
    def write_trials(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    client, load = with_database
    attach_results(client, rows([None, 0.1, 1]))
    table = rows([None, 0.1, 2], [None, 0.2, 3])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(stored_rows, "write_trials", write_trials)
        attach_results(client, table)
    assert readings(client) == [1] and list(hooks.experiment_of(client).arms_by_name) == ["0_0"]
    assert attach_results(client, table) == [1, 2]
    assert readings(load()) == [1, 2, 3]


def test_a_clients_own_database_keeps_codes_files_and_tracking_metrics(with_database):
    client, load = with_database
    client.get_next_trials(1)
    first = suggest_batch(client, 0)
    second = suggest_batch(load(), 1, path="a.csv")
    suggest_batch(load(), 0, path="a.csv")
    record_results(load(), first.assign(haze=2e-12))
    record_results(load(), second.assign(y=1))
    assert (readings(load(), "haze"), readings(load())) == ([2e-12, None], [None, 1])


def test_a_twins_sheet_is_refused_however_its_trials_were_started():
    def by_ax(client):
        client.get_next_trials(2)
        return suggest_batch(client, 0)

    for start in (lambda client: suggest_batch(client, 2), by_ax):
        client = simple()
        own = start(client).assign(y=[1, 2])
        twins = start(simple()).assign(y=[3, 4])
        assert own.x.equals(twins.x)
        with pytest.raises(ValueError, match="another campaign's sheet"):
            record_results(client, twins)
        assert record_results(client, own).completed == [0, 1]


def test_a_sheet_of_format_3_outlasts_a_new_one_and_a_changed_setting():
    Path("c.json").write_bytes((FIXTURES / "experiment-3.json").read_bytes())
    old = pd.read_csv(FIXTURES / "sheet-3.csv")
    again = suggest_batch("c.json", 0, path="late.csv").assign(y=0.5, x=0.25)
    assert record_results("c.json", again).adjusted == [2]
    old.loc[2, "x"] = 0.25
    assert record_results("c.json", old).unchanged == [0, 1, 2, 3]
    assert record_results("c.json", again).unchanged == [2]


def test_a_sheet_of_format_4():
    Path("c.json").write_bytes((FIXTURES / "lab-4.json").read_bytes())
    Path("blank.csv").write_bytes((FIXTURES / "sheet-4-blank.csv").read_bytes())
    assert list(suggest_batch("c.json", 0, path="blank.csv").trial_index) == [2]
    account = record_results("c.json", FIXTURES / "sheet-4.csv")
    assert (account.unchanged, account.completed, account.added) == ([0, 1, 3], [2], [])
    assert readings("c.json") == [4.5e-11, None, 0.5, 2.5]


@pytest.mark.parametrize("location", ["c.json", "c.db"])
def test_without_any_index_a_new_value_is_a_replicate(location):
    save_campaign(simple(), location)
    assert record_results(location, rows([None, 0.3, 5])).added == [0]
    assert repr(record_results(location, rows([None, 0.3, 6]))) == "Added as extra runs: trial 1."
    account = record_results(location, rows([None, 0.3, 6], [None, 0.3, 6], [None, 0.3, "failed"]))
    assert (account.unchanged, account.added) == ([1], [2, 3])
    assert record_results(location, rows([None, 0.3, "fail"])).unchanged == [3]
    assert record_results(location, rows([None, 0.4, 5])).added == [4]
    assert record_results(location, rows([None, 0.3, 5], haze=2)).completed == [0]
    with pytest.warns(AxOptimizationWarning, match="trial 1: y from 6 to 6.5"):
        assert record_results(location, rows([1, 0.3, 6.5], [None, 0.3, 7])).added == [5]
    assert readings(location) == [5, 6.5, 6, None, 5, 7]


def test_an_extra_run_is_corrected_only_from_its_own_sheet():
    client = simple()
    week = suggest_batch(client, 2).assign(y=[1, None])
    record_results(client, pd.concat([week, rows([None, 0.3, 5])]))
    late = suggest_batch(client, 0).assign(y=2)
    assert record_results(client, pd.concat([late, rows([None, 0.3, 6])])).added == [3]
    with pytest.warns(AxOptimizationWarning, match="trial 2: y from 5 to 4"):
        record_results(client, pd.concat([week, rows([None, 0.3, 4])]))
    assert readings(client) == [1, 2, 4, 6]


@pytest.mark.parametrize("new", [[7, 8], ["failed", "<8"]])
def test_new_runs_typed_over_an_old_sheet_erase_nothing(new):
    save_campaign(simple(), "c.json")
    old = suggest_batch("c.json", 2).assign(x=[0.1, 0.2], y=[1, 2])
    record_results("c.json", old)
    copy = old.assign(x=[0.7, 0.8], y=new)
    with pytest.raises(ValueError, match="copy of an old sheet"):
        record_results("c.json", copy)
    assert record_results("c.json", copy.assign(trial_index=None)).added == [2, 3]
    assert readings("c.json")[:2] == [1, 2]


@pytest.mark.filterwarnings("ignore:Corrected trial")
def test_settings_and_results_are_corrected_in_turn_or_in_one_row():
    client = simple()
    sheet = suggest_batch(client, 2).assign(x=[0.1, 0.2], y=[1, 2])
    record_results(client, sheet)
    assert record_results(client, sheet.assign(x=[0.3, 0.4])).corrected == [0, 1]
    assert record_results(client, sheet.assign(x=[0.3, 0.4], y=[3, 4])).corrected == [0, 1]
    assert record_results(client, sheet.assign(x=[0.3, 0.5], y=[3, 5])).corrected == [1]
    assert readings(client) == [3, 5]


def test_an_extra_run_that_was_given_the_next_index_is_told_to_leave_it_blank():
    with pytest.raises(ValueError, match=r"names no trial.*Leave the index blank"):
        record_results(simple(), rows([0, 0.3, 5]))


@pytest.mark.parametrize("location", ["c.json", "c.db"])
def test_old_runs_that_failed_are_attached_as_failed(location):
    save_campaign(simple(), location)
    Path("old.csv").write_text("x;y\n0,1;Failed\n0,2;2,5\n0,3;fail\n0,4;<1\n")
    assert attach_results(location, "old.csv") == [0, 1, 2, 3]
    trials = hooks.experiment_of(load_campaign(location)).trials.values()
    assert [trial.status.is_failed for trial in trials] == [True, False, True, False]
    assert readings(location) == [None, 2.5, None, 1]
    with pytest.raises(ValueError, match="trial 0, failed"):
        suggest_batch(location, 2, control=0)


@pytest.mark.filterwarnings("ignore:.*count as attached before")
def test_of_a_table_that_has_grown_only_the_new_rows_are_attached():
    save_campaign(simple(), "c.json")
    old = pd.DataFrame({"x": [0.1, 0.2, 0.3, 0.4, 0.5], "y": [1.5, 2, "failed", "<1", 68]})
    attach_results("c.json", old)
    with pytest.warns(AxOptimizationWarning, match="attached before, and are left out"):
        assert attach_results("c.json", old[::-1]) == []
    grown = pd.concat([old, old[:1], pd.DataFrame({"x": [0.2, 0.9], "y": [2.5, 7]})])
    assert attach_results("c.json", grown) == [5, 6, 7]
    mended = grown.assign(y=[6.8 if y == 68 else y for y in grown.y])
    with pytest.raises(ValueError, match="row 4 has other results than trial 4"):
        attach_results("c.json", mended)
    assert readings("c.json") == [1.5, 2, None, 1, 68, 1.5, 2.5, 7]


@pytest.mark.filterwarnings("ignore:.*attached as repeats")
@pytest.mark.parametrize("first, second", [([1, 2, 3, 4], [1, 2, 4, 5]), (["<1"] * 4, ["<1", 2])])
def test_repeats_that_partly_read_the_same_are_all_attached(first, second):
    client = simple()
    for results in (first, [*first[: 4 - len(second)], *second]):
        attach_results(client, pd.DataFrame({"x": [0.1, 0.2, 0.3, 0.4], "y": results}))
    assert len(records(client)) == 8


def test_only_another_campaigns_sheet_can_be_attached():
    client = simple()
    sheet = suggest_batch(client, 2).assign(y=[1, 2])
    with pytest.raises(ValueError, match="Give this sheet to record_results"):
        attach_results(client, sheet)
    assert len(records(client)) == 2 and attach_results(simple(), sheet) == [0, 1]


def test_a_failed_row_may_have_a_remark_and_dashes():
    client = simple()
    sheet = suggest_batch(client, 3).assign(y=["FAILED (leak)", "failed", 4], haze=["-", "n/a", 1])
    for y, haze in (("failed, then 3.5", 1), (4, "-")):
        with pytest.raises(ValueError, match="should hold numbers"):
            record_results(client, sheet[2:].assign(y=y, haze=haze))
    sheet.to_csv("a.csv", index=False)
    account = record_results(client, "a.csv")
    assert (account.failed, account.completed) == ([0, 1], [2])


def test_a_percent_sign_is_read_if_the_bounds_are_percentages():
    client = simple(outcome_bounds={"y": (0, 100)})
    suggest_batch(client, 3).assign(y=["83%", "0,5 %", "<2%"]).to_csv("a.csv", index=False)
    record_results(client, "a.csv")
    assert readings(client) == [83, 0.5, 2]


@pytest.mark.filterwarnings("ignore:Corrected trial")
@pytest.mark.parametrize("location", ["c.json", "c.db"])
def test_a_cancelled_row_costs_nothing_and_may_still_be_run(location):
    save_campaign(simple(), location)
    sheet = suggest_batch(location, 3)
    account = record_results(location, sheet.assign(y=[1, "Skipped", "pending"]))
    assert (account.cancelled, account.running) == ([1], [2])
    assert [record.cost for record in records(location)] == [1, 0, 1]
    assert not record_results(location, sheet.assign(y=["cancelled", "skipped", None])).cancelled
    record_results(location, sheet.assign(y=[1, 2, 3]))
    assert [(r.cost, r.is_training_data) for r in records(location)] == [(1, True)] * 3


def test_rows_that_are_attached_again_are_named():
    client = simple()
    attach_results(client, pd.DataFrame({"x": [0.1, 0.2], "y": [1, 2]}))
    with pytest.warns(AxOptimizationWarning, match=r"Rows \[0\] have the same settings and"):
        attach_results(client, pd.DataFrame({"x": [0.1, 0.2, 0.3], "y": [1, 2.5, 2]}))


def test_a_tracking_metric_alone_is_kept_and_the_trial_goes_on():
    save_campaign(simple(), "c.json")
    sheet = suggest_batch("c.json", 2)
    account = record_results("c.json", sheet[["trial_index"]].assign(haze=[3, "tbd"]))
    assert (account.tracked, sorted(account.running), account.completed) == ([0], [0, 1], [])
    assert list(suggest_batch("c.json", 0).trial_index) == [0, 1]
    assert record_results("c.json", sheet.assign(y=[1, 2])).completed == [0, 1]
    record_results("c.json", sheet.assign(haze=[None, "failed"]))
    assert record_results("c.json", rows([None, 0.3, None], haze=8)).running == [2]
    assert record_results("c.json", rows([None, 0.3, 9], haze=8)).completed == [2]
    assert readings("c.json") == [1, 2, 9] and readings("c.json", "haze") == [3, None, 8]


def test_a_failure_erases_only_its_own_metric():
    client = simple(limits=["creep <= 1"])
    sheet = suggest_batch(client, 1)
    record_results(client, sheet.assign(y=3, creep=0.5))
    with pytest.warns(AxOptimizationWarning, match="creep from 0.5 to failed"):
        record_results(client, sheet.assign(creep="failed"))
    assert (readings(client), readings(client, "creep")) == ([3], [None])


@pytest.mark.parametrize(
    "old, new", [(7e11, 7e11 + 1), (2.5, 2.5 + 1e-11), (3e-13, 4e-13), (0, 1e-12)]
)
def test_any_correction_of_a_result_counts(old, new):
    client = simple()
    sheet = suggest_batch(client, 1)
    record_results(client, sheet.assign(y=old))
    assert record_results(client, sheet.assign(y=float(f"{old:.15g}"))).unchanged == [0]
    with pytest.warns(AxOptimizationWarning) as caught:
        record_results(client, sheet.assign(y=new))
    assert readings(client) == [new] and f"to {new:.15g}." in str(caught[-1].message)


def test_a_small_change_of_a_large_setting_counts_but_a_rounded_one_does_not():
    client = simple(RangeParameterConfig("x", (0, 4e9), "float"))
    for value in (2e9, 2e9 + 7, 1 / 3):
        suggest_batch(client, 1, fixed={"x": value})
    account = record_results(client, rows([0, 2e9 + 7, 1], [1, 2e9, 2], [2, 0.33333333, 3]))
    assert account.adjusted == [0, 1]
    assert [r.parameters["x"] for r in records(client)] == [
        2e9 + 7,
        2e9,
        pytest.approx(1 / 3, 1e-11),
    ]


def test_a_renamed_setting_is_read_or_refused():
    client = simple()
    sheet = suggest_batch(client, 1).assign(x=0.25, y=1)
    with pytest.raises(ValueError, match="'actual x'"):
        record_results(client, sheet.rename(columns={"x": "actual x"}))
    account = record_results(client, sheet.rename(columns={"x": "x [mol/l]", "y": "Y /%"}))
    assert account.adjusted == [0] and records(client)[0].parameters == {"x": 0.25}


def test_a_setting_under_a_header_of_the_users_own_is_not_dropped():
    client = simple()
    sheet = suggest_batch(client, 2).assign(y=[1, 2]).drop(columns="x")
    with pytest.raises(ValueError, match="'Share' could hold its settings"):
        record_results(client, sheet.assign(Share=[0.25, 0.5]))
    assert len(record_results(client, sheet.assign(remark="dry", minutes=40)).completed) == 2


def test_what_is_not_recorded_is_named():
    client = simple()
    sheet = suggest_batch(client, 2)
    assert record_results(client, sheet).notes == []
    sheet.loc[1, "x"] = 0.25
    assert "other settings but no result for trial 1." in repr(record_results(client, sheet))
    beside = sheet.assign(**{"x used": 0.1, "y (MPa)": 81, "remark": "dry"})
    assert "columns ['x used', 'y (MPa)'] are not read" in repr(record_results(client, beside))
    renamed = sheet.assign(y=1, haze=4).rename(columns={"haze": "Trübung"})
    assert "lacks ['haze'], and its columns ['Trübung']" in repr(record_results(client, renamed))


def test_tabs_and_rows_that_are_not_run_yet():
    client = simple()
    sheet = suggest_batch(client, 2)
    with pd.ExcelWriter("a.xlsx") as book:
        sheet.assign(y=[1, "Pending"]).to_excel(book, sheet_name="first", index=False)
        rows([None, 0.2, "tbd"], [None, 0.9, 7], [None, "?", None]).to_excel(book, sheet_name="old")
    with pytest.raises(ValueError, match="'first', 'old'"):
        attach_results(client, "a.xlsx")
    account = record_results(client, "a.xlsx", sheet="first")
    assert (account.completed, account.running) == ([0], [1])
    with pytest.warns(TableWarning, match="2"):
        assert attach_results(client, "a.xlsx", sheet="old") == [2]
    for word in ("n.d.", "trace"):
        with pytest.raises(ValueError, match=word):
            record_results(client, sheet.assign(y=[1, word]))
    assert readings(client) == [1, None, 7]


@pytest.mark.parametrize("call", [attach_results, record_results])
def test_our_own_points_do_not_settle_a_typed_mark(call):
    client = simple()
    suggest_batch(client, 2).assign(y=["2,450", "2,375"]).to_csv("a.csv", sep=";", index=False)
    with pytest.raises(ValueError, match="2,450"):
        call(client, "a.csv")


def test_too_much_is_refused_before_any_work(monkeypatch):
    client = simple()
    many = rows(*[[None, 0.5, 1]] * (limits.MAX_ROWS + 1))
    for call in (attach_results, record_results):
        with pytest.raises(ValueError, match="limit is 100,000"):
            call(client, many)
    with pytest.raises(ValueError, match="limit is 2,000"):
        suggest_batch("not even opened.json", 2001)
    attach_results(client, many[:3])
    monkeypatch.setitem(limits._REASONS, "rows", (4, ""))
    for call, more in [(attach_results, many[:2]), (record_results, many[:2]), (suggest_batch, 2)]:
        with pytest.raises(ValueError, match="the campaign has 5 rows"):
            call(client, more)
    assert len(records(client)) == 3


def test_no_row_is_compared_with_every_trial(monkeypatch):
    def attach_trial(experiment, *arguments, own=Experiment._attach_trial, **options):
        compared.extend(experiment.trials)
        return own(experiment, *arguments, **options)

    def changed_settings(entry, record, own=extras.changed_settings):
        compared.append(record.trial_index)
        return own(entry, record)

    compared = []
    monkeypatch.setattr(Experiment, "_attach_trial", attach_trial)
    monkeypatch.setattr(extras, "changed_settings", changed_settings)
    client = simple()
    table = pd.DataFrame({"trial_index": math.nan, "x": np.linspace(0, 1, 200), "y": 1.0})
    assert attach_results(client, table) == list(range(200))
    assert record_results(client, table).added == list(range(200, 400))
    assert len(record_results(client, table[::-1]).unchanged) == 200
    assert len(compared) == 200
    assert client.attach_trial({"x": 0.5}) == 400
    assert len(hooks.experiment_of(client).completed_trials) == 400
