"""Whatever a lab does, in any order, the store holds exactly the results that were accepted."""

import contextlib
import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from ax.api.client import Client
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from sqlalchemy import Engine, event
from sqlalchemy.exc import OperationalError

from ax_integration import (
    edit_parameter,
    hooks,
    load_campaign,
    record_results,
    save_campaign,
    suggest_batch,
)
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import SINGLE, X, make_client
from tests.ax_integration.storage.stores import full_disk, moved_to, named, postgres_url, readings

pytestmark = pytest.mark.filterwarnings(
    "ignore::ax.exceptions.core.AxOptimizationWarning", "ignore::RuntimeWarning"
)
# Any two of these differ within their first 14 digits, or a correction would not count as one.
NUMBERS = [0.0, 81.0, 4.5e-11, 4.6e-11, -1 / 3, 0.1 + 0.2, 1e9 + 2, 1e9 + 3]
VALUES = st.sampled_from([*NUMBERS, "<81", "≥81", "<4.5e-11", "> 0"])
ROWS = st.integers(0, 99)
SETTINGS = {"initial": 99, "outcome_bounds": {"y": (0, None)}}


@contextlib.contextmanager
def failing_server():
    """It fails late in a save, when the trial's own row is written."""

    def fail(connection, cursor, statement, *_):
        if statement.startswith("INSERT INTO data_v2"):
            raise OperationalError(statement, None, OSError("No space left on device"))

    event.listen(Engine, "before_cursor_execute", fail)
    try:
        yield
    finally:
        event.remove(Engine, "before_cursor_execute", fail)


def as_typed(client, metric):
    typed = {r.trial_index: r.typed.get(metric) for r in trial_data_of(client).records}
    return {i: typed[i].text if typed[i] else v for i, v in readings(client, metric).items()}


class Lab(RuleBasedStateMachine):
    """Works through a location. `client` is a colleague's, who saves by hand and may be behind."""

    def __init__(self, location):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.location = location if "://" in location else Path(self.folder.name, location)
        self.name = uuid.uuid4().hex
        self.client = named(make_client([X], **SINGLE | SETTINGS), self.name)
        self.client.configure_tracking_metrics(["stable"])
        self.verdicts = {}
        self.is_behind = False
        self.rows = []
        self.accepted = {}
        self.trials = 0
        self.upper = 1

    def teardown(self):
        self.folder.cleanup()

    @property
    def campaign(self):
        return self.location

    def set_up(self):
        save_campaign(self.client, self.location)

    def failing(self):
        return full_disk(100) if isinstance(self.location, Path) else failing_server()

    def typed(self, row, value):
        return self.rows[row % len(self.rows)].assign(y=value)

    def record(self, table):
        self.is_behind = True
        return record_results(self.campaign, table, name=self.name, revert=True)

    def accept(self, table):
        self.accepted |= dict(zip(table.trial_index, table.y, strict=True))

    @initialize()
    def start(self):
        self.set_up()
        self.suggest(2)

    @precondition(lambda self: self.trials < 8)
    @rule(count=st.integers(1, 2), control=st.booleans())
    def suggest(self, count, control=False):
        sheet = suggest_batch(self.campaign, count, control=control and count > 1, name=self.name)
        assert list(sheet.trial_index) == list(range(self.trials, self.trials + count))
        self.rows += [sheet[row : row + 1] for row in range(count)]
        self.trials += count
        self.is_behind = True

    @rule(row=ROWS, value=VALUES, in_a_file=st.booleans(), twice=st.booleans())
    def type_or_correct(self, row, value, in_a_file, twice):
        table = self.typed(row, value)
        table.to_csv(path := Path(self.folder.name, "week.csv"), index=False)
        self.record(path if in_a_file else table)
        self.accept(table)
        if twice:
            assert self.record(table).unchanged == list(table.trial_index)

    @rule(row=ROWS, verdict=st.sampled_from(["pass", "no"]))
    def give_a_verdict(self, row, verdict):
        table = self.typed(row, None).assign(stable=verdict)
        self.record(table)
        assert self.record(table).unchanged == list(table.trial_index)
        self.verdicts[table.trial_index.item()] = verdict

    @rule(value=VALUES)
    def add_a_run(self, value):
        table = pd.DataFrame({"trial_index": [None], "x": self.trials / 99, "y": value})
        assert self.record(table).added == [self.trials]
        self.accepted[self.trials] = value
        self.trials += 1

    @rule(upper=st.sampled_from([0.75, 1, 2]))
    def edit(self, upper):
        edit_parameter(self.campaign, "x", bounds=(0, upper), name=self.name)
        self.upper = upper
        self.is_behind = True

    @rule(row=ROWS, value=VALUES, retry=st.booleans())
    def fail_a_write(self, row, value, retry):
        table = self.typed(row, value)
        if self.accepted.get(table.trial_index.item()) == value:
            return
        with pytest.raises(OSError), self.failing():
            self.record(table)
        self.the_store_has_what_was_accepted()
        if retry or self.campaign is self.client:  # which has the result, and will store it
            self.record(table)
            self.accept(table)

    @rule(row=ROWS, first=VALUES, second=VALUES)
    def record_from_two_places(self, row, first, second):
        tables = [self.typed(row, first), self.typed(row + 1, second)]
        self.record_both(tables)
        self.accept(pd.concat(tables))

    def record_both(self, tables):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(self.record, tables))

    @rule()
    def reload(self):
        self.client = load_campaign(self.location, name=self.name)
        self.is_behind = False

    @precondition(lambda self: self.campaign is not self.client)
    @rule(row=ROWS, value=VALUES, is_fresh=st.booleans())
    def record_and_save_by_hand(self, row, value, is_fresh):
        table = self.typed(row, value)
        if is_fresh or table.trial_index.item() not in hooks.experiment_of(self.client).trials:
            self.reload()
        record_results(self.client, table, revert=True)
        try:
            save_campaign(self.client, self.location)
        except ValueError as refusal:
            assert self.is_behind and "has not seen" in str(refusal)
            self.reload()
        else:
            self.accept(table)
            self.is_behind = False

    @invariant()
    def the_store_has_what_was_accepted(self):
        stored = load_campaign(self.location, name=self.name)
        experiment = hooks.experiment_of(stored)
        assert as_typed(stored, "y") == self.accepted
        assert as_typed(stored, "stable") == self.verdicts
        assert {i: t.status.name for i, t in experiment.trials.items()} == {
            index: "COMPLETED" if index in self.accepted else "RUNNING"
            for index in range(self.trials)
        }
        assert experiment.search_space["x"].upper == self.upper


class LabWithItsOwnDatabase(Lab):
    """Works through a client with a `StorageConfig`."""

    def __init__(self, config):
        super().__init__(config.url)
        self.config = config

    @property
    def campaign(self):
        return self.client

    def set_up(self):
        self.client = moved_to(self.config, self.client)

    def failing(self):
        return full_disk(100)

    def record_both(self, tables):
        clients = [Client.load_from_database(self.name, self.config) for _ in tables]
        for client, table in zip(clients, tables, strict=True):
            record_results(client, table, revert=True)
        self.reload()

    @rule()
    def reload(self):
        self.client = Client.load_from_database(self.name, self.config)


@pytest.mark.parametrize("kind", ["a.json", "a.db", "postgres", "own"])
@pytest.mark.parametrize("examples, steps", [(2, 8), pytest.param(8, 20, marks=pytest.mark.slow)])
def test_no_accepted_result_ever_differs(kind, examples, steps, own, quick_fits):
    location = postgres_url() if kind == "postgres" else kind
    options = settings(
        max_examples=examples,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=["generate"],
    )

    @seed(0)
    def lab():
        return LabWithItsOwnDatabase(own) if kind == "own" else Lab(location)

    run_state_machine_as_test(lab, settings=options)
