"""Time in a queue fails no trial, and an error in the driver loses none."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import psutil
import pytest
import submitit
import torch

from ax_integration import CampaignError, hooks, run_campaign
from ax_integration.running import driver
from ax_integration.running.executors import jobs
from ax_integration.running.executors.evaluation import RunningEvaluation
from ax_integration.storage import json_file
from ax_integration.storage.access import open_store
from tests.ax_integration.loop import make_client, measure
from tests.ax_integration.running.local_dask import local_dask

FORK = multiprocessing.get_context("fork")


def states(client):
    return [trial.status.name for trial in hooks.experiment_of(client).trials.values()]


def run(client, evaluate, trials, **options):
    run_campaign(client, evaluate, max_trials=trials, progress=False, **options)
    return states(client)


class FirstIsSlow:
    """The first call keeps its worker until well after its trial has been failed."""

    def __init__(self, folder):
        self.mark, self.saved = folder / "begun", folder / "a.json"

    def __call__(self, point):
        if not self.mark.exists():
            self.mark.touch()
            deadline = time.monotonic() + 60
            while "Timed out" not in self.saved.read_text() and time.monotonic() < deadline:
                time.sleep(0.05)
            time.sleep(1.5)
        return point["x"]


@pytest.mark.parametrize("engine", ["threads", "processes", "dask", "dask's executor"])
def test_trials_queued_behind_a_slow_one_do_not_time_out(engine, tmp_path):
    make = {
        "threads": lambda: ThreadPoolExecutor(1),
        "processes": lambda: ProcessPoolExecutor(1, FORK),
    }
    evaluate = FirstIsSlow(tmp_path)
    with make.get(engine, lambda: local_dask(1))() as pool:
        executor = pool.get_executor() if engine == "dask's executor" else pool
        options = {"executor": executor, "workers": 3, "timeout": 1, "save_to": evaluate.saved}
        assert sorted(run(make_client(), evaluate, 3, **options)) == [*["COMPLETED"] * 2, "FAILED"]


def test_it_stops_if_every_worker_is_stuck(monkeypatch):
    monkeypatch.setattr(driver, "STUCK_SECONDS", 0.0)
    client, release = make_client(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(CampaignError, match="every worker has been stuck"):
            run(client, lambda _: release.wait(60), 5, executor=pool, timeout=0.02)
        release.set()
    assert states(client) == ["FAILED", "RUNNING"]


class FirstDies(FirstIsSlow):
    def __call__(self, point):
        if not self.mark.exists():
            self.mark.touch()
            while self.saved.read_text().count('"__type": "Trial"') < 3:
                time.sleep(0.05)
            os._exit(1)
        return point["x"]


@pytest.mark.filterwarnings("ignore:The executor dropped")
def test_a_dying_worker_fails_no_trial_that_was_only_queued(tmp_path):
    evaluate = FirstDies(tmp_path)
    with ProcessPoolExecutor(1, FORK) as pool:
        result = run(make_client(), evaluate, 3, executor=pool, workers=3, save_to=evaluate.saved)
    assert result == ["FAILED", "COMPLETED", "COMPLETED"]


def test_losing_dasks_scheduler_fails_no_trial():
    client, release = make_client(), threading.Event()
    with local_dask(0) as dask:

        def close_once_submitted():
            while not dask.futures and not release.wait(0.02):
                pass
            dask.close()

        closer = threading.Thread(target=close_once_submitted)
        closer.start()
        with pytest.raises(Exception, match=r"(?i)clos|dropped trial 0"):
            run(client, measure, 3, executor=dask, workers=1, timeout=5)
        release.set()
        closer.join()
    assert states(client) == ["RUNNING"]


@pytest.mark.filterwarnings("ignore:The executor dropped")
def test_a_result_that_dask_cannot_fetch_is_no_failure(monkeypatch):
    fetch, faults = distributed.Future.result, [OSError("Stream is closed")]

    def fetch_badly(future):
        if faults:
            raise faults.pop()
        return fetch(future)

    monkeypatch.setattr(distributed.Future, "result", fetch_badly)
    with local_dask(1) as dask:
        assert run(make_client(), measure, 1, executor=dask) == ["COMPLETED"] and not faults


def test_results_in_flight_outlive_an_error_in_asking(store, name, monkeypatch):
    client, broken = make_client(), threading.Event()
    hooks.experiment_of(client).name, ask = name, client.get_next_trials

    def ask_twice(max_trials):
        if len(states(client)) < 2:
            return ask(max_trials)
        broken.set()
        raise torch.OutOfMemoryError("out of memory")

    def evaluate(point):
        assert broken.wait(60)
        time.sleep(0.1)
        return measure(point)

    monkeypatch.setattr(client, "get_next_trials", ask_twice)
    with ThreadPoolExecutor(3) as pool, pytest.raises(torch.OutOfMemoryError):
        run(client, evaluate, 9, executor=pool, save_to=store)
    assert states(open_store(store).load(name)) == ["COMPLETED"] * 2


def test_results_outlive_a_full_disk(tmp_path, monkeypatch):
    client, write, full = make_client(), json_file.write_atomically, threading.Event()
    both_running = threading.Barrier(2)

    def write_unless_full(path, content):
        if states(client).count("COMPLETED") == 1:
            full.set()
            raise OSError("No space left on device")
        write(path, content)

    def evaluate(point):
        both_running.wait(60)
        if point != hooks.experiment_of(client).trials[0].arm.parameters:
            assert full.wait(60)
        return measure(point)

    monkeypatch.setattr(json_file, "write_atomically", write_unless_full)
    with ThreadPoolExecutor(2) as pool, pytest.raises(OSError, match="No space"):
        run(client, evaluate, 9, executor=pool, save_to=tmp_path / "a.json")
    assert states(open_store(tmp_path / "a.json").load(None)) == ["COMPLETED"] * 2


def test_a_trial_fails_only_without_any_objective():
    nan = float("nan")
    results = [
        {"y": 1.0, "mass": 2.0, "heat": 3.0},
        {"y": 1.0, "mass": nan},
        {"mass": (2.0, 0.1), "note": "scales were off"},
        {"y": nan, "heat": 3.0},
    ]
    client = make_client(objective="-y, -mass", limits=["heat <= 5"], initial=9)
    with pytest.warns(UserWarning, match="'note' is 'scales were off'"):
        assert run(client, lambda _: results.pop(0), 4) == [*["COMPLETED"] * 3, "FAILED"]
    assert len(hooks.experiment_of(client).lookup_data().df) == 6


def test_a_missing_cost_fails_a_trial_only_until_one_is_known():
    results = [{"y": 1.0}, {"y": 2.0, "hours": 3.0}, {"y": 3.0}]
    client = make_client(cost_metric="hours")
    assert run(client, lambda _: results.pop(0), 3) == ["FAILED", "COMPLETED", "COMPLETED"]


def test_an_exit_in_a_timed_evaluation_is_its_reason():
    client = make_client()
    with pytest.raises(CampaignError, match=r"stopped by SystemExit\('no licence'\)"):
        run_campaign(client, lambda _: sys.exit("no licence"), max_trials=2, timeout=30)


def test_a_local_job_of_an_earlier_driver_is_stopped_with_its_children(tmp_path):
    job = submitit.LocalExecutor(tmp_path).submit(subprocess.call, ["sleep", "60"])
    controller, deadline = psutil.Process(int(job.job_id)), time.monotonic() + 30
    while len(family := controller.children(recursive=True)) < 2 and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(family) == 2
    assert jobs.find_again(RunningEvaluation(job).receipt(), jobs.Slurm()).stop()
    _, left = psutil.wait_procs([controller, *family], timeout=1)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
