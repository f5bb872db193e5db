"""Checkpoints in a JSON file that Ax can load."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from ax.api.client import Client
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY

from ax_integration import hooks
from ax_integration.settings import SettingsError
from ax_integration.strategy import settings_of, strategy_with
from botorch_gpplus.files import write_atomically


def exact_json(frame: pd.DataFrame) -> str:
    """Ax keeps ten decimals, which would wipe out a result near 1e-11."""
    stored = json.loads(frame.to_json())
    for name in {"mean", "sem"} & set(stored):
        values = [None if pd.isna(value) else float(value) for value in frame[name]]
        stored[name] = dict(zip(stored[name], values, strict=True))
    return json.dumps(stored)


def _snapshot(client: Client) -> dict[str, Any]:
    """What `Client.load_from_json_file` reads, less the strategy's own copy of every trial."""
    parts = {
        "experiment": hooks.experiment_of(client),
        "generation_strategy": strategy_with(settings_of(hooks.strategy_of(client))),
    }
    encoders = CORE_ENCODER_REGISTRY | {
        pd.DataFrame: lambda frame: {"__type": "DataFrame", "value": exact_json(frame)}
    }
    return {"_type": "Client", **object_to_json(parts, encoder_registry=encoders)}


class JsonStore:
    def __init__(self, path: Path) -> None:
        self.path = path

    def load(self, name: str | None) -> Client | None:
        try:
            return Client.load_from_json_file(str(self.path)) if self.path.exists() else None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise SettingsError(f"{self.path} is not a saved campaign: {error!r}") from error

    def save(self, client: Client, trial_index: int | None = None) -> None:
        write_atomically(self.path, json.dumps(_snapshot(client)).encode())
