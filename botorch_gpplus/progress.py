"""A line on standard error that says what a long fit is doing. TQDM_DISABLE=1 hides it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# A fit shows progress if it has this many rows, once it has taken this long.
MIN_ROWS = 500
DELAY_SECONDS = 5.0
_line: ContextVar[tqdm | None] = ContextVar("line", default=None)


@contextmanager
def shown(rows: int) -> Iterator[None]:
    """Show the steps that are taken inside."""
    if rows < MIN_ROWS:
        yield
        return
    layout = "{desc}: step {n}{postfix} [{elapsed}]"
    # A log file keeps every update, so it gets few.
    interval = 0.5 if sys.stderr.isatty() else 10
    options = {"delay": DELAY_SECONDS, "mininterval": interval, "miniters": 1, "leave": False}
    with tqdm(desc=f"Fitting {rows:,} rows", bar_format=layout, **options) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def step(activity: str) -> None:
    """Count one step of the fit that is being shown, if there is one."""
    if (line := _line.get()) is not None:
        line.set_postfix_str(activity, refresh=False)
        line.update()
