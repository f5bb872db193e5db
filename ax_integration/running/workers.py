"""Evaluations in flight, on any engine whose `submit` returns something like a future."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any


class InProcess(Executor):
    """Evaluates at once, or in a thread that can be left behind if there is a time limit."""

    def __init__(self, threaded: bool) -> None:
        self.threaded = threaded

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except Exception as error:
                future.set_exception(error)

        if self.threaded:
            threading.Thread(target=run, daemon=True).start()
        else:
            run()
        return future


@dataclass
class Flight:
    """One evaluation: a future of `concurrent.futures` or Dask, or a submitit job."""

    future: Any
    started: float | None = None

    def is_queued(self) -> bool:
        if isinstance(self.future, Future):
            return not self.future.running()
        return getattr(self.future, "state", None) == "PENDING"

    def overdue(self, timeout: float | None, count_queue: bool) -> bool:
        if timeout is None:
            return False
        if self.started is None and (count_queue or not self.is_queued()):
            self.started = time.monotonic()
        return self.started is not None and time.monotonic() - self.started > timeout

    def receipt(self) -> dict[str, str] | None:
        """What a later process needs to find a submitit job, which outlives its driver."""
        if not hasattr(self.future, "job_id"):
            return None
        kind, folder = type(self.future).__name__, str(self.future.paths.folder)
        return {"kind": kind, "folder": folder, "job_id": self.future.job_id}


class _OrphanedLocalJob:
    """submitit calls a local job done once its driver is gone, though the process runs on."""

    def __init__(self, job: Any) -> None:
        self.job, self.result, self.cancel = job, job.result, job.cancel

    def done(self) -> bool:
        import psutil

        with contextlib.suppress(psutil.Error):
            process = psutil.Process(int(self.job.job_id))
            return self.job.paths.result_pickle.exists() or "submitit" not in str(process.cmdline())
        return True


def find_again(receipt: dict[str, str] | None) -> Flight | None:
    """The job of an earlier run, if it has a result or may still get one."""
    if receipt is None or not os.path.isdir(receipt["folder"]):
        return None
    import submitit

    kind = submitit.SlurmJob if receipt["kind"] == "SlurmJob" else submitit.LocalJob
    job: Any = kind(folder=receipt["folder"], job_id=receipt["job_id"])
    future = job if kind is submitit.SlurmJob else _OrphanedLocalJob(job)
    return Flight(future) if job.paths.result_pickle.exists() or not future.done() else None


class Workers:
    def __init__(self, executor: Any, count: int | None, threaded: bool) -> None:
        if executor is None:
            if count not in (None, 1):
                raise ValueError(f"workers is {count}, but more than one needs an executor.")
            executor, count = InProcess(threaded), 1
        if not hasattr(executor, "submit"):
            raise TypeError(f"executor must have a submit method, got {type(executor).__name__}.")
        self.is_dask = hasattr(executor, "nthreads")
        if count is None:
            count = sum(executor.nthreads().values()) if self.is_dask else None
            count = count or getattr(executor, "_max_workers", None)
        if count is None or count < 1:
            raise ValueError("workers must say how many trials to keep in flight on this executor.")
        self.executor = self.given = executor
        self.count = count

    def submit(self, evaluate: Callable[..., Any], parameters: dict[str, Any]) -> Flight:
        # Dask would otherwise hand back an earlier, failed future for equal arguments.
        options = {"pure": False} if self.is_dask else {}
        try:
            return Flight(self.executor.submit(evaluate, parameters, **options))
        except BrokenProcessPool:
            # One lost worker breaks such a pool for good, so carry on in one like it.
            old = self.executor
            self.executor = ProcessPoolExecutor(
                old._max_workers, old._mp_context, old._initializer, old._initargs
            )
            return Flight(self.executor.submit(evaluate, parameters))

    def close(self) -> None:
        if self.executor is not self.given:
            self.executor.shutdown(wait=False, cancel_futures=True)
