"""One sentence on why a suggestion has its source."""

import torch
from torch import Tensor

from ax_integration.generation.request import Request
from botorch_gpplus import CostAwareExpectedImprovement, LearningAcquisition
from botorch_gpplus.acquisition.cost_aware import MIN_TRUST
from botorch_gpplus.optim.search import Search

SCREENING = "It is part of the initial design, and seeks this cheap source's own best result."
COLLECTING = "It is the target's first trial, at the best design that other sources point to."
COMPARING = "It is a second design on the target, which tests how the cheap results rank the two."
WITHOUT_A_MODEL = {
    "initial": "It is part of the initial design, which gives the model its first results.",
    "repeat": "It repeats the one design that was asked for.",
    "fallback": "It is a random design, because the model could not be used.",
}


def _percent(share: Tensor) -> str:
    percent = 100 * float(share)
    return f"{percent:.0f}%" if percent >= 1 else f"{percent:.1g}%" if percent >= 0.01 else "0%"


def _source(request: Request, row: Tensor) -> str:
    name = request.trial_data.settings.source or ""
    value = request.trial_data.encoder.decode(row[0])[name]
    return f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value!r}"


def _best(search: Search, among: Tensor) -> Tensor:
    """The best of some finalists, as one row; or no row."""
    return search.finalists[among][search.scores[among].argsort(descending=True)[:1]]


def _gain(acquisition: CostAwareExpectedImprovement, row: Tensor) -> str:
    gain = acquisition.improvement(*acquisition.gaussians(row)).exp()
    if acquisition.improvement.cells is None:
        return f"has a chance of {_percent(gain)} to meet the constraints"
    what = "hypervolume" if len(acquisition.opt_config.objective_outputs) > 1 else "best result"
    return f"is expected to improve the {what} by {float(gain):.2g}"


def _why_no_cheap(acquisition: CostAwareExpectedImprovement, request: Request) -> str:
    state, encoder = acquisition.budget_state, request.trial_data.encoder
    if state.target_is_due:
        return f"it is due after {state.streak} cheap trials in a row"
    codes = range(len(encoder.sources) if encoder.fidelity is None else 0)
    trusts = [acquisition.trust[code] for code in codes if code != encoder.target]
    if trusts and (most := max(trusts)) <= MIN_TRUST:
        return f"no cheap source seems to explain more than {_percent(most)} of its variance"
    return "no cheap trial is on offer that would leave enough for the target"


@torch.no_grad()
def reason(search: Search, request: Request, row: Tensor) -> str:
    """Why the search's best `row`, `1 x d`, is of its source."""
    acquisition = search.acquisition
    if request.forced:
        return f"The request asked for {_source(request, row)}."
    if isinstance(acquisition, LearningAcquisition):
        error, cost = float(acquisition.expected_error(row)[0, 0]), float(acquisition.cost(row))
        return f"It lowers the expected error most for its cost of {cost:.3g}, to {error:.3g}."
    if not isinstance(acquisition, CostAwareExpectedImprovement):
        return f"It has the highest value of the published rule, {float(search.scores.max()):.2g}."
    on_target = acquisition.on_target(search.finalists)
    target, cheap = _best(search, on_target), _best(search, ~on_target)
    if not len(target):
        return "No target trial is on offer, and this one says most about the target."
    if request.trial_data.settings.source is None:
        return f"It {_gain(acquisition, target)}."
    if not len(cheap):
        why = _why_no_cheap(acquisition, request)
        return f"The target {_gain(acquisition, target)}, and {why}."
    share, price = acquisition.moments(cheap)[2], acquisition.cost(cheap) / acquisition.cost(target)
    offer = (
        f"{_source(request, cheap)} removes {_percent(share)} of the target's uncertainty at a "
        f"promising design, for {_percent(price)} of the target's cost"
    )
    if acquisition.on_target(row):
        return f"The target {_gain(acquisition, row)}, which beats the best cheap trial: {offer}."
    return f"A trial of {offer}."
