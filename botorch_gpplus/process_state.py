"""Settings of the whole process that a fit or a search changes for a while."""

import gc
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import botorch
import gpytorch
from threadpoolctl import ThreadpoolController


class SharedSetting:
    """A context that several threads may be in at once.

    The usual ones put back what they found, so two that overlap leave the setting changed for good.
    Here the first thread to enter applies it, and the last to leave restores it.

    Args:
        apply: Makes the usual context.
    """

    def __init__(self, apply: Callable[[], Any]) -> None:
        self.apply = apply
        self.users = 0
        self.lock = threading.Lock()
        self.applied = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.applied.enter_context(self.apply())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.applied.close()


@contextmanager
def _collector_paused() -> Iterator[None]:
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


# Finding the loaded libraries takes milliseconds.
_thread_pools = cache(ThreadpoolController)

# SciPy's small matrices gain nothing from threads, which then compete with torch's.
one_blas_thread = SharedSetting(lambda: _thread_pools().limit(limits=1, user_api="blas"))
# A suggestion's tapes and copies would outlive the young generations, and bring on collections of
# the whole heap, which take a tenth of a campaign's time.
no_garbage_collection = SharedSetting(_collector_paused)
no_warnings = SharedSetting(lambda: warnings.catch_warnings(record=True, action="ignore"))
no_check_of_scaling = SharedSetting(lambda: botorch.settings.validate_input_scaling(False))
no_gpytorch_debug = SharedSetting(lambda: gpytorch.settings.debug(False))
eager_kernels = SharedSetting(lambda: gpytorch.settings.lazily_evaluate_kernels(False))
