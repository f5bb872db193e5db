"""A quick deep copy of a module. Each fit and each suggestion needs a few."""

import copy
from collections.abc import Iterable
from typing import Any, TypeVar

import torch

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)


def copy_of(module: AnyModule, shared: Iterable[Any] = ()) -> AnyModule:
    """As `copy.deepcopy`, but the objects in `shared` are not copied.

    Most of `deepcopy`'s time goes to each submodule's empty tables of hooks and to its tensors, so
    it is handed ready copies of those.
    """
    ready: dict[int, Any] = {}
    for part in module.modules():
        for name, value in vars(part).items():
            if isinstance(value, dict | set) and not value:
                ready[id(value)] = value.copy()
            elif name in ("layout", "specs"):  # they never change once bound
                ready[id(value)] = value
        for buffer in part.buffers(recurse=False):
            ready[id(buffer)] = buffer.detach().clone()
    return copy.deepcopy(module, ready | {id(value): value for value in shared})


def alias_of(module: AnyModule) -> AnyModule:
    """A module with the very same parts, any of which can be exchanged for it alone."""
    alias = copy.copy(module)
    for name in ("_modules", "_buffers", "_parameters"):
        vars(alias)[name] = vars(module)[name].copy()
    return alias
