"""What every kind of checkpoint has in common."""

import contextlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from ax.api.client import Client
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus

from ax_integration import hooks
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage.meaning import Problem, differences
from ax_integration.strategy import settings_of

# Version 1 has no such mark. It is Ax's own format, which every later version extends.
MARK, VERSION = "gpplus_checkpoint", 2


class Store(ABC):
    """Writes the problem each time, and of the trials and the strategy only what has changed."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._statuses: dict[int, TrialStatus] = {}
        self._settings: dict[str, Any] = {}

    @abstractmethod
    def locked(self, name: str | None) -> contextlib.AbstractContextManager[None]:
        """Be the only driver of the experiment `name`, or raise."""

    @abstractmethod
    def load(self, name: str | None) -> Client | None:
        """The saved campaign, if there is one."""

    @abstractmethod
    def _write(
        self, experiment: Experiment, trials: list[BaseTrial], settings: GPPlusSettings | None
    ) -> None:
        """Store the problem, `trials` with their data, and `settings` if given: all or nothing."""

    def only_name(self, name: str | None) -> str | None:
        return name

    def save(self, client: Client, trial_index: int | None = None) -> None:
        """Bring the checkpoint up to date. `trial_index` has changed, even if its status hasn't."""
        experiment, settings = hooks.experiment_of(client), settings_of(hooks.strategy_of(client))
        if trial_index is not None:
            self._statuses.pop(trial_index, None)
        trials = [t for i, t in experiment.trials.items() if self._statuses.get(i) != t.status]
        fields = vars(settings) | {"edits": edits_of(experiment)}
        unchanged = all(_is_same(v, self._settings.get(name, ...)) for name, v in fields.items())
        self._write(experiment, trials, None if unchanged else settings)
        self._statuses |= {trial.index: trial.status for trial in trials}
        self._settings = fields

    def _check_round_trip(self, experiment: Experiment, read_back: Callable[[], Problem]) -> None:
        with self._refusing():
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

    def _check_version(self, version: int) -> None:
        if version > VERSION:
            raise SettingsError(
                f"{self.title} was saved in format {version}, and this version reads up to "
                f"{VERSION}. Upgrade botorch-gpplus."
            )


def _is_same(new: Any, old: Any) -> bool:
    return new is old or (isinstance(new, list) and new == old)


def edits_of(experiment: Experiment) -> list[list[Any]]:
    """In the form of `GPPlusSettings.edits`."""
    edits = [[p.name, p.backfill_value, p.default_value] for p in experiment.parameters.values()]
    return [edit for edit in edits if edit[1:] != [None, None]]


def results_of(experiment: Experiment, trials: list[BaseTrial]) -> dict[int, Data]:
    """The data of those of `trials` that have any."""
    table = experiment.lookup_data().full_df
    wanted = table[table["trial_index"].isin([trial.index for trial in trials])]
    return {int(index): Data(df=rows) for index, rows in wanted.groupby("trial_index")}


def exact_json(frame: pd.DataFrame) -> str:
    """Ax keeps ten decimals, which would wipe out a result near 1e-11."""
    stored = json.loads(frame.to_json())
    for name in {"mean", "sem"} & set(stored):
        values = [None if pd.isna(value) else float(value) for value in frame[name]]
        stored[name] = dict(zip(stored[name], values, strict=True))
    return json.dumps(stored)
