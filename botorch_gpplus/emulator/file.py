"""The `Emulator` file: JSON with a format version and a checksum. Loading runs no stored code."""

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any

import torch
from torch.distributions import Distribution

from botorch_gpplus.files import write_atomically

FORMAT = "botorch-gpplus emulator"
# Version 1 has no warps, outliers or caution in its state, and the modules load it as having none.
FORMAT_VERSION = 2


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(path: Path, content: dict[str, Any]) -> None:
    header = {"format": FORMAT, "version": FORMAT_VERSION, "sha256": _checksum(content)}
    write_atomically(path, json.dumps(header | {"content": content}).encode())


def read(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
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
    return stored["content"]


def describe_prior(prior: Distribution) -> dict[str, Any]:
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


def rebuild_prior(stored: dict[str, Any]) -> Distribution:
    kind = getattr(torch.distributions, stored["kind"], None)
    if not (isinstance(kind, type) and issubclass(kind, Distribution)):
        raise ValueError(f"The file names an unknown prior, {stored['kind']!r}.")
    dtype = torch.double if stored["double"] else torch.float
    arguments: dict[str, Any] = {
        k: torch.tensor(v, dtype=dtype) for k, v in stored["arguments"].items()
    }
    return kind(**arguments)
