"""Designs that are chosen without a model: spread over the space, or at its centre."""

from typing import Any

import torch
from torch import Tensor

from ax_integration.data.budget import budget_state_of
from ax_integration.data.records import State
from ax_integration.generation.request import Request
from botorch_gpplus.optim.local import SAME_ROW

# How many designs are looked at for one that may be run, is affordable and is likely to work.
LOOK_AHEAD = 64
# A point is passed over if its chance of success is below this share of the best one's.
MIN_RELATIVE_CHANCE = 0.8
# Keeps the sources' Sobol sequences apart from each other and from the fits' seeds. Any prime does.
SEED_STRIDE = 7919
# The centre would show little that is new beside a trial within this share of every input's range.
NEAR_CENTRE = 0.15


def next_design_point(request: Request, source: Any, central: bool = False) -> Tensor | None:
    """The next point of `source`'s design that the budget allows, if there is one.

    With `central` it is the target's point that is nearest to the centre of the space.
    """
    X = _design_points(request, source)
    X = _centre_first(request, X) if central and len(X) else X
    return next(iter(runnable(request, source, X)), None)


def runnable(request: Request, source: Any, X: Tensor) -> Tensor:
    """The first of `source`'s points X that is affordable and likely to work, or no row."""
    trial_data, settings, X = request.trial_data, request.trial_data.settings, X[:LOOK_AHEAD]
    if request.success is None and settings.cost_model is None:  # all cost the same, and may work
        X = X[:1]
    points = [trial_data.encoder.decode(row) for row in X]
    twins = [point | {settings.source or "": settings.target_source} for point in points]
    cost, target_cost = (X.new_tensor(trial_data.costs.expected(p)) for p in (points, twins))
    cheap = source != request.default_source and settings.acquisition == "safe"
    X = X[budget_state_of(trial_data).affords_with_target(cost, target_cost, X.new_tensor(cheap))]
    if request.success is not None and len(X):
        chance = request.success.log_chance(X).exp()
        X = X[chance >= MIN_RELATIVE_CHANCE * chance.max()]
    return X[:1]


def _design_points(request: Request, source: Any) -> Tensor:
    """Untried points of `source`, in the order to take them.

    A cheap source first repeats the target's designs: pairs show best how the two are related.
    """
    trial_data, space, pool = request.trial_data, request.space, request.pool
    encoder, held = trial_data.encoder, trial_data.encoder.at(source)
    code = encoder.sources.index(encoder.start_of(source))
    seed = (trial_data.settings.seed_for(0) + code * SEED_STRIDE) % 2**31
    shared = trial_data.inputs(State.DONE, State.PENDING)
    for column, coordinate in held.items():
        space, shared = space.fixed(held), shared[encoder.on_target(shared)]
        shared[:, column] = coordinate
        if encoder.names[column] in dict(encoder.branches.conditions.values()):
            shared = space.snap(shared)  # each source has parameters of its own
    if pool is None:
        sobol = space.sample(max(LOOK_AHEAD, 4 * len(trial_data.records)), seed)
        return request.untried(torch.cat([shared[space.contains(shared)], sobol]))
    X = pool
    for column, coordinate in held.items():
        gaps = (X[:, column] - coordinate).abs()
        if encoder.fidelity is None or source == trial_data.settings.target_source:
            X = X[gaps < SAME_ROW]
        elif (cheap := ~encoder.on_target(X)).any():  # listed rows may not have this very fidelity
            X = X[cheap & (gaps == gaps[cheap].min())]
        else:
            X = X[:0]
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed), device="cpu")
    X = X[order.to(X.device)]
    return request.untried(
        X[(space.distance(X, shared) > SAME_ROW).to(torch.int8).argsort(stable=True)]
    )


def _centre_first(request: Request, X: Tensor) -> Tensor:
    """The target's points X from their centre outwards, or as they are if it has a trial there.

    Their mean is the centre of what the constraints and the candidates leave. Labels have none.
    """
    space, labels = request.space, list(request.space.unordered)
    centre = X.mean(0, keepdim=True).where((X[:1] != X).any(0), X[:1])
    centre[:, labels] = X[:1, labels]
    centre = space.snap(centre)
    tried = request.trial_data.inputs(*State)
    tried = tried[request.trial_data.encoder.on_target(tried)]
    if space.distance(centre, tried, exact_steps=False) < NEAR_CENTRE:
        return X
    if request.pool is None and space.contains(centre):
        X = torch.cat([centre, X])
    gaps = (X - centre) / (space.bounds[1] - space.bounds[0])
    gaps[:, labels] = 0
    return X[gaps.nan_to_num(0, 0, 0).square().sum(-1).argsort(stable=True)]
