"""Real submitit, on stand-in scheduler commands."""

import json
import operator
import os
import sys
from pathlib import Path

import pytest
import submitit

from ax_integration import CampaignError, cost_trace, hooks, run_campaign
from ax_integration.running.executors import backoff, jobs
from tests.ax_integration.loop import make_client

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X_OF = operator.itemgetter("x")  # a job can load it without importing torch
FOR_GOOD = [True] * 1000


class Cluster:
    def __init__(self, folder):
        self.folder, self.file = folder, folder / "cluster.json"
        self.file.write_text(json.dumps({"jobs": {}, "plans": [], "faults": {}, "calls": []}))

    def set(self, **parts):
        self.file.write_text(json.dumps(json.loads(self.file.read_text()) | parts))

    def calls(self, command):
        return json.loads(self.file.read_text())["calls"].count(command)

    def run(self, trials=1, workers=1, evaluate=X_OF, minutes=60, **options):
        """As a script would, from a new client. Returns the trials' states."""
        self.client = make_client(initial=9)
        options |= {"save_to": self.folder / "a.json", "max_trials": trials, "progress": False}
        executor = submitit.AutoExecutor(self.folder / "jobs" / "%j")
        assert executor.cluster == "slurm"
        executor.update_parameters(timeout_min=minutes)
        run_campaign(self.client, evaluate, executor=executor, workers=workers, **options)
        return self.states()

    def trials(self):
        return list(hooks.experiment_of(self.client).trials.values())

    def states(self):
        return [trial.status.name for trial in self.trials()]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    script = Path(__file__).with_name("stand_in_slurm.py").read_text()
    for command in ("sbatch", "srun", "sacct", "scancel"):
        (tmp_path / command).write_text(f"#!{sys.executable} -S\n{script}")
        (tmp_path / command).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_SLURM", str(tmp_path / "cluster.json"))
    monkeypatch.setattr(backoff, "DELAYS", (0.01, 0.02, 0.04))
    monkeypatch.setattr(jobs, "SHORTEST_POLL_SECONDS", 0.0)
    monkeypatch.setattr(jobs, "LONGEST_POLL_SECONDS", 0.0)
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0.0)
    return Cluster(tmp_path)


def test_only_running_counts_as_running(cluster):
    """Any two sightings in a row as running would exceed this limit."""
    waiting = ["", "PENDING", "CONFIGURING", "SUSPENDED", "PREEMPTED", "REQUEUED", "REQUEUE_HOLD"]
    waiting += ["STOPPED", "RESIZING", "COMPLETING", "A_STATE_OF_THE_FUTURE"]
    plan = [step for state in waiting for step in (state, state, "RUNNING")]
    cluster.set(plans=[[*plan, "NODE_FAIL", "PENDING", "run"]])
    assert cluster.run(timeout=1e-6) == ["COMPLETED"]
    assert (cluster.calls("sbatch"), cluster.calls("scancel")) == (1, 0)


def test_the_clock_pauses_in_suspension_and_restarts_in_the_queue(tmp_path, monkeypatch):
    evaluation, seen = jobs.SlurmEvaluation(submitit.SlurmJob(tmp_path, "1")), []
    states = ["RUNNING", "RUNNING", "SUSPENDED", "RUNNING", "RUNNING", None, "REQUEUED", "RUNNING"]
    for minute, state in enumerate(states):
        with monkeypatch.context() as patch:
            patch.setattr(jobs.time, "monotonic", lambda now=60.0 * minute: now)
            evaluation.report(state)
            evaluation.poll()
        seen.append(evaluation.seconds_running)
    assert seen == [0, 60, 60, 60, 120, 120, 0, 0]


def test_a_job_fails_by_its_own_doing(cluster):
    cluster.set(plans=[["run"], ["OUT_OF_MEMORY"], ["RUNNING"]], faults={"scancel": [True, True]})
    assert cluster.run(3, timeout=0.01) == ["COMPLETED", "FAILED", "FAILED"]
    assert "OUT_OF_MEMORY" in cluster.trials()[1].status_reason
    assert "Timed out" in cluster.trials()[2].status_reason and cluster.calls("scancel") == 3


def test_an_error_in_a_job_is_its_reason(cluster):
    with pytest.raises(CampaignError, match="all failed"):
        cluster.run(evaluate=float)
    assert "TypeError: float()" in cluster.trials()[0].run_metadata["failure"]


def test_a_job_that_the_cluster_drops_is_submitted_again(cluster, monkeypatch):
    monkeypatch.setattr(jobs, "LIMBO_SECONDS", 0.0)
    cluster.set(plans=[["RUNNING", "NODE_FAIL"], ["CANCELLED by 0"], ["PREEMPTED"], [""]])
    assert cluster.run() == ["COMPLETED"] and cluster.calls("sbatch") == 5
    assert list(cost_trace(cluster.client).cumulative_cost) == [5]


def test_a_cluster_that_drops_every_job_stops_the_campaign(cluster):
    cluster.set(plans=[["BOOT_FAIL"]] * 9)
    with pytest.raises(CampaignError, match=r"dropped trial 0 5 times.*BOOT_FAIL"):
        cluster.run()
    assert cluster.states() == ["RUNNING"]


def test_bad_moments_pass(cluster):
    faults = {"sbatch": [True, True, False, True], "sacct": [False, True, True, True]}
    cluster.set(plans=[["RUNNING", "run"]], faults=faults)
    with pytest.warns(RuntimeWarning, match="Socket timed out"):
        assert cluster.run(2, workers=2, timeout=1e-6) == ["COMPLETED"] * 2
    assert cluster.calls("sbatch") == 5


def test_tries_grow_further_apart(monkeypatch):
    monkeypatch.setattr(backoff.time, "monotonic", lambda: 100.0)
    trying, waits = backoff.Backoff("It"), []
    for _ in range(3):
        trying.failed(OSError("down"))
        waits.append(trying.next_try - 100)
    assert waits == [1, 2, 4] and not trying.is_due


@pytest.mark.parametrize(
    "command, faults, plan, first",
    [
        ("sbatch", [False, *FOR_GOOD], ["PENDING"] * 6 + ["run"], "COMPLETED"),
        ("sacct", FOR_GOOD, ["run"], "RUNNING"),
        ("scancel", FOR_GOOD, ["RUNNING"], "RUNNING"),
    ],
)
def test_a_lasting_fault_stops_it_and_it_resumes(cluster, command, faults, plan, first):
    cluster.set(plans=[plan], faults={command: faults})
    with pytest.raises(CampaignError, match=rf"\({command}\) failed .* Socket timed out"):
        cluster.run(2, workers=2, timeout=0.01)
    assert "FAILED" not in cluster.states() and cluster.states()[0] == first
    known = json.loads(cluster.file.read_text())["jobs"]
    cluster.set(faults={}, jobs={key: job | {"plan": ["run"]} for key, job in known.items()})
    assert cluster.run(2, workers=2) == ["COMPLETED"] * 2
    assert len(json.loads(cluster.file.read_text())["jobs"]) == 2


def test_a_limit_on_the_number_of_jobs_only_slows_it_down(cluster, monkeypatch):
    monkeypatch.setattr(backoff, "DELAYS", (0.0,))
    cluster.set(plans=[["PENDING"] * 6 + ["run"]], faults={"sbatch": [False, *[True] * 6]})
    assert cluster.run(2, workers=2) == ["COMPLETED"] * 2


def test_a_result_that_comes_while_scancel_fails_is_kept(cluster):
    cluster.set(plans=[["RUNNING", "RUNNING", "run"]], faults={"scancel": FOR_GOOD})
    assert cluster.run(timeout=1e-6) == ["COMPLETED"] and cluster.calls("scancel") == 1


def test_a_campaign_needs_a_time_limit_and_takes_it_from_the_timeout(cluster):
    with pytest.raises(ValueError, match="after five minutes"):
        cluster.run(minutes=None)
    assert not cluster.trials() and not cluster.calls("sbatch")
    cluster.set(plans=[["run"]])
    assert cluster.run(minutes=None, timeout=7200) == ["COMPLETED"]
    (script,) = (cluster.folder / "jobs").rglob("*_submission.sh")
    assert "#SBATCH --time=124\n" in script.read_text()
