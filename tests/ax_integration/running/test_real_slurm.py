"""A real Slurm: a job is cancelled, the driver is stopped, and a job runs too long."""

import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import submitit

from ax_integration import hooks, run_campaign
from ax_integration.running.executors import jobs
from tests.ax_integration.loop import make_client
from tests.ax_integration.running.one_node_slurm import one_node_slurm, why_not


@pytest.fixture
def folder(monkeypatch):
    if reason := why_not():
        pytest.skip(reason)
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 1.0)
    # A socket's path must be short, which pytest's folders are not.
    with tempfile.TemporaryDirectory() as name, one_node_slurm(Path(name)) as variables:
        for variable, value in variables.items():
            monkeypatch.setenv(variable, value)
        yield Path(name)


def states():
    table = subprocess.check_output(["sacct", "-nXP", "-o", "State"], text=True)
    return [line.split()[0] for line in table.splitlines()]


@pytest.mark.slow
def test_a_campaign_outlives_a_cancelled_job_and_its_driver(folder, monkeypatch):
    gate, poll = folder / "gate", jobs.SlurmEvaluation.poll

    def evaluate(point):  # a local function reaches the job whole, which then imports no torch
        while not gate.exists():
            time.sleep(0.1)
        return point["x"]

    def script(trials, **options):
        client, executor = make_client(), submitit.SlurmExecutor(folder / "jobs")
        executor.update_parameters(time=10)
        options |= {"max_trials": trials, "save_to": folder / "a.json", "progress": False}
        run_campaign(client, evaluate, executor=executor, workers=1, **options)
        return list(hooks.experiment_of(client).trials.values())

    def interfere(evaluation):
        """Cancel the first job as an administrator would, and press Ctrl-C in the second."""
        if evaluation.state == "RUNNING" and evaluation.future.job_id != "1":
            raise KeyboardInterrupt
        if evaluation.state == "RUNNING" and not cancelled:
            cancelled.append(subprocess.check_call(["scancel", "1"]))
        return poll(evaluation)

    cancelled = []
    with monkeypatch.context() as patch:
        patch.setattr(jobs.SlurmEvaluation, "poll", interfere)
        with pytest.warns(RuntimeWarning, match="CANCELLED"), pytest.raises(KeyboardInterrupt):
            script(1)
    assert states() == ["CANCELLED", "RUNNING"]
    gate.touch()
    (trial,) = script(1)
    assert trial.status.is_completed and len(states()) == 2
    assert list(trial.lookup_data().df["mean"]) == [trial.arm.parameters["x"]]
    gate.unlink()
    assert script(2, timeout=0.5)[1].status_reason == "Timed out after 0.5 seconds."
    deadline = time.monotonic() + 30
    while states()[-1] == "RUNNING" and time.monotonic() < deadline:
        time.sleep(0.5)
    assert states() == ["CANCELLED", "COMPLETED", "CANCELLED"]
