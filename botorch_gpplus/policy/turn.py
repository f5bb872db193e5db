"""The choice of one trial: the campaign, the models, and the rows that are on offer."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import takewhile

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.tolerances import belief_of
from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.optim.search import Search
from botorch_gpplus.optim.shortlist import Shortlist
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, State
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.situation import Situation
from botorch_gpplus.space.search_space import REPORTED_ROUNDING, Space
from botorch_gpplus.space.success import SuccessModel

# A cheap source that has failed this often, and never worked, is given up.
MAX_FAILURES = 3


def live_sources(campaign: Campaign) -> list[int]:
    """The target, and then the cheap sources that have not been given up."""
    worked = {trial.source for trial in campaign.having(State.DONE)}
    failures = Counter(trial.source for trial in campaign.having(State.FAILED))
    cheap = [s for s in campaign.cheap_sources if s in worked or failures[s] < MAX_FAILURES]
    return [campaign.target, *cheap]


def success_model(campaign: Campaign, space: Space) -> SuccessModel | None:
    """The chance that a run succeeds, once one has failed."""
    if not len(failed := campaign.rows(State.FAILED)):
        return None
    return SuccessModel(space, campaign.rows(State.DONE), failed, campaign.layout.source_dim)


class SimulatedModels(Models):
    """Those of a simulated campaign. They are a belief that is up to date, and fit nothing."""

    def __init__(self, belief: Belief, cost: Cost) -> None:
        super().__init__()
        self.belief = belief
        self._cost = cost

    def joint(self, campaign: Campaign, steers: bool = False) -> Model:
        """The model as it was before the simulated results."""
        return self.belief.model

    def cost(self, campaign: Campaign) -> Cost:
        return self._cost


class Turn:
    """What each step of a policy is given.

    Attributes:
        forced: Whether the request names the source.
        space: What to search.
        target_space: The same on the target. The best so far is the best in there.
        pool: All the rows of `space`, if they are listed or few.

    Args:
        earlier: The turn before this one in the same batch, whose work is kept where it holds.
    """

    def __init__(
        self, campaign: Campaign, allowed: Allowed, models: Models, earlier: "Turn | None" = None
    ) -> None:
        self.campaign = campaign
        self.allowed = allowed
        self.models = models
        self.layout = campaign.layout
        self.forced = campaign.source_column in allowed.fixed
        if earlier is not None:  # pending trials change none of this
            self.space: Space = earlier.space
            self.target_space: Space = earlier.target_space
            self.pool: Tensor | None = earlier.pool
            self._success: Callable[[], SuccessModel | None] = earlier._success
            self._shortlists: dict[object, Shortlist] = earlier._shortlists
            return
        self._success = cache(partial(success_model, campaign, allowed.space))
        self._shortlists = {}
        self.space = self._on_offer()
        target = campaign.sources[campaign.target].place
        self.target_space = allowed.space.fixed({**allowed.fixed, **target})
        if allowed.candidates is None:
            self.pool = self.space.enumerated()
        else:
            self.pool = allowed.candidates[self.space.contains(allowed.candidates)]

    def _on_offer(self) -> Space:
        """With the sources that work, or a few fidelities if that makes the whole space finite."""
        allowed = self.allowed
        if self.forced:
            return allowed.space.fixed(allowed.fixed)
        space = allowed.space.useful_to(self.layout.at_source).fixed(allowed.fixed)
        if (column := self.campaign.source_column) is None:
            return space
        if self.layout.fidelity_dim is None:
            offered = space.bounds.new_tensor(sorted(live_sources(self.campaign)))
        elif allowed.candidates is None and not set(space.continuous) - {column}:
            assert allowed.rungs is not None
            offered = allowed.rungs
        else:
            return space
        return replace(space, choices={**space.choices, column: offered})

    @property
    def asked_source(self) -> int:
        """The source that the request names, or else the target."""
        if not self.forced:
            return self.campaign.target
        return self.campaign.source_at(*self.place_of(self.campaign.target).values())

    def place_of(self, source: int) -> Mapping[int, float]:
        """Where a trial of that source is to run. A request may name a fidelity beside its own."""
        place = self.campaign.sources[source].place
        return {column: self.allowed.fixed.get(column, value) for column, value in place.items()}

    @property
    def success(self) -> SuccessModel | None:
        return self._success()

    def untried(self, X: Tensor) -> Tensor:
        return X[self.space.is_apart(X, self.campaign.rows(*State), SAME_ROW)]

    @cached_property
    def is_exhausted(self) -> bool:
        """With a budget, cheap rows are not worth paying for once the target's have run out."""
        if self.pool is None:
            return False
        X = self.pool
        if not self.forced and self.campaign.budget_state.is_limited:
            X = X[self.layout.on_target(X)]
        return not any(len(self.untried(part)) for part in X.split(len(self.campaign.trials) + 1))

    def narrowed(self, place: Mapping[int, float]) -> "Turn":
        """The same turn with the source held at `place`, which stands in for the target."""
        turn = copy.copy(self)
        turn.space = turn.target_space = self.space.fixed(place)
        if self.pool is not None:
            held = self.pool.new_tensor(list(place.values()))
            gaps = (self.pool[:, list(place)] - held).abs()
            turn.pool = self.pool[(gaps <= REPORTED_ROUNDING).all(-1)]
        return turn

    def moved(self, column: int, coordinate: float) -> "Turn":
        """The target's designs, on the source that stands in for it at this `coordinate`."""
        turn = self.narrowed(self.campaign.sources[self.campaign.target].place)
        turn.space = turn.target_space = turn.space.fixed({column: coordinate})
        turn._shortlists = {}
        if turn.pool is not None:
            turn.pool = turn.pool.clone()
            turn.pool[:, column] = coordinate
        return turn

    def situation(self) -> Situation:
        """It fits the models, if they are not at hand."""
        campaign = self.campaign
        if isinstance(self.models, SimulatedModels):
            belief = self.models.belief
        else:
            model = self.models.joint(campaign, steers=True)
            belief = belief_of(model, campaign.objectives, self.allowed.tolerances, self._awaited())
        cost = self.models.cost(campaign)
        return Situation(
            belief, cost, campaign.objectives, campaign.budget_state, self.target_space
        )

    def _awaited(self) -> Tensor:
        """The running trials, and those just abandoned, whose near twins would else come next."""
        trials = self.campaign.trials
        latest = len(list(takewhile(lambda t: t.state is not State.DONE, reversed(trials))))
        first = len(trials) - latest
        dropped = [i >= first and t.state is State.DROPPED for i, t in enumerate(trials)]
        rows = [self.campaign.rows(State.PENDING), self.campaign.rows_of(dropped).flip(0)]
        return torch.cat(rows)

    def search(self, repeats: Tensor | None = None) -> Search:
        """Over the untried rows on offer, and the `repeats`."""
        campaign = self.campaign
        taken = campaign.rows(State.DONE, State.PENDING, State.DROPPED)
        listed = None if self.allowed.candidates is None else self.pool
        seed = campaign.seed_for(len(campaign.trials))
        tried = torch.cat([campaign.history, taken])
        search = Search(self.space, tried, seed, listed, repeats, self.success)
        return replace(search, shortlists=self._shortlists)
