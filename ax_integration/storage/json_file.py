"""Checkpoints in a JSON file that Ax can load."""

import contextlib
import json
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from ax.api.client import Client
from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.core.outcome_constraint import OutcomeConstraint, ScalarizedOutcomeConstraint
from ax.storage.json_store.decoder import generation_strategy_from_json, object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage import internals
from ax_integration.storage.locks import file_lock
from ax_integration.storage.meaning import Problem
from ax_integration.storage.store import MARK, VERSION, Store, edits_of, exact_json, results_of
from ax_integration.strategy import strategy_with
from botorch_gpplus.files import write_atomically


def _limit_to_dict(limit: OutcomeConstraint) -> dict[str, Any]:
    """Ax's JSON keeps the first metric of a sum and no weights, but can read an expression."""
    if len(limit.metric_names) == 1:
        return CORE_ENCODER_REGISTRY[type(limit)](limit)
    return {
        "__type": OutcomeConstraint.__name__,
        "expression": limit.expression,
        "metric_name_to_signature": limit.metric_name_to_signature,
    }


def _text(value: Any) -> str:
    encoders = CORE_ENCODER_REGISTRY | {
        pd.DataFrame: lambda frame: {"__type": "DataFrame", "value": exact_json(frame)},
        **dict.fromkeys((OutcomeConstraint, ScalarizedOutcomeConstraint), _limit_to_dict),
    }
    return json.dumps(object_to_json(value, encoder_registry=encoders))


def _joined(members: dict[Any, str]) -> str:
    """A JSON object whose members are JSON already."""
    return "{" + ", ".join([f'"{key}": {text}' for key, text in members.items()]) + "}"


def _header(experiment: Experiment) -> dict[str, str]:
    """Every member of a stored experiment but its trials and data."""
    members = CORE_ENCODER_REGISTRY[type(experiment)](internals.without_trials(experiment))
    if (config := experiment.optimization_config) is not None:
        members["optimization_config"]["outcome_constraints"] = config.outcome_constraints
    return {key: _text(value) for key, value in members.items()}


def _problem_in(header: dict[str, str], strategy: str) -> Problem:
    experiment = object_from_json(json.loads(_joined(header)))
    generation_strategy_from_json(json.loads(strategy), experiment)  # restores the edits
    return experiment.search_space, experiment.optimization_config


class JsonStore(Store):
    """Encoding a trial takes far longer than writing it, so each one's text is kept."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self.path = path.resolve()
        self.trials: dict[int, str] = {}
        self.results: dict[int, str] = {}
        self.strategy = ""

    def locked(self, name: str | None) -> contextlib.AbstractContextManager[None]:
        return file_lock(self.path, self.title)

    def load(self, name: str | None) -> Client | None:
        if not self.path.exists():
            return None
        try:
            self._check_version(json.loads(self.path.read_bytes()).get(MARK, 1))
            return Client.load_from_json_file(str(self.path))
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise SettingsError(f"{self.title} is not a saved campaign: {error!r}") from error

    def _write(
        self, experiment: Experiment, trials: list[BaseTrial], settings: GPPlusSettings | None
    ) -> None:
        with self._refusing():
            header = _header(experiment)
        strategy = self.strategy
        if settings is not None:  # a new strategy, as the client's has a copy of every trial
            strategy = _text(strategy_with(replace(settings, edits=edits_of(experiment))))
        if not self.strategy:
            self._check_round_trip(experiment, lambda: _problem_in(header, strategy))
        self.strategy = strategy
        self.trials |= {trial.index: _text(trial) for trial in trials}
        for index, data in results_of(experiment, trials).items():
            self.results[index] = _text(OrderedDict({0: data}))
        # Ax names the arms of trials in the order that it reads them.
        body = {"trials": _joined(dict(sorted(self.trials.items())))}
        body["data_by_trial"] = _joined(self.results)
        snapshot = {
            "_type": '"Client"',
            MARK: str(VERSION),
            "experiment": _joined(header | body),
            "generation_strategy": self.strategy,
        }
        write_atomically(self.path, _joined(snapshot).encode())
