"""The initial trials that follow one other source's own results, whatever the target's may be."""

from typing import Any

from torch import Tensor

from ax_integration.generation.request import Request
from ax_integration.generation.search import search, tell_of_campaign
from ax_integration.generation.spread import LOOK_AHEAD, runnable
from botorch_gpplus import CostAwareExpectedImprovement
from botorch_gpplus.optim.local import SAME_ROW


def screened(acquisition: CostAwareExpectedImprovement, request: Request, source: Any) -> Tensor:
    """The row where the cheap `source` promises most, or no row."""
    ((column, coordinate),) = request.trial_data.encoder.at(source).items()
    own = request.narrowed({column: coordinate})
    acquisition.screen(column, coordinate)
    tell_of_campaign(acquisition, own)
    return search(acquisition, own, acquisition.pending[:0]).best_row


def collected(acquisition: CostAwareExpectedImprovement, request: Request, source: Any) -> Tensor:
    """The target's row that a cheap `source`, or one of history, predicts to be best; or no row.

    The target's own prediction would be less sure, as it has no results yet to give it a scale.
    """
    encoder = request.trial_data.encoder
    if source in encoder.sources:
        ((column, coordinate),) = encoder.at(source).items()
    else:
        assert encoder.source_dim is not None
        column, coordinate = encoder.source_dim, encoder.all_sources.index(source)
    own = request.moved(column, coordinate)
    acquisition.screen(column, coordinate, collect=True)
    tell_of_campaign(acquisition, own)
    tried = acquisition.baseline
    if own.pool is not None:
        tried = tried[own.space.distance(tried, own.pool) <= SAME_ROW]
    found = search(acquisition, own, tried)
    best = found.finalists[found.scores.argsort(descending=True)[:LOOK_AHEAD]]
    X = request.target_space.snap(encoder.at_target(best))
    X = request.untried(X[request.target_space.contains(X)])
    return runnable(request, encoder.settings.target_source, X)
