"""The time limit of submitit's jobs. Unasked, it ends them after five minutes, or two locally."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from ax_integration.running.executors.jobs import is_submitit

# submitit ends a job this long before its limit, unless `signal_delay_s` says otherwise.
SIGNAL_SECONDS = 90
# Slurm may send that signal a minute early, and the job needs time to start.
SPARE_SECONDS = 120
# A local job waits in no queue, so a limit that it never reaches costs nothing.
LOCAL_MINUTES = 365 * 24 * 60


@contextlib.contextmanager
def job_time_limit(executor: Any, timeout: float | None) -> Iterator[None]:
    """Let jobs run for `timeout` seconds, unless the user has set a limit on the executor."""
    kind = getattr(executor, "cluster", executor.name()) if is_submitit(executor) else ""
    key = {"slurm": "time", "local": "timeout_min"}.get(kind)
    if key is None or _has_limit(executor.parameters, key):
        yield
        return
    if timeout is not None:
        early = executor.parameters.get("signal_delay_s", SIGNAL_SECONDS)
        minutes = math.ceil((timeout + early + SPARE_SECONDS) / 60)
    elif kind == "local":
        minutes = LOCAL_MINUTES
    else:
        raise ValueError(
            "The executor has no time limit, so submitit would end each job after five minutes. "
            "Pass timeout= in seconds, or set a limit with executor.update_parameters: "
            "timeout_min=120 on an AutoExecutor, or time=120 on a SlurmExecutor."
        )
    executor.parameters[key] = minutes
    try:
        yield
    finally:  # the next campaign would take it for the user's own
        del executor.parameters[key]


def _has_limit(parameters: dict[str, Any], key: str) -> bool:
    return key in parameters or key in (parameters.get("additional_parameters") or {})
