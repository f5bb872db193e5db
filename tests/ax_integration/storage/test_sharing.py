"""One driver at a time, and no side effects on the user's own databases."""

import contextlib
import multiprocessing
import os
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest
import sqlalchemy as sa
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db
from sqlalchemy.dialects import postgresql
from sqlalchemy.schema import CreateTable

from ax_integration import cost_trace, hooks, run_campaign
from ax_integration.storage import locks
from ax_integration.storage.access import open_store
from ax_integration.storage.rows import schema
from tests.ax_integration.loop import make_client, measure
from tests.ax_integration.storage.stores import loaded_by_ax, named, postgres_url


def drive(store, name, evaluate=measure, trials=1, **options):
    client = named(make_client(), name)
    run_campaign(client, evaluate, max_trials=trials, save_to=store, progress=False, **options)
    return client


def test_a_second_driver_is_turned_away(store, name, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.0)
    refusals = []

    def evaluate(point):
        with pytest.raises(ValueError, match="in use: another run_campaign") as refusal:
            drive(store, name, trials=3)
        refusals.append(refusal)
        if not str(store).endswith(".json"):
            drive(store, f"beside {name}")
        return measure(point)

    assert hooks.experiment_of(drive(store, name, evaluate)).trials[0].status.is_completed
    assert len(refusals) == 1
    monkeypatch.undo()
    assert len(cost_trace(drive(store, name, trials=2))) == 2


def test_a_link_leads_to_the_same_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.0)
    (tmp_path / "link.json").symlink_to(tmp_path / "a.json")
    with (
        open_store(tmp_path / "a.json").locked(None, True),
        pytest.raises(ValueError, match="in use"),
    ):
        drive(tmp_path / "link.json", "test")


class Hang:
    def __init__(self, path):
        self.path = path

    def __call__(self, point):
        self.path.with_suffix(".new").write_text(str(os.getpid()))
        self.path.with_suffix(".new").rename(self.path)
        time.sleep(300)


def test_a_killed_driver_leaves_no_lock_though_its_worker_lives_on(store, name, tmp_path):
    fork, hang = multiprocessing.get_context("fork"), Hang(tmp_path / "pid")
    driver = fork.Process(
        target=lambda: drive(store, name, hang, executor=ProcessPoolExecutor(1, fork))
    )
    driver.start()
    try:
        while not hang.path.exists():
            assert driver.is_alive()
            time.sleep(0.02)
        with pytest.raises(ValueError, match="in use"):
            drive(store, name)
        driver.kill()
        while driver.is_alive():
            time.sleep(0.02)
        assert len(cost_trace(drive(store, name))) == 1
    finally:
        driver.kill()
        if hang.path.exists():
            os.kill(int(hang.path.read_text()), signal.SIGKILL)


def drop_connection_of(name):
    query = sa.text(
        "select pg_terminate_backend(pid, 30000) from pg_locks where locktype = 'advisory' "
        "and (classid::bigint << 32 | objid::bigint) = :key"
    )
    with sa.create_engine(postgres_url(), poolclass=sa.NullPool).connect() as connection:
        assert connection.scalar(query, {"key": locks.key_of(name)})


def test_a_dropped_connection_is_made_and_locked_again(name):
    url = postgres_url()
    drive(url, name, lambda point: drop_connection_of(name) or measure(point), trials=2)
    trials = hooks.experiment_of(loaded_by_ax(url, name)).trials
    assert [trial.status.name for trial in trials.values()] == ["COMPLETED"] * 2


def test_a_driver_that_lost_its_lock_overwrites_nothing(name):
    url = postgres_url()

    def evaluate(point):
        drop_connection_of(name)
        drive(url, name, lambda _: 7.0, trials=2)
        return 1.0

    with pytest.raises(ValueError, match="Another call wrote"):
        drive(url, name, evaluate)
    assert list(hooks.experiment_of(loaded_by_ax(url, name)).lookup_data().df["mean"]) == [7, 7]


def with_database(path):
    client, template = Client(StorageConfig(url=f"sqlite:///{path}")), make_client()
    db.create_all_tables(db.get_engine())
    client.set_experiment(hooks.experiment_of(template))
    client.set_generation_strategy(hooks.strategy_of(template))
    return client


def count(path, table):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute(f"select count(*) from {table}").fetchone()[0]


@pytest.mark.usefixtures("no_ax_engine")
@pytest.mark.parametrize("file", ["own.db", "other.db", "other.json"])
def test_a_client_keeps_its_own_database(tmp_path, file):
    own, path = tmp_path / "own.db", tmp_path / file
    if file != "own.db":
        drive(path, "test", trials=2)
    client, engine = with_database(own), db.get_engine()
    evaluate = lambda point: measure(point) | {"mass": 1.0}  # noqa: E731
    run_campaign(client, evaluate, max_trials=3, save_to=path, progress=False)
    assert db.get_engine() is engine
    client.complete_trial(client.attach_trial({"x": 0.5, "metal": "Cu", "method": "lab"}), {"y": 1})
    client.configure_tracking_metrics(["heat"])
    counts = [count(own, table) for table in ("trial_v2", "arm_v2", "data_v2", "parameter_v2")]
    assert counts == [4, 4, 4, 3]
    assert cost_trace(loaded_by_ax(own, "test")).round(9).equals(cost_trace(client).round(9))
    assert len(cost_trace(loaded_by_ax(path, "test"))) == (4 if file == "own.db" else 3)


@pytest.mark.usefixtures("no_ax_engine")
def test_no_engine_is_left_in_ax(tmp_path):
    drive(tmp_path / "a.db", "test")
    assert db.SESSION_FACTORY is None


def test_the_users_own_column_types_stay():
    tables = schema("postgresql").tables
    notes = sa.Table("notes", sa.MetaData(), sa.Column("text", sa.String(5000)))
    ddl = lambda table: str(CreateTable(table).compile(dialect=postgresql.dialect()))  # noqa: E731
    assert "VARCHAR(5000)" in ddl(notes) and "VARCHAR" not in ddl(tables["generation_strategy"])
    assert "VARCHAR(4096)" in ddl(db.Base.metadata.tables["generation_strategy"])


def test_postgres_takes_long_settings_and_odd_reasons(name):
    rows = pd.DataFrame({"x": [i / 997 for i in range(998)], "metal": "Cu", "method": "lab"})
    client, results = named(make_client(candidates=rows), name), [1.0, None]

    def evaluate(point):
        if results.pop(0) is None:
            raise OSError("bad \0 bytes \udcff")
        return 1.0

    run_campaign(client, evaluate, max_trials=2, save_to=postgres_url(), progress=False)
    saved = loaded_by_ax(postgres_url(), name)
    assert "bad" in hooks.experiment_of(saved).trials[1].status_reason
    assert len(cost_trace(saved)) == 2 and len(saved.get_next_trials(1)) == 1
