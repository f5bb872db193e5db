"""Lets Ax save the modules and fitters in a `ModelConfig`, as the calls that made them."""

import inspect
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from ax.exceptions.storage import JSONDecodeError
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from gpytorch import priors

from botorch_gpplus import fit, modules
from botorch_gpplus.modules.base import EnsembleModule

PARTS: list[Any] = [
    *(kind for kind in map(vars(modules).get, modules.__all__) if kind is not modules.Dependents),
    fit.Continuation,
    fit.MultiStart,
    fit.Sampler,
]
# Each prior's arguments, which are also its attributes.
PRIORS = {
    priors.GammaPrior: ("concentration", "rate"),
    priors.HalfCauchyPrior: ("scale",),
    priors.HalfNormalPrior: ("scale",),
    priors.HorseshoePrior: ("scale",),
    priors.LogNormalPrior: ("loc", "scale"),
    priors.NormalPrior: ("loc", "scale"),
}
# The functions that a stored `BasisMean` may name.
BASES = [
    torch.abs,
    torch.cos,
    torch.exp,
    torch.log,
    torch.sin,
    torch.sqrt,
    torch.square,
    torch.tanh,
]


@dataclass
class GPPlusPart:
    """A stored call. Ax encodes any dataclass by its name and its fields."""

    kind: str
    arguments: dict[str, Any]


def _arguments_of(part: Any) -> dict[str, Any]:
    if is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in fields(part)}
    assert isinstance(part, EnsembleModule)
    args, kwargs = part.made_with
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return dict(zip(names, args, strict=False)) | kwargs


def _storable(value: Any) -> Any:
    """An argument in a form that Ax can encode. What it can't, it refuses by name."""
    if isinstance(value, Mapping):  # JSON would turn a plain dict's codes into text
        return OrderedDict((key, _storable(item)) for key, item in value.items())
    if isinstance(value, list | tuple | range):
        return [_storable(item) for item in value]
    if type(value) in PRIORS and value._transform is None:
        arguments = {name: getattr(value, name) for name in PRIORS[type(value)]}
        return GPPlusPart(type(value).__name__, arguments)
    if any(value is basis for basis in BASES):
        return GPPlusPart(value.__name__, {})
    return value


def _to_dict(part: Any) -> dict[str, Any]:
    arguments = {name: _storable(value) for name, value in _arguments_of(part).items()}
    return {"__type": GPPlusPart.__name__, "kind": type(part).__name__, "arguments": arguments}


def _from_dict(kind: str, arguments: dict[str, Any]) -> Any:
    makers: dict[str, Any] = {maker.__name__: maker for maker in [*PARTS, *PRIORS]}
    bases = {basis.__name__: basis for basis in BASES}
    if kind in bases:
        return bases[kind]
    if kind not in makers:
        raise JSONDecodeError(f"The strategy names an unknown {kind!r}. Upgrade botorch-gpplus.")
    return makers[kind](**arguments)


def register_parts() -> None:
    CORE_ENCODER_REGISTRY.update(dict.fromkeys(PARTS, _to_dict))
    CORE_DECODER_REGISTRY[GPPlusPart.__name__] = _from_dict
