"""Saving, loading and changing a campaign at a location."""

import multiprocessing
import os
import random
import shutil
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
from ax.api.client import Client
from ax.core.arm import Arm
from ax.service.ax_client import AxClient, ObjectiveProperties
from sqlalchemy import make_url

import ax_integration as axi
from ax_integration import gpplus_strategy, hooks, load_campaign, run_campaign, save_campaign
from ax_integration.storage import locks
from ax_integration.storage.access import changing, identity_of, open_store
from ax_integration.storage.snapshot import Snapshot
from tests.ax_integration.loop import COSTS, SINGLE, X, make_client, measure, tell
from tests.ax_integration.storage.stores import (
    add_result,
    full_disk,
    loaded_by_ax,
    named,
    postgres_url,
    readings,
)

DESIGN = {"x": 0.25, "metal": "Fe", "method": "lab"}
FILES = pytest.mark.parametrize("file", ["a.json", "a.db"])
FORK = multiprocessing.get_context("fork")


def saved(store, name="test", results=(1.0,)):
    client = named(make_client(), name)
    for y in results:
        tell(client, DESIGN, y=y)
    save_campaign(client, store)
    return client


def stored(store, name=None):
    return list(readings(load_campaign(store, name=name)).values())


def identity(client):
    return identity_of(hooks.experiment_of(client))


def test_every_bit_of_a_result_comes_back(store, name):
    draw = random.Random(0)
    values = [draw.uniform(-1, 1) * 10.0 ** draw.randint(-300, 300) for _ in range(8)]
    values += [5e-324, 0.1 + 0.2, 1.2345678901234567e-4, 123456789.12345679]
    client = saved(store, name, [(y, abs(y) / 3) for y in values])
    for loaded in (load_campaign(store, name=name), loaded_by_ax(store, name)):
        assert list(readings(loaded).values()) == values
        assert readings(loaded, column="sem") == readings(client, column="sem")


def test_a_large_campaign_is_decoded_in_parts(store, name, monkeypatch):
    monkeypatch.setattr("ax_integration.storage.store.TRIALS_AT_ONCE", 2)
    monkeypatch.setattr("ax_integration.storage.rows.TRIALS_AT_ONCE", 2)
    client = saved(store, name, range(5))
    loaded = load_campaign(store, name=name)
    assert Snapshot.of(loaded).trials == Snapshot.of(client).trials
    assert axi.cost_trace(loaded).equals(axi.cost_trace(client))
    assert loaded.attach_trial(DESIGN) == 5


def test_a_curve_and_a_running_trials_data_come_back(store, name):
    saved(store, name, [])
    with changing(store, name) as client:
        index = client.attach_trial(DESIGN)
    for step in (1, 2):  # neither changes the trial's status
        with changing(store, name) as client:
            client.attach_data(index, {"y": step / 7}, progression=step)
    table = hooks.experiment_of(load_campaign(store, name=name)).lookup_data().full_df
    assert table[["step", "mean"]].values.tolist() == [[1, 1 / 7], [2, 2 / 7]]


def test_the_set_up_script_run_again_wipes_nothing(store, name):
    saved(store, name)
    with pytest.raises(ValueError, match="holds another campaign"):
        saved(store, name, [1.0, 2.0])
    assert stored(store, name) == [1.0]


def give_a_budget(client):
    client.set_generation_strategy(gpplus_strategy("method", "lab", COSTS, budget=9))


CHANGES = [
    (lambda c: tell(c, DESIGN, y=3.0), "trial 1"),
    (lambda c: axi.edit_parameter(c, "x", bounds=(0, 2)), "parameter 'x'"),
    (give_a_budget, "the strategy's budget"),
]


@pytest.mark.parametrize(
    "change, named_as",
    [
        (lambda c: c.attach_data(0, {"y": 1 + 1e-12}), "'y' of trial 0"),
        *(pytest.param(*change, marks=pytest.mark.slow) for change in CHANGES),
    ],
)
def test_a_save_refuses_changes_that_the_client_has_not_seen(store, name, change, named_as):
    first = saved(store, name)
    second = load_campaign(store, name=name)
    change(second)
    save_campaign(second, store)
    revision = open_store(store).revision(name)
    with pytest.raises(ValueError, match=f"has not seen .*{named_as}"):
        save_campaign(first, store)
    assert open_store(store).revision(name) == revision


def test_a_client_saves_its_own_corrections_also_after_a_run(store, name):
    client = saved(store, name)
    for y in (2.0, 1.0):
        run_campaign(client, measure, max_trials=2, save_to=store, progress=False)
        client.attach_data(0, {"y": y})
        save_campaign(client, store)
        assert stored(store, name)[0] == y


def test_a_run_does_not_undo_what_was_corrected_meanwhile(tmp_path):
    client = saved(path := tmp_path / "a.json")
    with changing(path) as other:
        other.attach_data(0, {"y": 5.0})
    with pytest.raises(ValueError, match="has not seen: 'y' of trial 0: 1 becomes 5"):
        run_campaign(client, measure, max_trials=2, save_to=path, progress=False)
    assert stored(path) == [5.0]


def test_a_client_that_ax_loaded_may_add_to_the_file(tmp_path):
    saved(path := tmp_path / "a.json")
    client = Client.load_from_json_file(path)
    tell(client, DESIGN, y=2.0)
    save_campaign(client, path)
    assert stored(path) == [1.0, 2.0]


def test_only_an_empty_file_is_replaced_unread(tmp_path):
    (path := tmp_path / "a.json").write_text("[1]")
    with pytest.raises(ValueError, match="not a saved campaign"):
        saved(path)
    path.write_text("")
    saved(path)
    assert stored(path) == [1.0]


def test_a_name_is_needed_only_among_several(tmp_path):
    saved(path := tmp_path / "a.db", "first")
    assert stored(path) == [1.0]
    saved(path, "second", [2.0])
    for name in (None, "third"):
        with pytest.raises(ValueError, match=r"\['first', 'second'\]"):
            axi.cost_trace(path, name=name)
    save_campaign(path, copy := tmp_path / "a.json", name="second")
    assert axi.best_trial(copy).value == 2.0
    with pytest.raises(ValueError, match="holds the campaign 'second', not 'first'"):
        add_result(copy, 3.0, "first")


@FILES
def test_a_missing_campaign_is_not_created(tmp_path, file):
    for call in (load_campaign, lambda path: add_result(path, 1.0)):
        with pytest.raises(FileNotFoundError, match="no campaign at"):
            call(tmp_path / file)
    assert not list(tmp_path.iterdir())


def test_the_identity_belongs_to_the_experiment(store, name):
    first = saved(store, name, [])
    assert identity(first) != identity(make_client())
    with changing(store, name) as client:
        client.set_generation_strategy(gpplus_strategy("method", "lab", COSTS, seed=1))
    script = named(make_client(), name)
    identity(script)
    run_campaign(script, measure, max_trials=1, save_to=store, progress=False)
    assert identity(script) == identity(load_campaign(store, name=name)) == identity(first)


def test_every_function_takes_a_location(tmp_path, quick_fits):
    saved(path := tmp_path / "a.json")
    axi.add_source(path, "rig", 2)
    axi.edit_parameter(path, "x", bounds=(0.2, 0.3))
    assert "3 trials" in run_campaign(path, measure, max_trials=3, progress=False)
    client = load_campaign(path)
    experiment = hooks.experiment_of(client)
    assert all(0.2 <= t.arm.parameters["x"] <= 0.3 for t in experiment.trials.values())
    assert "rig" in experiment.search_space["method"].values
    assert axi.cost_trace(path).equals(axi.cost_trace(client))
    assert axi.best_trial(path).value == axi.best_trial(client).value
    assert len(axi.pareto_front(path)) == 1 and str(axi.campaign_status(path))
    with pytest.raises(ValueError, match="drop save_to"):
        run_campaign(path, measure, max_trials=4, save_to=tmp_path / "b.json")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_older_clients_file_stays_its_own(tmp_path):
    client = AxClient(gpplus_strategy(seed=0), verbose_logging=False)
    client.create_experiment(
        [{"name": "x", "type": "range", "bounds": [0.0, 1.0]}],
        objectives={"density": ObjectiveProperties(minimize=True)},
    )
    client.save_to_json_file(path := tmp_path / "a.json")
    axi.edit_parameter(path, "x", bounds=(0, 2))
    assert AxClient.load_from_json_file(path).experiment.search_space["x"].upper == 2


def test_a_block_that_raises_changes_nothing(store, name):
    saved(store, name)
    with pytest.raises(KeyboardInterrupt), changing(store, name) as client:
        tell(client, DESIGN, y=2.0)
        raise KeyboardInterrupt
    add_result(store, 3.0, name)
    assert stored(store, name) == [1.0, 3.0]


@FILES
@pytest.mark.parametrize("room", [0, 2000])
def test_a_full_disk_changes_nothing(tmp_path, file, room):
    client = saved(path := tmp_path / file)
    tell(client, DESIGN, y=2.0)
    for write in (lambda: add_result(path, 3.0), lambda: save_campaign(client, path)):
        with pytest.raises(OSError, match=file), full_disk(room):
            write()
        assert stored(path) == [1.0]
    save_campaign(client, path)
    assert stored(path) == [1.0, 2.0] and not list(tmp_path.glob("*.partial"))


def test_threads_and_processes_take_turns(store, name):
    saved(store, name, [])
    children = [FORK.Process(target=add_result, args=(store, y, name)) for y in (1.0, 2.0)]
    for child in children:
        child.start()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda y: add_result(store, y, name), [3.0, 4.0, 5.0]))
    for child in children:
        child.join()
    assert sorted(stored(store, name)) == [1, 2, 3, 4, 5]


def keep_adding(store, name, log):
    while True:
        add_result(store, y := random.random(), name)
        with open(log, "a") as file:
            print(repr(y), file=file)


@pytest.mark.slow
def test_what_was_accepted_survives_sigkill(store, name, tmp_path):
    saved(store, name, [])
    (log := tmp_path / "log").touch()
    delays = random.Random(0)
    for killed in range(1, 26):
        size = log.stat().st_size
        writer = FORK.Process(target=keep_adding, args=(store, name, log))
        writer.start()
        while log.stat().st_size == size:
            assert writer.is_alive()
            time.sleep(0.005)
        time.sleep(0.15 * delays.random())
        writer.kill()
        writer.join()
        accepted = set(map(float, log.read_text().split()))
        found = set(stored(store, name))
        assert accepted <= found and len(found - accepted) <= killed


def test_a_running_campaign_may_be_read_but_not_changed(store, name, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.0)
    saved(store, name)
    seen = []

    def evaluate(point):
        with pytest.raises(ValueError, match="run_campaign holds its lock"):
            add_result(store, 9.0, name)
        seen.append(axi.best_trial(store, name=name).value)
        return 2.0

    run_campaign(store, evaluate, max_trials=2, progress=False, name=name)
    assert seen == [1.0] and stored(store, name) == [1.0, 2.0]


def test_the_wait_for_another_call_is_bounded(store, name, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.0)
    monkeypatch.setattr(locks, "QUEUE_SECONDS", 0.0)
    saved(store, name)
    with changing(store, name), pytest.raises(ValueError, match="other calls have held"):
        add_result(store, 2.0, name)


def read_as_a_guest(file):
    if os.getuid() == 0:
        os.seteuid(65534)
    assert stored(file) == [1.0]
    with pytest.raises(OSError):
        add_result(file, 2.0)


@FILES
def test_reading_needs_no_write_access(tmp_path, file):
    saved(tmp_path / file)
    assert stored(tmp_path / file) == [1.0]  # imports all that the guest needs
    with tempfile.TemporaryDirectory() as folder:  # pytest's folders are private
        os.chmod(path := shutil.copy(tmp_path / file, folder), 0o444)
        os.chmod(folder, 0o555)
        guest = FORK.Process(target=read_as_a_guest, args=(path,))
        guest.start()
        guest.join()
        assert guest.exitcode == 0 and os.listdir(folder) == [file]


@FILES
def test_permissions_and_links_are_kept(tmp_path, file):
    (link := tmp_path / f"link-{file}").symlink_to(path := tmp_path / file)
    saved(link)
    path.chmod(0o640)
    add_result(link, 2.0)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert stored(path) == [1.0, 2.0]


def shown(location):
    with pytest.raises((OSError, ValueError)) as caught:
        load_campaign(location, name="absent")
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.filterwarnings("ignore:Query string argument")
def test_no_message_shows_a_password(tmp_path):
    secret = "open" + "sesame"
    assert secret not in shown(f"sqlite:///{tmp_path}/a.db?password={secret}")
    for mistyped in ("nodb://ann:{}@", "nodb:/ann:{}@", "nodb://ann:{}/a", "sqlite://ann:{}@/"):
        assert secret not in shown(mistyped.format(secret))


def test_no_message_of_a_server_shows_a_password():
    secret = "open" + "sesame"
    url = make_url(postgres_url())
    for wrong in (url.set(password=secret), url.update_query_dict({"password": secret})):
        for database in (url.database, "absent"):
            assert secret not in shown(wrong.set(database=database).render_as_string(False))


def test_a_database_keeps_an_arm_that_is_abandoned_later(tmp_path):
    client = make_client([X], **SINGLE)
    trial = hooks.experiment_of(client).new_batch_trial()
    trial.add_arms_and_weights([Arm({"x": 0.2}), Arm({"x": 0.7})])
    save_campaign(client, path := tmp_path / "c.db")
    trial.mark_arm_abandoned("0_1")
    save_campaign(client, path)
    (stored,) = hooks.experiment_of(load_campaign(path)).trials.values()
    assert [arm.name for arm in stored.abandoned_arms] == ["0_1"]
