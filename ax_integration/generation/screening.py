"""The initial trials that follow one cheap source's own results, whatever the target's may be."""

from typing import Any

from torch import Tensor

from ax_integration.generation.request import Request
from ax_integration.generation.search import search, tell_of_campaign
from ax_integration.generation.spread import LOOK_AHEAD
from botorch_gpplus import CostAwareExpectedImprovement
from botorch_gpplus.optim.local import SAME_ROW


def screened(
    acquisition: CostAwareExpectedImprovement, request: Request, source: Any, collect: bool
) -> Tensor:
    """The row where `source` promises most, or no row.

    With `collect` it is a row of the target, at the design that the source predicts to be best. The
    target's own prediction would be less sure, as it has no results yet to give it a scale.
    """
    encoder = request.trial_data.encoder
    ((column, coordinate),) = encoder.at(source).items()
    own = request.narrowed({column: coordinate})
    acquisition.screen(column, coordinate, collect)
    tell_of_campaign(acquisition, own)
    if not collect:
        return search(acquisition, own, acquisition.pending[:0]).best_row
    found = search(acquisition, own, acquisition.baseline)
    best = found.finalists[found.scores.argsort(descending=True)[:LOOK_AHEAD]]
    X = request.target_space.snap(encoder.at_target(best))
    X = request.untried(X[request.target_space.contains(X)])
    if request.pool is not None:
        X = X[request.space.distance(X, request.pool) <= SAME_ROW]
    return X[:1]
