"""One evaluation under way, and the time that it has spent running."""

import time
from concurrent.futures import CancelledError, Future
from enum import Enum, auto
from typing import Any

# In a trial's `run_metadata`: its evaluation's `receipt`.
RECEIPT = "gpplus_job"


class CampaignError(RuntimeError):
    """The evaluations keep failing, or the executor does.

    Example:
        >>> try:
        ...     run_campaign(client, evaluate, save_to="run.json")
        ... except CampaignError as error:
        ...     print(error)  # mend the cause, and run again
    """


class Phase(Enum):
    QUEUED = auto()  # it will start from the beginning
    RUNNING = auto()
    PAUSED = auto()  # or nobody knows
    ENDED = auto()  # with a result, or with a failure of its own
    LOST = auto()  # the executor dropped it, which says nothing about the design


class RunningEvaluation:
    """A future of `concurrent.futures`, or anything like one."""

    def __init__(self, future: Any) -> None:
        self.future = future
        self.seconds_running = 0.0
        self._seen_running_at: float | None = None

    def poll(self) -> Phase:
        """Where the evaluation stands. Only the time between two sightings as running counts."""
        phase = self.phase()
        now = self.now()
        if phase is Phase.QUEUED:
            self.seconds_running = 0.0
        elif phase is Phase.RUNNING and self._seen_running_at is not None:
            self.seconds_running += now - self._seen_running_at
        self._seen_running_at = now if phase is Phase.RUNNING else None
        return phase

    def now(self) -> float:
        """The moment for which `phase` holds."""
        return time.monotonic()

    def phase(self) -> Phase:
        if self.future.done():
            cancelled = getattr(self.future, "cancelled", None)
            return Phase.LOST if callable(cancelled) and cancelled() else Phase.ENDED
        return Phase.RUNNING if self.has_started() else Phase.QUEUED

    def has_started(self) -> bool:
        if hasattr(self.future, "running"):
            return self.future.running()
        return getattr(self.future, "state", None) != "PENDING"

    def result(self) -> Any:
        """What an evaluation that has ended returned. If it failed, this raises an `Exception`."""
        error = self.future.exception() if isinstance(self.future, Future) else None
        if error is not None and not isinstance(error, Exception):
            raise RuntimeError(f"The worker was stopped by {error!r}.")  # not ours to obey
        return self.future.result()

    def why_lost(self) -> str:
        try:
            self.future.result()
        except (Exception, CancelledError) as error:
            return repr(error)
        return "cancelled"

    def stop(self) -> bool:
        """Give the evaluation up, and say whether that is settled or has to be asked again."""
        self.future.cancel()
        return True

    def holds_a_worker(self) -> bool:
        """Whether it runs on though it was stopped."""
        return not self.future.done()

    def receipt(self) -> dict[str, str] | None:
        """What a later process needs to find a submitit job, which outlives its driver."""
        if not hasattr(self.future, "job_id"):
            return None
        kind = type(self.future).__name__
        folder = str(self.future.paths.folder)
        return {"kind": kind, "folder": folder, "job_id": self.future.job_id}
