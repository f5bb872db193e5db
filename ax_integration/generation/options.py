"""What one request may be answered with."""

import copy
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ax_integration.generation.ledger import Ledger
from ax_integration.generation.records import State
from ax_integration.settings import SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.coder import Parameters
from botorch_gpplus.acquisition.search import SAME_ROW
from botorch_gpplus.acquisition.space import Space
from botorch_gpplus.acquisition.success import SuccessModel
from botorch_gpplus.tables import suggestion

# A cheap source that has failed this often, and never worked, is given up.
MAX_FAILURES = 3


class Options:
    """Today's search space, narrowed to the `fixed` parameters and to the candidates.

    Attributes:
        space: What to search.
        pool: All its points, if they are listed or few.
        forced: Whether the request names the source.
        is_one_design: Whether it leaves nothing to choose, but perhaps the source.
        success: The chance that a run succeeds, once one has failed.
    """

    def __init__(
        self, ledger: Ledger, fixed: Mapping[str, Any], candidates: Candidates | None
    ) -> None:
        coder = ledger.coder
        for name, value in fixed.items():
            parameter = coder.search_space.parameters.get(name)
            if parameter is None or not parameter.validate(value):
                known = coder.search_space.parameters if parameter is None else None
                hint = suggestion(name, known) if known else f"It must fit {parameter}."
                raise SettingsError(f"fixed_parameters has {name!r}: {value!r}. {hint}")
        fixed = coder.branches.with_parents(fixed)
        self.ledger, self.fixed, self.candidates = ledger, fixed, candidates
        columns, whole = coder.columns(fixed), coder.space()
        self.forced = coder.chosen_dim in columns
        self.space = (whole if self.forced else whole.useful_to(coder.at_target)).fixed(columns)
        settled = {
            *columns,
            *(whole.dependents.ruled_out(self.space.choices) if whole.dependents else ()),
        }
        self.is_one_design = bool(coder.design_dims) and set(coder.design_dims) <= settled
        if coder.chosen_dim is not None and not self.forced:
            self._offer_sources(coder.chosen_dim)
        if candidates is None:
            self.pool = self.space.enumerated()
        else:
            self.pool = candidates.X[self.space.contains(candidates.X)]
        if whole.forbidden is not None:
            self._check_rules(whole)
        failed, self.success = ledger.inputs(State.FAILED), None
        if len(failed):
            self.success = SuccessModel(whole, ledger.inputs(State.DONE), failed, coder.source_dim)

    def _offer_sources(self, column: int) -> None:
        """The sources that work; or a few fidelities, if that makes the whole space finite."""
        coder = self.ledger.coder
        if coder.fidelity is None:
            offered = coder.tensor(_live_sources(self.ledger))
        elif self.candidates is None and not set(self.space.continuous) - {column}:
            rungs = [*coder.fidelity.ladder(), *coder.sources]
            offered = coder.tensor(coder.fidelity.axis.encode(rungs)).unique()
        else:
            return
        self.space.choices = {**self.space.choices, column: offered}

    def _check_rules(self, whole: Space) -> None:
        coder, rules = self.ledger.coder, self.ledger.settings.forbid
        target = whole.fixed(coder.at(coder.settings.target_source))
        if self.candidates is not None:
            X, what = self.candidates.X, "None of the candidates is"
        else:
            X, what = _some_of(target), "No design was found that is"
        if not coder.on_target(X).any():
            where = "" if coder.settings.source is None else " on the target source"
            raise SettingsError(f"forbid leaves nothing. {what} allowed{where} by {rules}.")
        if self.fixed and self.candidates is None and not len(_some_of(self.space)):
            raise SettingsError(
                f"With fixed_parameters {dict(self.fixed)}, forbid leaves nothing: {rules}."
            )

    def narrowed(self, columns: Mapping[int, float]) -> "Options":
        """The same options, with these columns held."""
        options = copy.copy(self)
        options.space = self.space.fixed(columns)
        if self.pool is not None:
            options.pool = self.pool[options.space.contains(self.pool)]
        return options

    @property
    def default_source(self) -> Any:
        settings = self.ledger.settings
        return self.fixed[settings.source or ""] if self.forced else settings.target_source

    def untried(self, X: Tensor) -> Tensor:
        return X[self.space.distance(X, self.ledger.inputs(*State)) > SAME_ROW]

    def is_exhausted(self) -> bool:
        """With a budget, cheap rows are not worth paying for once the target's have run out."""
        if self.pool is None:
            return False
        X, coder = self.untried(self.pool), self.ledger.coder
        if not self.forced and self.ledger.settings.budget:
            X = X[coder.on_target(X)]
        return not len(X)

    def repeatable(self) -> Tensor:
        """The finished points that noise may make worth running again. Candidates run once each.

        Noise must have shown itself. But when only the budget is left, a repeat may look for it.
        """
        ledger, column = self.ledger, self.ledger.coder.source_dim
        X = ledger.inputs(State.DONE).unique(dim=0)
        if self.candidates is not None:
            return X[:0]
        sources = ledger.coder.all_sources
        if ledger.coder.fidelity is not None:  # a cheap trial can just as well move a little
            X, sources = X[ledger.coder.on_target(X)], [ledger.settings.target_source]
        verdicts = [ledger.is_noisy(source) for source in sources]
        may_look = ledger.settings.budget is not None and self.is_exhausted()
        noisy = torch.tensor([may_look if v is None else v for v in verdicts], device=X.device)
        codes = X.new_zeros(len(X)) if column is None else X[:, column]
        return X[noisy[codes.long()] & self.space.contains(X)]

    def parameters(self, row: Tensor) -> Parameters:
        """A row's parameters, to the last digit where they were given or have been run before."""
        coder = self.ledger.coder
        if self.candidates is not None:
            return coder.completed(self.candidates.point(row))
        earlier = [record for record in self.ledger.having(State.DONE) if record.placed]
        for index in (row == self.ledger.inputs(State.DONE)).all(-1).nonzero()[:1]:
            point = coder.implied | earlier[index].parameters
            return coder.completed({name: point[name] for name in coder.names if name in point})
        given = coder.disabled | dict(self.fixed)
        exact = {name: coder.search_space[name].cast(value) for name, value in given.items()}
        return coder.completed(coder.decode(row) | exact)


def _some_of(space: Space) -> Tensor:
    listed = space.enumerated()
    return space.sample(64, seed=0) if listed is None else listed


def _live_sources(ledger: Ledger) -> list[int]:
    worked = {ledger.settings.target_source, *(r.source for r in ledger.having(State.DONE))}
    failures = Counter(record.source for record in ledger.having(State.FAILED))
    sources = enumerate(ledger.coder.sources)
    return [code for code, s in sources if s in worked or failures[s] < MAX_FAILURES]
