"""What one request may be answered with."""

import copy
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.encoder import Parameters
from botorch_gpplus.optim.local import SAME_ROW
from botorch_gpplus.space.search_space import Space
from botorch_gpplus.space.success import SuccessModel
from botorch_gpplus.tables import suggestion

# A cheap source that has failed this often, and never worked, is given up.
MAX_FAILURES = 3
# The points that are drawn to see whether the rules allow any.
NUM_PROBES = 64


class Request:
    """Today's search space, narrowed to the `fixed` parameters and to the candidates.

    Attributes:
        space: What to search.
        target_space: The same on the target. The best so far is the best in there.
        pool: All its points, if they are listed or few.
        forced: Whether the request names the source.
        is_one_design: Whether it leaves nothing to choose, but perhaps the source.
        success: The chance that a run succeeds, once one has failed.
    """

    def __init__(
        self, trial_data: TrialData, fixed: Mapping[str, Any], candidates: Candidates | None
    ) -> None:
        encoder = trial_data.encoder
        for name, value in fixed.items():
            parameter = encoder.search_space.parameters.get(name)
            if parameter is None or not parameter.validate(value):
                known = encoder.search_space.parameters if parameter is None else None
                hint = suggestion(name, known) if known else f"It must fit {parameter}."
                raise SettingsError(f"fixed_parameters has {name!r}: {value!r}. {hint}")
        fixed = encoder.branches.with_parents(fixed)
        self.trial_data, self.fixed, self.candidates = trial_data, fixed, candidates
        columns, whole = encoder.columns(fixed), encoder.space()
        self.forced = encoder.chosen_dim in columns
        self.space = (whole if self.forced else whole.useful_to(encoder.at_target)).fixed(columns)
        self.target_space = whole.fixed(columns | encoder.at(trial_data.settings.target_source))
        held = {
            *columns,
            *(whole.dependents.ruled_out(self.space.choices) if whole.dependents else ()),
        }
        self.is_one_design = bool(encoder.design_dims) and set(encoder.design_dims) <= held
        if encoder.chosen_dim is not None and not self.forced:
            self._offer_sources(encoder.chosen_dim)
        if candidates is None:
            self.pool = self.space.enumerated()
        else:
            self.pool = candidates.X[self.space.contains(candidates.X)]
        if whole.forbidden is not None:
            self._check_rules(whole)
        failed, self.success = trial_data.inputs(State.FAILED), None
        if len(failed):
            self.success = SuccessModel(
                whole, trial_data.inputs(State.DONE), failed, encoder.source_dim
            )

    def _offer_sources(self, column: int) -> None:
        """The sources that work; or a few fidelities, if that makes the whole space finite."""
        encoder = self.trial_data.encoder
        if encoder.fidelity is None:
            offered = encoder.tensor(
                sorted(map(encoder.sources.index, live_sources(self.trial_data)))
            )
        elif self.candidates is None and not set(self.space.continuous) - {column}:
            rungs = [*encoder.fidelity.ladder(), *encoder.sources]
            offered = encoder.tensor(encoder.fidelity.axis.encode(rungs)).unique()
        else:
            return
        self.space.choices = {**self.space.choices, column: offered}

    def _check_rules(self, whole: Space) -> None:
        encoder, rules = self.trial_data.encoder, self.trial_data.settings.forbid
        target = whole.fixed(encoder.at(encoder.settings.target_source))
        if self.candidates is not None:
            X, what = self.candidates.X, "None of the candidates is"
        else:
            X, what = _some_of(target), "No design was found that is"
        if not encoder.on_target(X).any():
            where = "" if encoder.settings.source is None else " on the target source"
            raise SettingsError(f"forbid leaves nothing. {what} allowed{where} by {rules}.")
        if self.fixed and self.candidates is None and not len(_some_of(self.space)):
            raise SettingsError(
                f"With fixed_parameters {dict(self.fixed)}, forbid leaves nothing: {rules}."
            )

    def narrowed(self, columns: Mapping[int, float]) -> "Request":
        """The same request with the source held at `columns`, which stands in for the target."""
        request = copy.copy(self)
        request.space = request.target_space = self.space.fixed(columns)
        if self.pool is not None:
            request.pool = self.pool[request.space.contains(self.pool)]
        return request

    def moved(self, column: int, coordinate: float) -> "Request":
        """The target's designs, on the source that stands in for it at this `coordinate`."""
        encoder = self.trial_data.encoder
        request = self.narrowed(encoder.at(encoder.settings.target_source))
        request.space = request.target_space = request.space.fixed({column: coordinate})
        if request.pool is not None:
            request.pool = request.pool.clone()
            request.pool[:, column] = coordinate
        return request

    @property
    def default_source(self) -> Any:
        settings = self.trial_data.settings
        return self.fixed[settings.source or ""] if self.forced else settings.target_source

    def untried(self, X: Tensor) -> Tensor:
        return X[self.space.distance(X, self.trial_data.inputs(*State)) > SAME_ROW]

    def is_exhausted(self) -> bool:
        """With a budget, cheap rows are not worth paying for once the target's have run out."""
        if self.pool is None:
            return False
        X, encoder = self.untried(self.pool), self.trial_data.encoder
        if not self.forced and self.trial_data.settings.budget:
            X = X[encoder.on_target(X)]
        return not len(X)

    def repeatable(self) -> Tensor:
        """The finished points that noise may make worth running again. Candidates run once each.

        Noise must have shown itself. But when only the budget is left, a repeat may look for it.
        """
        trial_data, column = self.trial_data, self.trial_data.encoder.source_dim
        X = trial_data.inputs(State.DONE).unique(dim=0)
        if self.candidates is not None:
            return X[:0]
        sources = trial_data.encoder.all_sources
        if trial_data.encoder.fidelity is not None:  # a cheap trial can just as well move a little
            X, sources = X[trial_data.encoder.on_target(X)], [trial_data.settings.target_source]
        verdicts = [trial_data.is_noisy(source) for source in sources]
        may_look = trial_data.settings.budget is not None and self.is_exhausted()
        noisy = torch.tensor([may_look if v is None else v for v in verdicts], device=X.device)
        codes = X.new_zeros(len(X)) if column is None else X[:, column]
        return X[noisy[codes.long()] & self.space.contains(X)]

    def parameters(self, row: Tensor) -> Parameters:
        """A row's parameters, to the last digit where they were given or have been run before."""
        encoder = self.trial_data.encoder
        if self.candidates is not None:
            return encoder.completed(self.candidates.point(row))
        earlier = [record for record in self.trial_data.having(State.DONE) if record.placed]
        for index in (row == self.trial_data.inputs(State.DONE)).all(-1).nonzero()[:1]:
            point = encoder.implied | earlier[index].parameters
            return encoder.completed({name: point[name] for name in encoder.names if name in point})
        given = encoder.disabled | dict(self.fixed)
        exact = {name: encoder.search_space[name].cast(value) for name, value in given.items()}
        return encoder.completed(encoder.decode(row) | exact)


def _some_of(space: Space) -> Tensor:
    listed = space.enumerated()
    return space.sample(NUM_PROBES, seed=0) if listed is None else listed


def live_sources(trial_data: TrialData) -> list[Any]:
    """The target, and then the cheap sources that have not been given up."""
    target, start_of = trial_data.settings.target_source, trial_data.encoder.start_of
    worked = {start_of(record.source) for record in trial_data.having(State.DONE)}
    failures = Counter(start_of(record.source) for record in trial_data.having(State.FAILED))
    cheap = [source for source in trial_data.encoder.sources if source != target]
    return [target, *(s for s in cheap if s in worked or failures[s] < MAX_FAILURES)]
