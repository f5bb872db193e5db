import multiprocessing
import os
import random
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import submitit
from ax.api.client import Client
from ax.api.configs import StorageConfig
from distributed import Client as DaskClient
from distributed import LocalCluster

from ax_integration import CampaignError, add_source, best_trial, cost_trace, hooks, run_campaign
from ax_integration.running.executors.workers import RunningEvaluation
from ax_integration.storage.access import open_store
from tests.ax_integration.loop import make_client, measure, run

pytestmark = pytest.mark.usefixtures("quick_fits")


def trials(client):
    return hooks.experiment_of(client).trials


def reasons(client):
    return [trial.status_reason for trial in trials(client).values() if trial.status.is_failed]


def test_it_runs_to_the_budget_and_shows_progress(capsys):
    client = make_client()
    assert "budget of 36" in run_campaign(client, lambda p: measure(p)["y"], 36)
    assert 31 < cost_trace(client).cumulative_cost.iloc[-1] <= 36
    shown = capsys.readouterr().err
    assert (
        "of 36" in shown and f"best {best_trial(client).value:.5g}" in shown and "cheap: " in shown
    )


def test_failures_are_recorded_and_the_campaign_goes_on():
    faults = [
        lambda: 1 / 0,
        lambda: float("nan"),
        lambda: time.sleep(5),
        lambda: {"z": 1},
        lambda: "done",
    ]
    client = make_client()
    run_campaign(
        client, lambda p: faults.pop(0)() if faults else measure(p), 42, timeout=0.5, progress=False
    )
    expected = ["ZeroDivisionError", "No finite value", "Timed out", "No finite value", "TypeError"]
    assert all(word in reason for word, reason in zip(expected, reasons(client), strict=True))
    assert best_trial(client).value < 0.7 and cost_trace(client).cumulative_cost.iloc[-1] <= 42


def test_it_stops_if_everything_fails():
    with pytest.raises(CampaignError, match=r"last 10 .* KeyError: 'licence'"):
        run_campaign(make_client(), lambda p: p["licence"], 1000, progress=False)


@pytest.mark.parametrize("location", ["c.json", "c.db"])
def test_the_failures_of_an_outage_are_made_up_for(location, tmp_path):
    def script(evaluate):
        client = make_client(initial=9)
        options = {"max_trials": 5, "max_failures": 3, "progress": False}
        run_campaign(client, evaluate, save_to=tmp_path / location, **options)
        return client

    for _ in range(2):
        with pytest.raises(CampaignError, match="licence"):
            script(lambda point: point["licence"])
    client = script(measure)
    assert [trial.status.is_completed for trial in trials(client).values()] == [True] * 5
    assert list(cost_trace(tmp_path / location).status) == ["completed"] * 5


def test_designs_that_fail_again_stay_failed():
    def evaluate(point):
        calls.append(point)
        return None if point in calls[:3] else measure(point)

    calls = []
    client = make_client(initial=9)
    with pytest.raises(CampaignError):
        run_campaign(client, evaluate, max_trials=5, max_failures=3, progress=False)
    for count in (4, 5):
        run_campaign(client, evaluate, max_trials=count, progress=False)
    assert len(reasons(client)) == 3 and len(calls) == 6 and calls[3] == calls[2]


def test_cheap_trials_go_on_while_an_expensive_one_runs():
    started, release = [], threading.Event()

    def evaluate(point):
        started.append(point)
        if point is started[0]:
            assert release.wait(60)
        elif len(started) == 9:
            release.set()
        return measure(point)

    client = make_client()
    with ThreadPoolExecutor(2) as pool:
        run_campaign(client, evaluate, executor=pool, max_trials=9, progress=False)
    assert len(cost_trace(client)) == 9 and not reasons(client)


def deadly():
    """A function that pickles by value, and whose worker dies on nickel."""
    return lambda p: os._exit(1) if p["metal"] == "Ni" and p["method"] == "lab" else p["x"]


def dies_on_nickel(point):
    return deadly()(point)


def survives(executor, evaluate, **options):
    client = make_client(initial={"lab": 4, "cheap": 2})
    run_campaign(client, evaluate, executor=executor, max_trials=7, progress=False, **options)
    assert len(cost_trace(client)) == 7 and best_trial(client).parameters["metal"] != "Ni"
    return " ".join(reasons(client))


def test_a_process_pool_that_loses_a_worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert "BrokenProcessPool" in survives(pool, dies_on_nickel)


@pytest.mark.slow
def test_dask():
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        DaskClient(cluster) as client,
    ):
        assert "KilledWorker" in survives(client, deadly())


@pytest.mark.slow
def test_submitit(tmp_path, monkeypatch):
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0.2)
    assert "UncompletedJobError" in survives(submitit.LocalExecutor(tmp_path), deadly(), workers=3)


def test_a_submitit_job_is_found_again_after_its_driver_died(tmp_path):
    client = make_client()
    (index,) = client.get_next_trials(1)
    job = submitit.LocalExecutor(tmp_path).submit(lambda: time.sleep(1) or 42.0)
    trials(client)[index].update_run_metadata({"gpplus_job": RunningEvaluation(job).receipt()})
    run_campaign(client, measure, max_trials=1, progress=False)
    assert best_trial(client).value == 42


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_leaves_it_resumable(store):
    calls, name = [], f"test-{time.time_ns()}"

    def evaluate(point):
        calls.append(point)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return measure(point)

    def start(**options):
        client = make_client(initial=2, **options)
        hooks.experiment_of(client).name = name
        run_campaign(client, evaluate, max_trials=5, save_to=store, progress=False)
        return client

    with pytest.raises(KeyboardInterrupt):
        start()
    client = start()
    assert len(calls) == 6 and calls[2] == calls[3]
    saved = open_store(store).load(name)
    assert cost_trace(saved).equals(cost_trace(client)) and len(cost_trace(saved)) == 5
    assert len(hooks.experiment_of(saved).lookup_data().full_df) == 5
    assert saved.get_best_parameterization()[2] == best_trial(client).trial_index
    with pytest.raises(ValueError, match="other parameters, objectives or trials"):
        start(objective="profit")


def test_tiny_results_and_long_reasons_are_saved(store):
    client, results = make_client(), [1.2345678e-12, "long " * 99]
    name = hooks.experiment_of(client).name = f"test-{time.time_ns()}"
    run_campaign(client, lambda p: results.pop(0), max_trials=2, save_to=store)
    saved = open_store(store).load(name)
    assert best_trial(saved).value == pytest.approx(1.2345678e-12, rel=1e-14, abs=0)
    assert reasons(saved)[0].startswith("TypeError")


@pytest.mark.usefixtures("no_ax_engine")
def test_a_client_with_its_own_database(tmp_path):
    url = f"sqlite:///{tmp_path}/own.db"
    open_store(url).database.create_tables()
    config, template = StorageConfig(url=url), make_client(initial=2)
    client = Client(storage_config=config)
    client.set_experiment(hooks.experiment_of(template))
    client.set_generation_strategy(hooks.strategy_of(template))
    run(client, 5)
    add_source(client, "new", 2, initial=1)
    loaded = Client.load_from_database("test", config)
    assert [point["method"] for point in run(loaded, 1)] == ["new"]
    assert loaded.get_best_parameterization()[2] == best_trial(client).trial_index


def drive(path, log, total):
    def evaluate(point):
        time.sleep(0.05)
        with open(log, "a") as file:
            print(point["x"], point["metal"], point["method"], file=file)
        return measure(point)

    with ThreadPoolExecutor(2) as pool:
        run_campaign(
            make_client(initial=20),
            evaluate,
            executor=pool,
            max_trials=total,
            save_to=path,
            progress=False,
        )


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["state.json", "state.db"])
def test_nothing_is_lost_to_sigkill(tmp_path, name, kills):
    path, log, delays, known = tmp_path / name, tmp_path / "log", random.Random(0), {}
    total = 2 * kills + 8
    log.touch()
    for attempt in range(kills + 1):
        driver = multiprocessing.get_context("fork").Process(target=drive, args=(path, log, total))
        size = log.stat().st_size
        driver.start()
        if attempt < kills:
            while log.stat().st_size == size and driver.is_alive():
                time.sleep(0.005)
            time.sleep(0.2 * delays.random())
            driver.kill()
        driver.join()
        assert attempt == kills or driver.exitcode == -signal.SIGKILL
        saved = open_store(path).load("test")
        data = hooks.experiment_of(saved).lookup_data().full_df
        results = dict(zip(data.trial_index, data["mean"], strict=True))
        assert len(results) == len(data) and known.keys() <= results.keys()
        assert [results[index] for index in known] == pytest.approx(list(known.values()))
        known = results
    assert driver.exitcode == 0 and len(known) == len(cost_trace(saved)) == total
    assert known == pytest.approx(
        {i: measure(t.arm.parameters)["y"] for i, t in trials(saved).items()}
    )
    assert len(log.read_text().splitlines()) <= total + 2 * kills


def test_bad_arguments(tmp_path):
    (tmp_path / "other.json").write_text("not json")
    for options, message in [
        ({}, "Nothing would stop"),
        ({"budget": 0}, "budget must be"),
        ({"budget": 9, "workers": 2}, "needs an executor"),
        ({"budget": 9, "save_to": tmp_path / "no" / "a.json"}, "not a folder"),
        ({"budget": 9, "save_to": tmp_path / "other.json"}, "not a saved campaign"),
    ]:
        with pytest.raises(ValueError, match=message):
            run_campaign(make_client(), measure, **options)
    assert (tmp_path / "other.json").read_text() == "not json"
