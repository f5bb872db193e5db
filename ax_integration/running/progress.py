"""The progress bar."""

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from tqdm.auto import tqdm

from ax_integration import hooks
from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.suspects import Suspects
from ax_integration.data.records import State
from botorch_gpplus.process_state import SharedSetting


def show(bar: tqdm, client: Any) -> None:
    """Any fit that it takes to tell the suspects is the one that the next suggestion rests on."""
    adapter = fitted_adapter(hooks.experiment_of(client), hooks.strategy_of(client))
    trial_data = adapter.trial_data
    suspects = Suspects(trial_data, adapter.generator.surrogates)
    finished = trial_data.having(State.DONE, State.FAILED)
    front = trial_data.front(without=suspects.records)
    counts = Counter("trials" if r.source is None else r.source for r in finished)
    parts = [f"{source}: {count}" for source, count in counts.items()]
    if len(trial_data.opt_config.objectives) > 1:
        parts.insert(0, f"front of {len(front)}")
    elif front:
        parts.insert(0, f"best {trial_data.opt_config.values(front[0].measurements)[0]:.5g}")
    if suspects.trials:
        parts.append(f"suspects: {len(suspects.trials)}")
    bar.total = trial_data.settings.budget
    total = " of {total:g} |{bar}|" if bar.total else ""
    bar.bar_format = "spent {n:g}" + total + " {elapsed}{postfix}"
    bar.n = math.fsum(record.cost for record in finished)
    bar.total = bar.total and max(bar.total, bar.n)
    bar.set_postfix_str(", ".join(parts))


@contextlib.contextmanager
def _quiet_ax() -> Iterator[None]:
    """Ax logs two lines a trial, which would break up the progress bar."""
    logger = logging.getLogger("ax.api.client")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


quiet_ax = SharedSetting(_quiet_ax)
