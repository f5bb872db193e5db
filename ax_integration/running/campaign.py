"""Running a campaign to its stop."""

import contextlib
import logging
import math
import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from typing import Any

from ax.api.client import Client
from ax.exceptions.core import DataRequiredError, OptimizationComplete
from tqdm.auto import tqdm

from ax_integration import hooks
from ax_integration.generation.ledger import Ledger
from ax_integration.generation.records import State
from ax_integration.running.checkpoints import Store, open_store, resume
from ax_integration.running.workers import Flight, Workers, find_again
from ax_integration.settings import SettingsError, check_count, check_positive
from ax_integration.strategy import ledger_of, settings_of

POLL_SECONDS = 0.02
RECEIPT = "gpplus_job"


class CampaignError(RuntimeError):
    """The evaluations keep failing."""


def run_campaign(
    client: Client,
    evaluate: Callable[[dict[str, Any]], Any],
    budget: float | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    save_to: str | os.PathLike[str] | None = None,
    max_trials: int | None = None,
    max_failures: int = 10,
    progress: bool = True,
) -> str:
    """Suggest, evaluate and record trials until the strategy stops; return the reason it did.

    An evaluation that raises, gives NaN, times out or loses its worker becomes a failed trial.
    Trials that are running when the call starts are settled first, by evaluating them again or,
    with submitit, by finding their jobs.

    Args:
        client: With its `gpplus_strategy` set.
        evaluate: Maps parameters to the objective's value, or to a dict of metrics. A value may be
            a pair of mean and standard error.
        budget: The total cost, of earlier trials too. It replaces the strategy's.
        executor: A `concurrent.futures` executor, a Dask client or a submitit executor.
            Evaluations run in this process if None.
        workers: How many trials to keep in flight. By default, as many as the executor has workers.
        timeout: Seconds after which an evaluation counts as failed.
        save_to: A `.json` file, any other file for SQLite, or a database URL. It is written after
            every result, and the campaign resumes from it if it exists.
        max_trials: Stop at this many trials in the experiment.
        max_failures: Raise `CampaignError` after this many failures in a row.
        progress: Show a progress bar.
    """
    if not isinstance(client, Client) or not callable(evaluate):
        raise TypeError("run_campaign takes an ax.api.client.Client and a function to evaluate.")
    for name, value in (("budget", budget), ("timeout", timeout), ("max_trials", max_trials)):
        if value is not None:
            check_positive(name, value)
    check_count("max_failures", max_failures, least=1)
    settings = ledger_of(client).settings
    if not (budget or max_trials or settings.budget or settings.patience or settings.candidates):
        raise SettingsError("Nothing would stop this campaign: give a budget or max_trials.")
    pool = Workers(executor, workers, threaded=timeout is not None)
    store = None if save_to is None else open_store(save_to)
    if store is not None:
        resume(client, store)
    if budget is not None:
        settings_of(hooks.strategy_of(client)).budget = float(budget)
    with (
        contextlib.closing(pool),
        _quiet_ax(),
        tqdm(disable=not progress, bar_format="starting") as bar,
    ):
        return _Campaign(client, evaluate, pool, store, timeout, bar).run(max_trials, max_failures)


class _Campaign:
    def __init__(
        self,
        client: Client,
        evaluate: Callable[[dict[str, Any]], Any],
        workers: Workers,
        store: Store | None,
        timeout: float | None,
        bar: tqdm,
    ) -> None:
        self.client, self.evaluate, self.workers = client, evaluate, workers
        self.store, self.timeout, self.bar = store, timeout, bar
        self.experiment = hooks.experiment_of(client)
        self.flights: dict[int, Flight] = {}
        self.left_behind: list[Flight] = []
        self.failures: list[str] = []

    def run(self, max_trials: int | None, max_failures: int) -> str:
        self._save()
        self._show()
        backlog = self._recover()
        reason: str | None = None
        try:
            while True:
                if self._collect():
                    reason = None  # a result may free budget, or be the progress that was missing
                if len(self.failures) >= max_failures:
                    reason, backlog = "Evaluations keep failing.", []
                if reason is None and len(self.flights) < self.workers.count:
                    if backlog:
                        self._launch(backlog.pop(0))
                    else:
                        reason = self._ask(max_trials)
                elif self.flights:
                    time.sleep(POLL_SECONDS)
                else:
                    break
        except KeyboardInterrupt:
            self._collect(interrupted=True)
            raise
        hopeless = not ledger_of(self.client).having(State.DONE)
        if len(self.failures) >= max_failures or (self.failures and hopeless):
            causes = "; ".join(f"{n} x {why}" for why, n in Counter(self.failures).most_common(3))
            raise CampaignError(f"The last {len(self.failures)} evaluations all failed: {causes}")
        return reason or ""

    def _recover(self) -> list[int]:
        """Take up the jobs of running trials; return those that need evaluating again."""
        backlog, ledger = [], ledger_of(self.client)
        for record in ledger.having(State.PENDING):
            index, trial = record.trial_index, self.experiment.trials[record.trial_index]
            if not trial.status.is_running:
                continue
            if self._has_result(index, ledger):
                self.client.complete_trial(index)
                self._save(index)
            elif flight := find_again(trial.run_metadata.get(RECEIPT)):
                self.flights[index] = flight
            else:
                backlog.append(index)
        return backlog

    def _has_result(self, index: int, ledger: Ledger) -> bool:
        """A client with its own database saves a trial's data, and then its status."""
        data = self.experiment.lookup_data(trial_indices=[index]).df
        final = data[data["step"].isna()] if "step" in data else data
        return set(ledger.aim.names) <= set(final["metric_name"])

    def _ask(self, max_trials: int | None) -> str | None:
        """Start a new trial, or return why there is none for now."""
        if max_trials is not None and len(self.experiment.trials) >= max_trials:
            return f"The experiment has {max_trials} trials."
        try:
            (index,) = self.client.get_next_trials(max_trials=1)
        except (OptimizationComplete, DataRequiredError) as stop:
            return stop.message
        self._save(index)
        self._launch(index)
        return None

    def _launch(self, index: int) -> None:
        trial = self.experiment.trials[index]
        flight = self.flights[index] = self.workers.submit(self.evaluate, trial.arms[0].parameters)
        if receipt := flight.receipt():
            trial.update_run_metadata({RECEIPT: receipt})
            self._save(index)

    def _collect(self, interrupted: bool = False) -> bool:
        """Record every evaluation that has ended, and say whether there was one."""
        before = len(self.flights)
        # With every worker stuck in a timed-out evaluation, queued ones would never start.
        clogged = sum(not flight.future.done() for flight in self.left_behind) >= self.workers.count
        for index, flight in list(self.flights.items()):
            if flight.future.done():
                result, failure = self._outcome(flight)
                if failure is None or not interrupted:  # Ctrl-C reaches local workers too
                    self._record(index, result, failure)
            elif flight.overdue(self.timeout, count_queue=clogged):
                flight.future.cancel()
                self.left_behind.append(flight)
                self._record(index, {}, f"Timed out after {self.timeout:g} seconds.")
        return len(self.flights) < before

    def _outcome(self, flight: Flight) -> tuple[dict[str, Any], str | None]:
        future = flight.future
        error = (
            future.exception() if isinstance(future, Future) and not future.cancelled() else None
        )
        if isinstance(error, KeyboardInterrupt | SystemExit):  # the worker's, not ours to obey
            return {}, repr(error)
        ledger = ledger_of(self.client)
        try:
            return _as_metrics(flight.future.result(), ledger)
        except (Exception, CancelledError) as error:
            return {}, f"{type(error).__name__}: {error}"

    def _record(self, index: int, result: dict[str, Any], failure: str | None) -> None:
        with _uninterrupted():
            if result:
                self.client.attach_data(index, result)
            if failure is None:
                self.client.complete_trial(index)
                self.failures.clear()
            else:
                self.experiment.trials[index].update_run_metadata({"failure": failure})
                self.client.mark_trial_failed(index, _shortened(failure))
                self.failures.append(_shortened(failure))
            del self.flights[index]
            self._save(index)
        self._show()

    def _save(self, index: int | None = None) -> None:
        if self.store is not None:
            with _uninterrupted():
                self.store.save(self.client, index)

    def _show(self) -> None:
        if self.bar.disable:
            return
        ledger = ledger_of(self.client)
        finished, front = ledger.having(State.DONE, State.FAILED), ledger.front()
        counts = Counter("trials" if r.source is None else r.source for r in finished)
        parts = [f"{source}: {count}" for source, count in counts.items()]
        if len(ledger.aim.objectives) > 1:
            parts.insert(0, f"front of {len(front)}")
        elif front:
            parts.insert(0, f"best {ledger.aim.values(front[0].measurements)[0]:.5g}")
        self.bar.total = ledger.settings.budget
        total = " of {total:g} |{bar}|" if self.bar.total else ""
        self.bar.bar_format = "spent {n:g}" + total + " {elapsed}{postfix}"
        self.bar.n = math.fsum(record.cost for record in finished)
        self.bar.total = self.bar.total and max(self.bar.total, self.bar.n)
        self.bar.set_postfix_str(", ".join(parts))


def _as_metrics(returned: Any, ledger: Ledger) -> tuple[dict[str, Any], str | None]:
    """The finite metrics of an evaluation, and why it counts as failed if it does."""
    if not isinstance(returned, Mapping):
        returned = {ledger.aim.names[0]: returned}
    metrics: dict[str, Any] = {}
    for name, value in returned.items():
        mean, sem = value if isinstance(value, tuple | list) else (value, None)
        usable = mean is not None and math.isfinite(mean)
        if usable and not (name == ledger.settings.cost_metric and mean <= 0):
            known = sem is not None and 0 <= sem < math.inf
            metrics[name] = (float(mean), float(sem)) if known else float(mean)
    needed = [*ledger.aim.names, *filter(None, [ledger.settings.cost_metric])]
    missing = [name for name in needed if name not in metrics]
    return metrics, f"No finite value of {missing} in {returned}." if missing else None


def _shortened(reason: str) -> str:
    """Ax's SQL schema gives a reason 100 characters. A remote traceback ends with its cause."""
    return reason if len(reason) <= 100 else f"{reason[:45]} ... {reason[-50:]}"


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block is done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []
    previous = signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def _quiet_ax() -> Iterator[None]:
    """Ax logs two lines a trial, which would break up the progress bar."""
    logger = logging.getLogger("ax.api.client")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
