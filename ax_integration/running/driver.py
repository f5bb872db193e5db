"""The loop that asks for trials, starts them and records how they end."""

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ax.api.client import Client
from ax.exceptions.core import DataRequiredError, OptimizationComplete
from tqdm.auto import tqdm

from ax_integration import hooks
from ax_integration.data.records import State
from ax_integration.data.typed import Typed, note
from ax_integration.running import progress
from ax_integration.running.executors.evaluation import (
    RECEIPT,
    CampaignError,
    Phase,
    RunningEvaluation,
)
from ax_integration.running.executors.workers import Evaluate, Workers
from ax_integration.running.outage import Outage
from ax_integration.running.readings import as_metrics, as_reason
from ax_integration.storage.store import Store
from ax_integration.strategy import trial_data_of

# Short beside a suggestion, and long enough for the waiting to take no processor time.
POLL_SECONDS = 0.02
# How often the executor may drop one trial.
MOST_LOSSES = 5
# How long to wait for workers that are all stuck in timed-out evaluations.
STUCK_TIMEOUTS = 10
STUCK_SECONDS = 30.0


class Driver:
    """Each running trial is in `evaluations`, or in `backlog` until the executor has taken it."""

    def __init__(
        self,
        client: Client,
        evaluate: Evaluate,
        workers: Workers,
        store: Store | None,
        timeout: float | None,
        bar: tqdm,
    ) -> None:
        self.client = client
        self.evaluate = evaluate
        self.workers = workers
        self.store = store
        self.timeout = timeout
        self.bar = bar
        self.experiment = hooks.experiment_of(client)
        self.first_data = trial_data_of(client)
        self.evaluations: dict[int, RunningEvaluation] = {}
        self.backlog: list[int] = []
        self.left_behind: list[RunningEvaluation] = []
        self.last_unstuck = time.monotonic()
        self.failures: list[str] = []
        self.outage = Outage(self.experiment, self.first_data)
        self.losses: Counter[int] = Counter()

    def run(self, max_trials: int | None, max_failures: int) -> str:
        self._save()
        self._show()
        self._recover()
        self.backlog += self.outage.probe()
        try:
            try:
                reason = self._loop(max_trials, max_failures)
            except Exception as error:
                self._wind_down(error)
                raise
        except KeyboardInterrupt:
            self._keep_results()
            raise
        hopeless = not trial_data_of(self.client).having(State.DONE)
        if len(self.failures) >= max_failures or (self.failures and hopeless):
            causes = "; ".join(f"{n} x {why}" for why, n in Counter(self.failures).most_common(3))
            self.outage.declare()
            self._save()
            raise CampaignError(f"The last {len(self.failures)} evaluations all failed: {causes}")
        return reason

    def _loop(self, max_trials: int | None, max_failures: int) -> str:
        reason: str | None = None
        while True:
            if self._collect():
                reason = None  # a result may free budget, or be the progress that was missing
                self.workers.submitting.allow_another_try()
            self._check_workers()
            if len(self.failures) >= max_failures:
                reason = "Evaluations keep failing."
                self.backlog = []
            has_room = len(self.evaluations) < self.workers.count
            if has_room and self.backlog and self.workers.submitting.is_due:
                self._launch()
            elif has_room and not self.backlog and reason is None:
                reason = self._ask(max_trials)
            elif self.evaluations or self.backlog:
                time.sleep(POLL_SECONDS)
            else:
                return reason or ""

    def _wind_down(self, error: Exception) -> None:
        """Start nothing more, but record what has been paid for, unless it is out of reach."""
        if self.evaluations and not isinstance(error, CampaignError):
            message = f"Stopping once {len(self.evaluations)} evaluations have ended: {error!r}"
            self.bar.write(message, file=sys.stderr)
        while waiting := len(self.evaluations):
            try:
                self._collect()
                self._check_workers()
            except Exception:  # the client has a result even if saving it failed
                if len(self.evaluations) == waiting:
                    break
            time.sleep(POLL_SECONDS)
        with contextlib.suppress(Exception):
            self._save()

    def _keep_results(self) -> None:
        """Ctrl-C reaches local workers too, so their failures say nothing."""
        for index, evaluation in list(self.evaluations.items()):
            if evaluation.poll() is Phase.ENDED:
                result, failure = self._outcome(evaluation)
                if failure is None:
                    self._record(index, result, None)

    def _check_workers(self) -> None:
        """Raise if waiting will bring no more results."""
        self.workers.slurm.check()
        if not self.evaluations:  # until then, a limit on the number of jobs may be the cause
            self.workers.submitting.check()
        self.left_behind = [
            evaluation for evaluation in self.left_behind if evaluation.holds_a_worker()
        ]
        size = self.workers.size() if self.left_behind and self.evaluations else None
        waited = time.monotonic() - self.last_unstuck
        if not size or len(self.left_behind) < size:
            self.last_unstuck = time.monotonic()
        elif waited > max(STUCK_TIMEOUTS * (self.timeout or 0), STUCK_SECONDS):
            raise CampaignError(
                f"For {waited:.0f} seconds, every worker has been stuck in an evaluation that "
                "timed out. Run the campaign again with new workers to go on."
            )

    def _recover(self) -> None:
        """Settle the running trials, or find their jobs, or put them in the backlog."""
        for index, trial in sorted(self.experiment.trials.items()):
            if not trial.status.is_running:
                continue
            if self._has_result(index):
                self.client.complete_trial(index)
                self._save()
            elif evaluation := self.workers.find_again(trial.run_metadata.get(RECEIPT)):
                self.evaluations[index] = evaluation
            else:
                self._start_again(index)

    def _has_result(self, index: int) -> bool:
        """A client with its own database saves a trial's data, and then its status."""
        data = self.experiment.lookup_data(trial_indices=[index]).df
        final = data[data["step"].isna()] if "step" in data else data
        return set(self.first_data.opt_config.names) <= set(final["metric_name"])

    def _start_again(self, index: int) -> None:
        """A suggestion that has since been ruled out is dropped; the user's own trials are not."""
        records = self.first_data.having(State.PENDING)
        if any(r.trial_index == index and r.phase and not r.allowed for r in records):
            self.client.mark_trial_abandoned(index)
            self._save()
        else:
            self.backlog.append(index)

    def _design(self, index: int) -> dict[str, Any]:
        parameters = self.experiment.trials[index].arms[0].parameters
        added = self.experiment.search_space.backfill_values()
        return parameters | {name: added[name] for name in added if name not in parameters}

    def _ask(self, max_trials: int | None) -> str | None:
        """Start a new trial, or return why there is none for now."""
        if max_trials is not None and len(self.experiment.trials) >= max_trials:
            return f"The experiment has {max_trials} trials."
        try:
            (index,) = self.client.get_next_trials(max_trials=1)
        except (OptimizationComplete, DataRequiredError) as stop:
            return stop.message
        self._save()
        self.backlog.append(index)
        self._launch()
        return None

    def _launch(self) -> None:
        index = self.backlog[0]
        evaluation = self.workers.submit(self.evaluate, self._design(index))
        if evaluation is None:
            return
        self.evaluations[self.backlog.pop(0)] = evaluation
        if receipt := evaluation.receipt():
            self.experiment.trials[index].update_run_metadata({RECEIPT: receipt})
            self._save()

    def _collect(self) -> bool:
        """Deal with every evaluation that is over, and say whether there was one."""
        before = len(self.evaluations)
        self.workers.refresh()
        for index, evaluation in list(self.evaluations.items()):
            phase = evaluation.poll()
            if phase is Phase.ENDED:
                self._record(index, *self._outcome(evaluation))
            elif phase is Phase.LOST:
                self._lose(index)
            elif self.timeout and evaluation.seconds_running > self.timeout and evaluation.stop():
                self.left_behind.append(evaluation)
                self._record(index, {}, f"Timed out after {self.timeout:g} seconds.")
        return len(self.evaluations) < before

    def _lose(self, index: int) -> None:
        cause = self.evaluations.pop(index).why_lost()
        self.losses[index] += 1
        if self.losses[index] >= MOST_LOSSES:
            raise CampaignError(
                f"The executor dropped trial {index} {MOST_LOSSES} times: {cause}\n"
                "No trial was failed for it. Run the campaign again to go on."
            )
        self._start_again(index)
        warnings.warn(f"The executor dropped trial {index}: {cause}", RuntimeWarning, stacklevel=2)

    def _outcome(self, evaluation: RunningEvaluation) -> tuple[dict[str, Any], str | None]:
        try:
            return as_metrics(evaluation.result(), self.first_data, self.experiment)
        except Exception as error:
            return {}, f"{type(error).__name__}: {error}"

    def _record(self, index: int, result: dict[str, Any], failure: str | None) -> None:
        with _uninterrupted():
            del self.evaluations[index]
            typed = {name: v if isinstance(v, Typed) else None for name, v in result.items()}
            note(self.experiment.trials[index], typed)
            if result:
                numbers = {name: found.value for name, found in typed.items() if found}
                self.client.attach_data(index, result | numbers)
            if failure is None:
                self.client.complete_trial(index)
                self.failures.clear()
                self.backlog += self.outage.succeeded(index)
            else:
                self.experiment.trials[index].update_run_metadata({"failure": failure})
                self.client.mark_trial_failed(index, as_reason(failure))
                self.failures.append(as_reason(failure))
                self.outage.failed(index)
            self._save()
        self._show()

    def _save(self) -> None:
        if self.store is not None:
            with _uninterrupted():
                self.store.save(self.client)

    def _show(self) -> None:
        if not self.bar.disable:
            progress.show(self.bar, self.client)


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
