"""A campaign in a JSON file that Ax can load too."""

import contextlib
import copy
import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ax.core.experiment import Experiment
from ax.core.outcome_constraint import OutcomeConstraint, ScalarizedOutcomeConstraint
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.decoder import generation_strategy_from_json, object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY

from ax_integration.settings import GPPlusSettings
from ax_integration.storage import internals, notes, screening
from ax_integration.storage.fits import FITS
from ax_integration.storage.locks import file_lock
from ax_integration.storage.meaning import Problem
from ax_integration.storage.results import Rows, as_text, data_from, from_text
from ax_integration.storage.store import MARK, VERSION, Store, check_version, decoded_in_parts
from ax_integration.strategy import strategy_with
from botorch_gpplus.files import remove_drafts, write_atomically

_FITS = re.compile(rf', "{FITS}": "[^"]*"'.encode())


class JsonStore(Store):
    """Encoding a trial takes far longer than writing it, so each one's text is kept."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self.path = path.resolve()
        self.trials: dict[int, str] = {}
        self.results: dict[int, str] = {}
        self.strategy = ""
        self.others = {"_type": '"Client"'}  # an `AxClient`'s file has more

    def find(self, name: str | None) -> str | None:
        if not self.path.exists():
            raise FileNotFoundError(f"There is no campaign at {self.title}.")
        return name

    @contextlib.contextmanager
    def locked(self, name: str | None, for_a_run: bool = False) -> Iterator[None]:
        with file_lock(self.path, self.title, for_a_run):
            remove_drafts(self.path)
            yield

    def revision(self, name: str | None) -> str | None:
        content = self.path.read_bytes() if self.path.exists() else b""
        return _digest(content) if content else None  # a failed save of Ax's leaves an empty file

    def _read(self, name: str | None) -> tuple[Experiment, GenerationStrategy | None] | None:
        if not self.path.exists():
            return None
        content = self.path.read_bytes()
        self.loaded_revision = _digest(content)
        with self._decoding():
            stored = json.loads(content)
            check_version(stored.pop(MARK, 1))
            screening.check_json(stored)
            _mend_sums(stored)
            experiment = _experiment_from(stored.pop("experiment"))
            strategy = stored.pop("generation_strategy", None)
            if strategy is not None:
                strategy = generation_strategy_from_json(strategy, experiment)
        self.others = {key: json.dumps(value) for key, value in stored.items()}
        return experiment, strategy

    def _write(
        self,
        experiment: Experiment,
        indices: list[int],
        results: dict[int, Rows],
        settings: GPPlusSettings,
        has_new_settings: bool,
    ) -> None:
        with self._refusing():
            header = _header(experiment)
        if not self.strategy:
            self._check_round_trip(experiment, lambda: _problem_in(header))
        if has_new_settings or not self.strategy:
            # A new strategy, as the client's has a copy of every trial.
            self.strategy = _text(strategy_with(settings))
        for index in {*indices} | (experiment.trials.keys() - self.trials.keys()):
            self.trials[index] = _text(experiment.trials[index])
            self.results.pop(index, None)
            if index in results:
                self.results[index] = _results_text(results[index])
        # Ax names the arms of trials in the order that it reads them.
        header["trials"] = _joined(dict(sorted(self.trials.items())))
        header["data_by_trial"] = _joined(dict(sorted(self.results.items())))
        members = self.others | {
            MARK: str(VERSION),
            "experiment": _joined(header),
            "generation_strategy": self.strategy,
        }
        write_atomically(self.path, _joined(members).encode())


def _digest(content: bytes) -> str:
    """The stored fits are no change to a campaign."""
    return hashlib.sha256(_FITS.sub(b"", content)).hexdigest()


def _mend_sums(stored: dict[str, Any]) -> None:
    """In a file of Ax's, two sums may be cut to the same metric, and Ax then refuses to read it."""
    for node in (stored.get("generation_strategy") or {}).get("nodes", []):
        for whole in notes.sums_in(node.get(notes.CARRIED, {})):
            limits = stored["experiment"]["optimization_config"]["outcome_constraints"]
            cut = (whole.metric_names[0], whole.op.name, whole.bound)
            for i, limit in enumerate(limits):
                if "metric" not in limit:
                    continue
                if (limit["metric"]["name"], limit["op"]["name"], limit["bound"]) == cut:
                    limits[i] = _limit_to_dict(whole)
                    break
        node.get(notes.CARRIED, {}).pop(notes.SUMS, None)


def _experiment_from(stored: dict[str, Any]) -> Experiment:
    tables = [
        from_text(data["df"]["value"])
        for by_time in stored["data_by_trial"].values()
        for _, data in sorted(by_time["value"], key=lambda pair: int(pair[0]))
    ]
    header: dict[str, Any] = stored | {"trials": {}, "data_by_trial": {}}

    def decode(trials: list[Any]) -> Experiment:
        # Ax needs them to count from 0. Their keys stay their true indices.
        part = {key: trial | {"index": i} for i, (key, trial) in enumerate(trials)}
        return object_from_json(copy.deepcopy(header) | {"trials": part})

    experiment = decoded_in_parts(list(stored["trials"].items()), decode)
    experiment.data = data_from(tables)
    return experiment


def _results_text(rows: Rows) -> str:
    data = {"__type": "Data", "df": {"__type": "DataFrame", "value": as_text(rows)}}
    return json.dumps({"__type": "OrderedDict", "value": [[0, data]]})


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
    limits = dict.fromkeys((OutcomeConstraint, ScalarizedOutcomeConstraint), _limit_to_dict)
    return json.dumps(object_to_json(value, encoder_registry=CORE_ENCODER_REGISTRY | limits))


def _joined(members: dict[Any, str]) -> str:
    """A JSON object whose members are JSON already."""
    pairs = [f"{json.dumps(str(key))}: {text}" for key, text in members.items()]
    return "{" + ", ".join(pairs) + "}"


def _header(experiment: Experiment) -> dict[str, str]:
    """Every member of a stored experiment but its trials and data."""
    members = CORE_ENCODER_REGISTRY[type(experiment)](internals.without_trials(experiment))
    members["properties"] = members["properties"] | notes.of_edits(experiment)
    if (config := experiment.optimization_config) is not None:
        members["optimization_config"]["outcome_constraints"] = config.outcome_constraints
    return {key: _text(value) for key, value in members.items()}


def _problem_in(header: dict[str, str]) -> Problem:
    stored = json.loads(_joined(header))
    screening.check_json(stored)
    experiment = object_from_json(stored)
    notes.restore(experiment, {})
    return experiment.search_space, experiment.optimization_config
