"""Designs that are chosen without a model: spread over the space, or at its centre."""

import torch
from torch import Tensor

from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.policy.allowed import shuffled
from botorch_gpplus.policy.campaign import Campaign, Proposal, State
from botorch_gpplus.policy.turn import Turn
from botorch_gpplus.space.search_space import Space

# How many designs are looked at for one that may be run, is affordable and is likely to work.
LOOK_AHEAD = 64
# A point is passed over if its chance of success is below this share of the best one's.
MIN_RELATIVE_CHANCE = 0.8
# Keeps the sources' Sobol sequences apart from each other and from the fits' seeds. Any prime does.
SEED_STRIDE = 7919
# The centre would show little that is new beside a trial within this share of every input's range.
NEAR_CENTRE = 0.15
SPREAD = "It is part of the initial design, which gives the model its first results."


@torch.no_grad()
def at_its_price(campaign: Campaign, row: Tensor, reason: str, phase: str = "initial") -> Proposal:
    """A proposal of the `1 x d` row that no cost model has priced."""
    return Proposal(row[0], reason, phase, float(campaign.price(row)))


def next_spread_row(turn: Turn) -> Tensor:
    """The next row in the design of the source that was asked for, `1 x d`; or no row."""
    return runnable(turn, design_rows(turn, turn.asked_source))


@torch.no_grad()
def runnable(turn: Turn, X: Tensor, leaves_target: bool = False) -> Tensor:
    """The first of the rows X that is affordable and likely to work, or no row.

    With `leaves_target`, it must leave enough for a target trial of the same design.
    """
    X = X[:LOOK_AHEAD]
    cost = turn.campaign.price(X)
    if leaves_target:
        cost = cost + turn.campaign.price(turn.layout.at_source(X))
    X = X[turn.campaign.budget_state.affords(cost)]
    if turn.success is not None and len(X):
        chance = turn.success.log_chance(X).exp()
        X = X[chance >= MIN_RELATIVE_CHANCE * chance.max()]
    return X[:1]


def design_rows(turn: Turn, source: int) -> Tensor:
    """Untried rows of `source`, in the order to take them.

    A cheap source first repeats the target's designs: pairs show best how the two are related.
    """
    campaign = turn.campaign
    place = turn.place_of(source)
    space = turn.space.fixed(place)
    seed = (campaign.seed_for(0) + source * SEED_STRIDE) % 2**31
    shared = campaign.rows(State.DONE, State.PENDING)
    for column, coordinate in place.items():
        shared = shared[turn.layout.on_target(shared)]
        shared[:, column] = coordinate
        if _is_parent(space, column):
            shared = space.snap(shared)  # each source has parameters of its own
    if turn.pool is None:
        sobol = space.sample(max(LOOK_AHEAD, 4 * len(campaign.trials)), seed)
        return turn.untried(torch.cat([shared[space.contains(shared)], sobol]))
    X = shuffled(_listed_rows(turn, turn.pool, source), seed)
    is_new = space.is_apart(X, shared, SAME_ROW)
    return turn.untried(X[is_new.to(torch.int8).argsort(stable=True)])


def _is_parent(space: Space, column: int) -> bool:
    conditions = {} if space.dependents is None else space.dependents.conditions
    return any(parent == column for parent, _ in conditions.values())


def _listed_rows(turn: Turn, X: Tensor, source: int) -> Tensor:
    """Those of `source`. A list may lack its very fidelity, and then the nearest stands in."""
    for column, coordinate in turn.place_of(source).items():
        gaps = (X[:, column] - coordinate).abs()
        if turn.layout.fidelity_dim is None or source == turn.campaign.target:
            return X[gaps < SAME_ROW]
        cheap = ~turn.layout.on_target(X)
        return X[cheap & (gaps == gaps[cheap].min())] if cheap.any() else X[:0]
    return X


def centre_first(turn: Turn, X: Tensor) -> Tensor:
    """The target's rows X from their centre outwards, or as they are if it has a trial there.

    Their mean is the centre of what the constraints and the candidates leave. Labels have none.
    """
    if not len(X):
        return X
    space = turn.space
    labels = list(space.unordered)
    centre = X.mean(0, keepdim=True).where((X[:1] != X).any(0), X[:1])
    centre[:, labels] = X[:1, labels]
    centre = space.snap(centre)
    tried = turn.campaign.rows(*State)
    if space.distance(centre, tried[turn.layout.on_target(tried)], exact_steps=False) < NEAR_CENTRE:
        return X
    if turn.pool is None and space.contains(centre):
        X = torch.cat([centre, X])
    gaps = (X - centre) / (space.bounds[1] - space.bounds[0])
    gaps[:, labels] = 0
    return X[gaps.nan_to_num(0, 0, 0).square().sum(-1).argsort(stable=True)]
