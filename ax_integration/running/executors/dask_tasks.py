"""Evaluations on Dask, whose futures don't tell waiting from running."""

import asyncio
import contextlib
import inspect
import time
import uuid
from collections.abc import Callable
from typing import Any

from ax_integration.running.executors.evaluation import Phase, RunningEvaluation

POLL_SECONDS = 0.25


class Dask:
    """With a time limit, each task tells the scheduler on which worker it has begun."""

    def __init__(self, client: Any, options: dict[str, Any], timed: bool) -> None:
        self.client = client
        self.options = options
        self.timed = timed
        self.board = f"gpplus-{uuid.uuid4().hex}"
        self.running: set[str] = set()
        self.last_asked = 0.0
        self.given_up: list[Any] = []
        self.threads: int | None = None

    def size(self) -> int:
        if self.threads is None:
            self.threads = sum(self.client.nthreads().values())
        return self.threads

    def submit(self, evaluate: Callable[..., Any], parameters: dict[str, Any]) -> "DaskEvaluation":
        # A new key each time, or Dask would hand back an earlier future for equal arguments.
        key = f"evaluate-{uuid.uuid4().hex}"
        board = self.board

        def announced(parameters: dict[str, Any]) -> Any:  # pickled whole: workers need none of us
            from distributed import get_client, get_worker

            get_client().set_metadata([board, key], get_worker().address)
            result = evaluate(parameters)
            return asyncio.run(result) if inspect.iscoroutine(result) else result

        task = announced if self.timed else evaluate
        return DaskEvaluation(self.client.submit(task, parameters, key=key, **self.options), self)

    def refresh(self) -> None:
        if not self.timed or time.monotonic() - self.last_asked < POLL_SECONDS:
            return
        self.running = set()
        self.threads = None
        with contextlib.suppress(Exception):  # the futures tell if the scheduler is gone
            begun = self.client.get_metadata([self.board], default={})
            # A task whose worker was lost waits again, on another one or on none.
            assigned = self.client.processing()
            self.running = {key for key, worker in begun.items() if key in assigned.get(worker, ())}
        self.last_asked = time.monotonic()
        for future in [future for future in self.given_up if future.key not in self.running]:
            self.given_up.remove(future)
            future.cancel()

    def close(self) -> None:
        if self.timed and self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.cancel(self.given_up)
                self.client.set_metadata([self.board], {})


class DaskEvaluation(RunningEvaluation):
    def __init__(self, future: Any, dask: Dask) -> None:
        super().__init__(future)
        self.dask = dask
        self.value: Any = None

    def phase(self) -> Phase:
        phase = super().phase()
        if phase is Phase.ENDED and self.future.status != "error":
            try:
                self.value = self.future.result()
            except Exception:  # it succeeded, and its result could not be fetched
                return Phase.LOST
        return phase

    def result(self) -> Any:
        return self.future.result() if self.future.status == "error" else self.value

    def has_started(self) -> bool:
        return self.future.key in self.dask.running

    def stop(self) -> bool:
        """Cancelling frees no thread, and the scheduler would queue other trials behind it."""
        self.dask.given_up.append(self.future)
        return True

    def holds_a_worker(self) -> bool:
        return self.has_started()
