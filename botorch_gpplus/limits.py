"""The largest inputs that the models take, and the devices they run on."""

import torch

MAX_ROWS = 100_000
MAX_EXACT_ROWS = 10_000
MAX_LEVELS = 2_000
MAX_CANDIDATES = 1_000_000
MAX_SAMPLES = 2**20
MAX_BATCH = 2_000
MAX_COLUMNS = 16_384

_REASONS = {
    "rows": (MAX_ROWS, "memory and time grow with them, and no more have been measured"),
    "rows to solve exactly": (
        MAX_EXACT_ROWS,
        "memory grows with their square. More are approximated, but not in a batch of different "
        "tables, nor by BoTorch's own fitting routine",
    ),
    "levels": (MAX_LEVELS, "each adds a feature to every row of every posterior sample"),
    "candidates": (MAX_CANDIDATES, "every one is scored for each suggestion"),
    "samples": (MAX_SAMPLES, "all of them are held in memory"),
    "points to choose": (MAX_BATCH, "each takes a search of its own, given all before it"),
    "columns": (MAX_COLUMNS, "a spreadsheet has no more"),
}


def limit_of(kind: str) -> int:
    return _REASONS[kind][0]


def check_size(argument: str, kind: str, count: int, at_least: bool = False) -> None:
    """Refuse a `count` past the limit of its `kind`. It is `at_least` if counting stopped early."""
    limit, reason = _REASONS[kind]
    if count > limit:
        amount = f"at least {count:,}" if at_least else f"{count:,}"
        raise ValueError(f"{argument} has {amount} {kind}, and the limit is {limit:,}: {reason}.")


def available_device(device: str | torch.device | None) -> torch.device:
    """Resolve `device`, which is the CPU if None, and check that it can hold double precision."""
    try:
        resolved = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.double, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {device!r} is not available here: {reason}") from error
    return resolved
