"""Jobs of submitit, on Slurm or on this machine.

submitit's own watcher can't serve: it takes a suspended or configuring job for finished, hides a
failing `sacct`, and may answer from a ten-minute-old cache.
"""

import contextlib
import os
import subprocess
import time
from typing import Any

from ax_integration.running.executors.backoff import Backoff
from ax_integration.running.executors.evaluation import Phase, RunningEvaluation
from ax_integration.storage import internals

UNLISTED = "UNKNOWN"
FAILED = {"COMPLETED", "FAILED", "OUT_OF_MEMORY", "TIMEOUT"}  # if it has left no result
DROPPED = {"BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "REVOKED"}
QUEUED = {"PENDING", "PREEMPTED", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "SPECIAL_EXIT"}
# A preempted job may never be requeued, and an unlisted one may never appear.
LIMBO = {"PREEMPTED", UNLISTED}
LIMBO_SECONDS = 600.0
# The scheduler is asked less often the longer ago the last job was submitted: after this share of
# that time, within these limits.
POLL_SHARE = 0.1
SHORTEST_POLL_SECONDS = 1.0
LONGEST_POLL_SECONDS = 60.0
# A command of Slurm's that takes longer has failed. Its own limit on a message is 10 seconds.
COMMAND_SECONDS = 60.0


class Slurm:
    """The states of all our jobs, from one call of `sacct`."""

    def __init__(self) -> None:
        self.evaluations: list[SlurmEvaluation] = []
        self.asking = Backoff("Asking Slurm about its jobs (sacct)")
        self.last_added = self.last_asked = 0.0

    def watch(self, job: Any) -> "SlurmEvaluation":
        self.evaluations.append(SlurmEvaluation(job))
        self.last_added = time.monotonic()
        return self.evaluations[-1]

    def refresh(self) -> None:
        self.evaluations = [evaluation for evaluation in self.evaluations if not evaluation.is_over]
        if not self.evaluations:
            return
        now = time.monotonic()
        wait = max(POLL_SHARE * (now - self.last_added), SHORTEST_POLL_SECONDS)
        wait = min(wait, LONGEST_POLL_SECONDS)
        if not self.asking.is_due or (not self.asking.failures and now - self.last_asked < wait):
            return
        self.last_asked = now
        jobs = [evaluation.future for evaluation in self.evaluations]
        selection = [word for job in jobs for word in ("-j", job.job_id)]
        try:
            output = _run("sacct", "-o", "JobID,State,NodeList", "--parsable2", *selection)
            listed = jobs[0].watcher.read_info(output)
        except (OSError, subprocess.SubprocessError, KeyError) as error:
            self.asking.failed(error)
            for evaluation in self.evaluations:
                evaluation.report(None)
            return
        self.asking.succeeded()
        for evaluation in self.evaluations:
            state = listed.get(evaluation.future.job_id, {}).get("State") or UNLISTED
            evaluation.report(state.split()[0].rstrip("+"))  # as in "CANCELLED by 1001"

    def check(self) -> None:
        """Raise if a command that a job depends on keeps failing."""
        for evaluation in self.evaluations:
            if not evaluation.is_over:
                self.asking.check()
                evaluation.cancelling.check()


class SlurmEvaluation(RunningEvaluation):
    def __init__(self, job: Any) -> None:
        super().__init__(job)
        self.state: str | None = None
        self.since = self.reported = time.monotonic()
        self.is_over = False
        self.cancelling = Backoff(f"Cancelling job {job.job_id} (scancel)")

    def report(self, state: str | None) -> None:
        """Note what Slurm says now, or None if it could not be asked."""
        self.reported = time.monotonic()
        if state != self.state:
            self.state = state
            self.since = self.reported

    def now(self) -> float:
        return self.reported

    def phase(self) -> Phase:
        phase = self._phase()
        self.is_over |= phase in (Phase.ENDED, Phase.LOST)
        return phase

    def _phase(self) -> Phase:
        if self.future.paths.result_pickle.exists():
            return Phase.ENDED
        lasted = self.reported - self.since
        # The result may still be on its way, or the job about to be requeued.
        if self.state in FAILED | DROPPED and lasted > internals.result_delay(self.future):
            return Phase.ENDED if self.state in FAILED else Phase.LOST
        if self.state in LIMBO and lasted > LIMBO_SECONDS:
            with contextlib.suppress(OSError, subprocess.SubprocessError):  # it is hardly there
                _run("scancel", self.future.job_id)
            return Phase.LOST
        if self.state == "RUNNING":
            return Phase.RUNNING
        return Phase.QUEUED if self.state in QUEUED else Phase.PAUSED

    def result(self) -> Any:
        if self.future.paths.result_pickle.exists():
            return self.future.result()
        from submitit.core.utils import UncompletedJobError

        raise UncompletedJobError(f"{self.why_lost()}\n{self.future.stderr() or ''}".strip())

    def why_lost(self) -> str:
        return f"Job {self.future.job_id} is {self.state}, and left no result."

    def stop(self) -> bool:
        if self.cancelling.is_due:
            try:
                _run("scancel", self.future.job_id)
                self.is_over = True
            except (OSError, subprocess.SubprocessError) as error:
                self.cancelling.failed(error)
        return self.is_over

    def holds_a_worker(self) -> bool:
        return False


class OrphanEvaluation(RunningEvaluation):
    """submitit calls a local job done once its driver is gone, though the process runs on."""

    def phase(self) -> Phase:
        is_alive = self._process() is not None
        if self.future.paths.result_pickle.exists():
            return Phase.ENDED
        return Phase.RUNNING if is_alive else Phase.LOST

    def why_lost(self) -> str:
        return f"Job {self.future.job_id} is gone, and left no result."

    def stop(self) -> bool:
        """submitit cancels only a process that it started itself."""
        import psutil

        with contextlib.suppress(psutil.NoSuchProcess):
            if (controller := self._process()) is not None:
                for process in [controller, *controller.children(recursive=True)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
        return True

    def holds_a_worker(self) -> bool:
        return False

    def _process(self) -> Any:
        import psutil

        with contextlib.suppress(psutil.Error, ValueError):
            process = psutil.Process(int(self.future.job_id))
            return process if "submitit" in str(process.cmdline()) else None
        return None


def is_slurm_job(future: Any) -> bool:
    return any(kind.__name__ == "SlurmJob" for kind in type(future).__mro__)


def is_submitit(executor: Any) -> bool:
    return any(kind.__module__.startswith("submitit.") for kind in type(executor).__mro__)


def submission_errors(executor: Any) -> tuple[type[Exception], ...]:
    """What `executor.submit` raises when it is the scheduler that failed."""
    if not is_submitit(executor):
        return ()
    from submitit.core import utils

    return utils.FailedJobError, utils.FailedSubmissionError, OSError


def find_again(receipt: dict[str, str] | None, slurm: Slurm) -> RunningEvaluation | None:
    """The job of an earlier run, if it has a result or may still get one."""
    if receipt is None or not os.path.isdir(receipt["folder"]):
        return None
    import submitit

    if receipt["kind"] == "SlurmJob":
        return slurm.watch(submitit.SlurmJob(receipt["folder"], receipt["job_id"]))
    evaluation = OrphanEvaluation(submitit.LocalJob(receipt["folder"], receipt["job_id"]))
    return None if evaluation.phase() is Phase.LOST else evaluation


def _run(*command: str) -> str:
    return subprocess.run(
        command, capture_output=True, check=True, text=True, timeout=COMMAND_SECONDS
    ).stdout
