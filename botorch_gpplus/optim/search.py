"""The search for one new point, over designs and sources."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.optim.local import REPEAT_RADIUS, SAME_ROW, LocalSearch
from botorch_gpplus.optim.shortlist import Shortlist
from botorch_gpplus.space.lookup import Lookup
from botorch_gpplus.space.search_space import Space
from botorch_gpplus.space.success import SuccessModel

NUM_RESTARTS = 4
RAW_SAMPLES = 192
# The best random points that are kept, in case every local optimum has been tried.
NUM_SPARE = 8
# The lower fidelities that are tried, as shares of the way from the cheapest to the target. They
# crowd the cheap end, where cost and bias change fastest.
RUNGS = (0.0, 0.05, 0.15, 0.35, 0.65)
# A later point of a batch scores at most about this many rows of a list again. Where the rows are
# only samples of a space, fewer will do, and the best of them take a step uphill.
MAX_RESCORED = 4096
MAX_RESCORED_NEAR = 24
NUM_WINNERS = 4
# The points of a batch that get a whole search, which adds new rows to the shortlist.
FRESH_SEARCHES = (4, 16, 64, 256)


class Found(NamedTuple):
    """The `n x d` rows that a search ended with, and their `n` finite scores."""

    rows: Tensor
    scores: Tensor

    def among(self, kept: Tensor) -> "Found":
        return Found(self.rows[kept], self.scores[kept])

    def best(self, count: int = 1) -> "Found":
        """The best rows, in order. There are fewer if the search found fewer."""
        return self.among(self.scores.topk(min(count, len(self.scores))).indices)

    def joined(self, rows: Tensor, scores: Tensor) -> "Found":
        """With those of these rows whose scores are finite."""
        scores = torch.cat([self.scores, scores])
        return Found(torch.cat([self.rows, rows]), scores).among(scores.isfinite())


@dataclass(frozen=True, eq=False)
class Search:
    """Finds the best new point: by scoring a finite set, or by local search from random starts.

    Attributes:
        space: Where to look.
        tried: `n x d` points not to choose again. The search also looks around the best of them.
        seed: For the random starts.
        candidates: The only rows that may be chosen, if they are listed.
        repeats: Rows that may be chosen although they were tried. If none is `tried`, the search
            looks around these.
        success: Weighs a value by the chance that the trial works. Failed points are not chosen.
        num_restarts: Local searches for the target, and as many for the other sources together.
        raw_samples: The random points from which those start, shared out in the same way.
        shortlists: What earlier searches have scored, by the kind of formula and the bounds. The
            searches for one batch share them, and must have the same candidates and constraints.
    """

    space: Space
    tried: Tensor
    seed: int
    candidates: Tensor | None = None
    repeats: Tensor | None = None
    success: SuccessModel | None = None
    num_restarts: int = NUM_RESTARTS
    raw_samples: int = RAW_SAMPLES
    shortlists: dict[object, Shortlist] = field(default_factory=dict)

    @cached_property
    def _taken(self) -> Tensor:
        return self.tried if self.success is None else torch.cat([self.success.failed, self.tried])

    @cached_property
    def _listed(self) -> Tensor | None:
        """Every row, if they are given or few."""
        return self.space.enumerated() if self.candidates is None else self.candidates

    @cached_property
    def _lookup(self) -> Lookup:
        assert self.candidates is not None
        return Lookup(self.candidates)

    def _with_repeats(self, X: Tensor) -> Tensor:
        return X if self.repeats is None else torch.cat([X, self.repeats])

    def _is_new(self, X: Tensor) -> Tensor:
        radius = REPEAT_RADIUS if self.candidates is None else SAME_ROW
        return self.space.is_apart(X, self._taken, radius)

    def _untried(self, X: Tensor) -> Tensor:
        return X[self._is_new(X)]

    def offers(self, X: Tensor) -> Tensor:
        """Whether each row of X may be chosen: a repeat, or new and in the space or the list."""
        is_known = self.space.contains(X) if self.candidates is None else self._lookup(X)[1]
        is_repeat = ~self.space.is_apart(X, self._with_repeats(X[:0]), SAME_ROW)
        return (is_known & self._is_new(X)) | is_repeat

    def offers_target(self, layout: Layout) -> bool:
        if self._listed is None:
            X = self.space.snap(layout.at_source(self.space.bounds[:1]))
        else:
            X = self._listed[layout.on_target(self._listed)]
            parts = map(self._untried, X.split(len(self._taken) + 1))
            X = self._with_repeats(next((part for part in parts if len(part)), X[:0]))
        return bool(layout.on_target(X).any())

    def run(self, formula: Formula, allowed: Callable[[Tensor], Tensor]) -> Found:
        """Maximise `formula` over the rows that `allowed` marks."""
        local = LocalSearch(formula, allowed, self.success, self._taken)
        key = (type(formula), *self.space.bounds.flatten().tolist())
        shortlist = self.shortlists.setdefault(key, Shortlist())
        shortlist.searches += 1
        if len(shortlist.rows) and len((found := self._continued(local, shortlist)).rows):
            return found
        if self._listed is None:
            X = self._with_repeats(self._explore(local, shortlist))
            scores = local.scores(X)
        else:
            listed = self._untried(self._listed)
            X = self._with_repeats(listed)
            scores = local.scores(X)
            if not len(shortlist.rows):
                shortlist.add(listed, scores[: len(listed)], formula.layout.on_target(listed))
        if self.candidates is None:
            wary = scores.masked_fill(local.is_beside_failure(X, self.space), -math.inf)
            scores = wary if wary.isfinite().any() else scores
        return Found(X, scores).among(scores.isfinite())

    def _continued(self, local: LocalSearch, shortlist: Shortlist) -> Found:
        """A later point of a batch: the best of the rows that are known, and of some near those."""
        layout = local.formula.layout

        def score(X: Tensor) -> Tensor:
            if self.candidates is None:
                return local.scores_of_new(X, self.space)
            return local.scores(X, self._is_new(X))

        is_listed = self._listed is not None
        found = Found(*shortlist.rescored(score, MAX_RESCORED if is_listed else MAX_RESCORED_NEAR))
        if not len(found.rows):
            return found
        if not is_listed:
            if shortlist.searches in FRESH_SEARCHES:
                X = self._explore(local, shortlist)
                found = found.joined(X, score(X))
            else:
                starts = found.best(NUM_WINNERS).rows
                X = local.nearby(starts, self._at_fidelities(starts, layout))
                scores = score(X)
                near = Found(X, scores).among(scores.isfinite()).best(NUM_SPARE)
                shortlist.add(*near, layout.on_target(near.rows))
                found = found.joined(*near)
        if self.repeats is not None and len(X := self.repeats):
            is_safe = ~local.is_beside_failure(X, self.space)
            found = found.joined(X, local.scores(X, is_safe))
        return found

    def _at_fidelities(self, X: Tensor, layout: Layout) -> Space:
        """The space, in which a fidelity takes only the values that it has in X."""
        if (column := layout.fidelity_dim) is None:
            return self.space
        return replace(self.space, choices={**self.space.choices, column: X[:, column].unique()})

    def _by_source(self, layout: Layout) -> list[Space]:
        """The space at each source on offer, and at a few values of a fidelity."""
        spaces = [self.space]
        if layout.source_dim is not None:
            codes = self.space.choices[layout.source_dim].tolist()
            spaces = [self.space.fixed({layout.source_dim: code}) for code in codes]
        if (column := layout.fidelity_dim) is None:
            return spaces
        ends = self.space.bounds[:, column]
        far = ends[(ends - layout.target_fidelity).abs().argmax()]
        rows = self.space.bounds[:1].repeat(len(RUNGS) + 1, 1)
        rows[:-1, column] = far + ends.new_tensor(RUNGS) * (ends.sum() - 2 * far)
        rows[-1, column] = layout.target_fidelity
        rungs = self.space.snap(rows)[:, column].unique().tolist()
        return [space.fixed({column: rung}) for space in spaces for rung in rungs]

    def _explore(self, local: LocalSearch, shortlist: Shortlist) -> Tensor:
        """New rows: local optima, and the best random points in case those are repeats."""
        layout = local.formula.layout
        generator = torch.Generator().manual_seed(self.seed)
        known = self.tried if len(self.tried) else self._with_repeats(self.tried)
        tried = self.space.snap(known).where(~known.isnan(), known)
        promising = local.formula.promising(tried)
        spaces = self._by_source(layout)
        starts = []
        found = [tried[:0]]
        for space in spaces:
            # The cheap sources share one allotment of points and starts: they rank designs alike.
            sharing = 1 if layout.on_target(space.bounds[:1]) else max(1, len(spaces) - 1)
            count = math.ceil(self.raw_samples / sharing)
            around = space.perturbed(promising, count // 2 + 1, generator)
            X = torch.cat([space.sample(count, self.seed), around])
            if not len(X) and space.forbidden is None:  # rules may well leave one source nothing
                raise ValueError("No point was found that satisfies the parameter constraints.")
            if len(X) and len(X := X[local.allowed(X)]):
                scores = local.scores_of_new(X, space)
                shortlist.add(X, scores, layout.on_target(X))
                ranked = X[scores.argsort(descending=True)]
                starts.append(ranked[: math.ceil(self.num_restarts / sharing)])
                found.append(ranked[:NUM_SPARE] if scores.isfinite().any() else X)
        if starts:
            X = torch.cat(starts)
            X = local.improved(X, self._at_fidelities(X, layout))
            shortlist.add(X, torch.full_like(X[:, 0], -math.inf), layout.on_target(X))
            found.append(X)
        return self._untried(torch.cat(found))
