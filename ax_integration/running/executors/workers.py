"""Starting evaluations, on any engine whose `submit` returns something like a future."""

import tempfile
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from ax_integration.running.executors import jobs
from ax_integration.running.executors.backoff import Backoff
from ax_integration.running.executors.dask_tasks import Dask
from ax_integration.running.executors.evaluation import Phase, RunningEvaluation
from ax_integration.storage import internals

Evaluate = Callable[[dict[str, Any]], Any]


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
            except BaseException as error:
                future.set_exception(error)  # in a thread, nothing else would tell of an exit
                if not (self.threaded or isinstance(error, Exception)):
                    raise

        if self.threaded:
            threading.Thread(target=run, daemon=True).start()
        else:
            run()
        return future


class PoolEvaluation(RunningEvaluation):
    """A process pool calls a future running while it still waits, so the worker leaves a mark."""

    def __init__(self, future: Any, mark: Path) -> None:
        super().__init__(future)
        self.mark = mark
        self.is_marked = False

    def has_started(self) -> bool:
        self.is_marked = self.is_marked or self.mark.exists()
        return self.is_marked

    def phase(self) -> Phase:
        phase = super().phase()
        # A worker that dies takes the pool's whole queue with it.
        if phase is Phase.ENDED and isinstance(self.future.exception(), BrokenExecutor):
            return phase if self.has_started() else Phase.LOST
        return phase


def _marked(mark: Path, evaluate: Evaluate, parameters: dict[str, Any]) -> Any:
    mark.parent.mkdir(mode=0o700, exist_ok=True)  # temporary folders get swept in a long campaign
    mark.touch()
    return evaluate(parameters)


class Workers:
    """An executor, with `count` evaluations to keep under way on it."""

    def __init__(self, executor: Any, count: int | None, timed: bool) -> None:
        if executor is None:
            if count not in (None, 1):
                raise ValueError(f"workers is {count}, but more than one needs an executor.")
            executor = InProcess(threaded=timed)
            count = 1
        if not hasattr(executor, "submit"):
            raise TypeError(f"executor must have a submit method, got {type(executor).__name__}.")
        self.executor = self.given = executor
        behind = internals.dask_behind(executor)
        self.dask = None if behind is None else Dask(*behind, timed=timed)
        count = self.size() if count is None else count
        if count is None or count < 1:
            raise ValueError("workers must say how many trials to keep under way on this executor.")
        self.count = count
        self.slurm = jobs.Slurm()
        self.submitting = Backoff("Submitting a job (sbatch)")
        self.marks: tempfile.TemporaryDirectory[str] | None = None

    def size(self) -> int | None:
        """How many evaluations can run at once, if the executor says."""
        if self.dask is not None:
            return self.dask.size()
        return internals.pool_size(self.executor)

    def submit(self, evaluate: Evaluate, parameters: dict[str, Any]) -> RunningEvaluation | None:
        """Start an evaluation. None means that the scheduler failed: see `submitting`."""
        if self.dask is not None:
            return self.dask.submit(evaluate, parameters)
        if internals.is_process_pool(self.executor):
            return self._submit_to_pool(evaluate, parameters)
        try:
            future = self.executor.submit(evaluate, parameters)
        except jobs.submission_errors(self.executor) as error:
            self.submitting.failed(error)
            return None
        self.submitting.succeeded()
        return self.slurm.watch(future) if jobs.is_slurm_job(future) else RunningEvaluation(future)

    def _submit_to_pool(self, evaluate: Evaluate, parameters: dict[str, Any]) -> RunningEvaluation:
        self.marks = self.marks or tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        mark = Path(self.marks.name) / uuid.uuid4().hex
        try:
            future = self.executor.submit(_marked, mark, evaluate, parameters)
        except BrokenProcessPool:
            # One lost worker breaks such a pool for good, so carry on in one like it.
            self.executor = ProcessPoolExecutor(*internals.pool_arguments(self.executor))
            future = self.executor.submit(_marked, mark, evaluate, parameters)
        return PoolEvaluation(future, mark)

    def find_again(self, receipt: dict[str, str] | None) -> RunningEvaluation | None:
        return jobs.find_again(receipt, self.slurm)

    def refresh(self) -> None:
        """Ask the scheduler where its evaluations stand, if it is time to."""
        self.slurm.refresh()
        if self.dask is not None:
            self.dask.refresh()

    def close(self) -> None:
        if self.executor is not self.given:
            self.executor.shutdown(wait=False, cancel_futures=True)
        if self.dask is not None:
            self.dask.close()
        if self.marks is not None:
            self.marks.cleanup()
