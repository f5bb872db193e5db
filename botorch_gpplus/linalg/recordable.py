"""Tells whether a computation holds any of the user's own code.

A tape replays tensor operations alone. So a callable that reads Python state or calls NumPy would
keep the value that it had when it was recorded. Only code that is known to do neither is recorded.
"""

import gc
import inspect
from collections.abc import Iterable
from functools import partial
from typing import Any

from torch.distributions import Distribution

KNOWN_PACKAGES = {
    "ax_integration",
    "botorch",
    "botorch_gpplus",
    "builtins",
    "gpytorch",
    "linear_operator",
    "torch",
}


def may_record(*things: Any) -> bool:
    """Whether all callables that these hold, however deep, come from the `KNOWN_PACKAGES`.

    Args:
        things: Such as a model, an acquisition function, a cost model or a plain function.
    """
    waiting = list(things)
    seen: set[int] = set()
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if _is_foreign_code(thing):
            return False
        waiting += _held_by(thing)
    return True


def _package(thing: Any) -> str:
    if inspect.isfunction(thing):  # a decorator may have copied another function's `__module__`
        module = thing.__globals__.get("__name__", "")
    else:
        module = getattr(thing, "__module__", None) or type(thing).__module__
    return module.partition(".")[0]


def _is_foreign_code(thing: Any) -> bool:
    if isinstance(thing, partial) or inspect.ismethod(thing):
        return False
    is_code = callable(thing) or isinstance(thing, Distribution)
    return is_code and _package(thing) not in KNOWN_PACKAGES


def _held_by(thing: Any) -> Iterable[Any]:
    if isinstance(thing, dict):
        return thing.values()
    if isinstance(thing, list | tuple | set):
        return thing
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if inspect.isfunction(thing):
        return gc.get_referents(*thing.__closure__ or ())  # a cell may be empty
    if inspect.isclass(thing) or inspect.ismodule(thing) or _package(thing) not in KNOWN_PACKAGES:
        return []
    return getattr(thing, "__dict__", {}).values()
