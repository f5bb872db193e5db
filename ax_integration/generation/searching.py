"""An acquisition function's best point, given where a campaign stands."""

from itertools import takewhile

import torch
from torch import Tensor

from ax_integration.generation.budget import allowance_of
from ax_integration.generation.ledger import Ledger
from ax_integration.generation.options import Options
from ax_integration.generation.records import State
from botorch_gpplus.acquisition.base import SourceAcquisition
from botorch_gpplus.acquisition.search import Search


def brought_up_to_date(acquisition: SourceAcquisition, ledger: Ledger) -> SourceAcquisition:
    """Tell it of the running trials, today's search space and the money left."""
    # Trials that were just abandoned count as pending, or their near twins would come next.
    latest = takewhile(lambda r: r.state is not State.DONE, reversed(ledger.records))
    dropped = [r.parameters for r in latest if r.state is State.DROPPED and r.placed]
    pending = torch.cat([ledger.inputs(State.PENDING), ledger.coder.encode(dropped)])
    if len(pending):
        acquisition.set_X_pending(pending)
    acquisition.confine(ledger.coder.space())
    acquisition.allowance = allowance_of(ledger)
    return acquisition


def best_point(
    acquisition: SourceAcquisition, options: Options, repeats: Tensor | None = None
) -> Tensor:
    """The best of the untried points and the `repeats`, as one row; or no row if there is none."""
    ledger = options.ledger
    listed = None if options.candidates is None else options.pool
    taken = ledger.inputs(State.DONE, State.PENDING, State.DROPPED)
    rows, _ = Search(acquisition, options.space, listed, options.success).best(
        torch.cat([ledger.history_inputs, taken]),
        ledger.settings.seed_for(len(ledger.records)),
        repeats,
    )
    return rows
