"""A line on standard error that says what a long call is doing. TQDM_DISABLE=1 hides it."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# A call shows its progress once it has taken this long.
DELAY_SECONDS = 3.0


class _Line:
    """Most calls are short, so nothing is set up before the delay is over."""

    def __init__(self, title: str, delay: float) -> None:
        self.title = title
        self.delay = delay
        self.start = time.monotonic()
        self.steps = 0
        self.bar: tqdm | None = None

    def step(self, activity: str) -> None:
        self.steps += 1
        if (seconds := time.monotonic() - self.start) < self.delay:
            return
        activity = f"{activity} [{tqdm.format_interval(seconds)}]"
        if self.bar is not None:
            self.bar.set_postfix_str(activity, refresh=False)
            self.bar.update()
        else:
            self.bar = tqdm(
                desc=self.title,
                postfix=activity,
                initial=self.steps,
                bar_format="{desc}: step {n}{postfix}",
                # A log file keeps every update, so it gets few.
                mininterval=0.5 if sys.stderr.isatty() else 10,
                miniters=1,
                leave=False,
            )


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def shown(title: str, hide: bool = False) -> Iterator[None]:
    """Show the steps that are taken inside, or `hide` them. The outermost call has the line."""
    if _line.get() is not None:
        yield
        return
    line = _Line(title, math.inf if hide else DELAY_SECONDS)
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line.bar is not None:
            line.bar.close()


def step(activity: str) -> None:
    """Count one step of the call that is being shown, if there is one."""
    if (line := _line.get()) is not None:
        line.step(activity)
