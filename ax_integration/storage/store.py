"""What every kind of store has in common."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration import hooks
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage import internals
from ax_integration.storage.identity import identity_of
from ax_integration.storage.meaning import Problem, differences
from ax_integration.storage.results import Rows
from ax_integration.storage.snapshot import Snapshot
from ax_integration.strategy import settings_of
from botorch_gpplus import process_state

# Version 1 has no such mark. It is Ax's own format, which every later version extends.
MARK = "gpplus_checkpoint"
VERSION = 3
# Ax looks through all of an experiment's trials for each one that it decodes.
TRIALS_AT_ONCE = 2000


class Store(ABC):
    """Writes the problem each time, and of the trials and the strategy only what has changed.

    Attributes:
        title: The location as messages show it, without a password.
        snapshot: What was last loaded or saved.
        loaded_revision: The `revision` of what was last loaded.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.snapshot = Snapshot()
        self.loaded_revision: str | None = None

    @abstractmethod
    def find(self, name: str | None) -> str | None:
        """The name under which to lock and load the campaign that is meant, or raise."""

    @abstractmethod
    def locked(
        self, name: str | None, for_a_run: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Be the only writer of the experiment `name`, or raise."""

    @abstractmethod
    def revision(self, name: str | None) -> str | None:
        """A digest that changes whenever the stored campaign does. None if there is none."""

    @abstractmethod
    def _read(self, name: str | None) -> tuple[Experiment, GenerationStrategy | None] | None:
        """Decode the campaign as it stood at one moment, and set `loaded_revision`."""

    @abstractmethod
    def _write(
        self,
        experiment: Experiment,
        indices: list[int],
        results: dict[int, Rows],
        settings: GPPlusSettings,
        has_new_settings: bool,
    ) -> None:
        """Store the problem, the trials at `indices` and any new settings: all or nothing."""

    def load(self, name: str | None) -> Client | None:
        """The saved campaign, if there is one."""
        if (found := self._read(name)) is None:
            return None
        experiment, strategy = found
        client = Client()
        client.set_experiment(experiment)
        if strategy is not None:
            client.set_generation_strategy(strategy)
        self.snapshot = Snapshot.of(client)
        return client

    def save(self, client: Any) -> None:
        """Bring the store up to date."""
        experiment = hooks.experiment_of(client)
        settings = settings_of(hooks.strategy_of(client))
        identity_of(experiment)
        if settings.cost_model is not None:
            with contextlib.suppress(ValueError), process_state.no_warnings:  # they stop no save
                TrialData(experiment, settings)  # which brings the settings' quotes up to date
        now = Snapshot.of(client)
        indices = now.trials_changed_since(self.snapshot)
        has_new_settings = now.settings != self.snapshot.settings
        self._write(experiment, indices, now.results, settings, has_new_settings)
        self.snapshot = now

    def _check_round_trip(self, experiment: Experiment, read_back: Callable[[], Problem]) -> None:
        with self._refusing(), process_state.no_warnings:
            problem = read_back()
        if lost := differences((experiment.search_space, experiment.optimization_config), problem):
            raise SettingsError(f"{self.title} can't keep this problem exactly. {'; '.join(lost)}.")

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        """Ax's encoders and decoders raise errors of any type on what they can't express."""
        try:
            yield
        except Exception as error:
            raise SettingsError(f"{self.title} can't keep this problem: {error!r}") from error

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        """Ax's decoders also warn of their own use of deprecated classes and default arguments."""
        try:
            with process_state.no_warnings:
                yield
        except SettingsError as error:
            raise SettingsError(f"{self.title} was not opened. {error.message}") from None
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise SettingsError(f"{self.title} is not a saved campaign ({reason}).") from error


def decoded_in_parts(trials: list[Any], decode: Callable[[list[Any]], Experiment]) -> Experiment:
    """`decode(trials)`, in a time that grows no faster than their number."""
    experiment = decode(trials[:TRIALS_AT_ONCE])
    for start in range(TRIALS_AT_ONCE, len(trials), TRIALS_AT_ONCE):
        for index, trial in decode(trials[start : start + TRIALS_AT_ONCE]).trials.items():
            internals.move_trial(trial, experiment, index)
    return experiment


def check_version(version: int) -> None:
    if version > VERSION:
        raise SettingsError(
            f"It was saved in format {version}, and this version reads up to {VERSION}. Upgrade "
            "botorch-gpplus."
        )
