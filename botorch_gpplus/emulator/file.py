"""The `Emulator` file: JSON with a format version and a checksum. Loading runs no stored code."""

import hashlib
import inspect
import json
import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch.distributions import Distribution

from botorch_gpplus.compat import upgrade_emulator
from botorch_gpplus.emulator.dataset import Dataset, Response
from botorch_gpplus.files import write_atomically
from botorch_gpplus.fit.record import State, as_lists, from_lists
from botorch_gpplus.tables import Column, Label, plain

FORMAT = "botorch-gpplus emulator"
FORMAT_VERSION = 4
# JSON has no infinity and no NaN, so those are stored as {"float": "inf"} and the like.
FLOAT = "float"


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _spell_out(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _spell_out(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spell_out(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {FLOAT: str(value)}
    return value


def _read_float(stored: dict[str, Any]) -> Any:
    return float(str(stored[FLOAT])) if list(stored) == [FLOAT] else stored


def save(path: Path, data: Dataset, states: list[State], listed: bool) -> None:
    """Write the data and each response's state. `listed` says that responses came as a list."""
    index = map(plain, data.index)
    content = {
        "columns": [asdict(column) for column in data.columns],
        "target": data.target,
        "index": [label if isinstance(label, Label) else str(label) for label in index],
        "X": data.X.tolist(),
        "priors": [[column, _describe_prior(prior)] for column, prior in data.priors.items()],
        "descriptors": [[column, values.tolist()] for column, values in data.descriptors.items()],
        "listed": listed,
        "robust": data.robust,
        "learn_warp": data.learn_warp,
        "responses": [
            {
                "name": response.name,
                "y": response.y.tolist(),
                "variance": None if response.variance is None else response.variance.tolist(),
                "bias": response.bias,
                "censored": None if response.censored is None else response.censored.tolist(),
                "bounds": [[code, *pair] for code, pair in response.bounds.items()],
                "pass_fail": response.pass_fail,
                "state": as_lists(state),
            }
            for response, state in zip(data.responses, states, strict=True)
        ],
    }
    header = {"format": FORMAT, "version": FORMAT_VERSION, "sha256": _checksum(content)}
    text = json.dumps(header | {"content": _spell_out(content)}, allow_nan=False)
    write_atomically(path, text.encode())


def load(path: Path, device: torch.device) -> tuple[Dataset, list[State], bool]:
    """What `save` was given."""
    content = _read(path)
    tensor = partial(torch.tensor, dtype=torch.double, device=device)
    responses = []
    states = []
    for stored in content["responses"]:
        variance = None if stored["variance"] is None else tensor(stored["variance"])
        response = Response(
            stored["name"],
            tensor(stored["y"]),
            variance,
            stored["bias"],
            None if stored["censored"] is None else tensor(stored["censored"]),
            {code: (lower, upper) for code, lower, upper in stored["bounds"]},
            stored["pass_fail"],
        )
        responses.append(response)
        states.append(from_lists(stored["state"], device))
    data = Dataset(
        [Column(**column) for column in content["columns"]],
        pd.Index(content["index"]),
        tensor(content["X"]),
        responses,
        content["target"],
        {column: _rebuild_prior(prior) for column, prior in content["priors"]},
        {column: tensor(values) for column, values in content["descriptors"]},
        content["robust"],
        content["learn_warp"],
    )
    return data, states, content["listed"]


def _read(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes(), object_hook=_read_float)
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is not an Emulator file: {error}") from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not an Emulator file.")
    version = stored.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade botorch-gpplus."
        )
    known = version in range(1, FORMAT_VERSION + 1)
    if not known or stored.get("sha256") != _checksum(stored.get("content", {})):
        raise ValueError(f"{path} is damaged: its content does not match its checksum.")
    return upgrade_emulator(stored["content"], stored["version"])


def _describe_prior(prior: Distribution) -> dict[str, Any]:
    kind = type(prior)
    names = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
    values: dict[str, Any] = {name: getattr(prior, name, None) for name in names}
    is_stock = getattr(torch.distributions, kind.__name__, None) is kind
    if not is_stock or not all(isinstance(value, torch.Tensor) for value in values.values()):
        raise ValueError(
            f"The prior {prior!r} can't be saved without pickling. Use one of torch's own "
            "distributions that is set by numbers, such as Normal, LogNormal or Uniform."
        )
    is_double = any(value.dtype == torch.double for value in values.values())
    arguments = {name: value.tolist() for name, value in values.items()}
    return {"kind": kind.__name__, "arguments": arguments, "double": is_double}


def _rebuild_prior(stored: dict[str, Any]) -> Distribution:
    kind = getattr(torch.distributions, stored["kind"], None)
    if not (isinstance(kind, type) and issubclass(kind, Distribution)):
        raise ValueError(f"The file names an unknown prior, {stored['kind']!r}.")
    dtype = torch.double if stored["double"] else torch.float
    arguments: dict[str, Any] = {
        k: torch.tensor(v, dtype=dtype) for k, v in stored["arguments"].items()
    }
    return kind(**arguments)
