"""Chooses the next trial: the design and the source."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from ax.exceptions.core import (
    AxOptimizationWarning,
    DataRequiredError,
    OptimizationShouldStop,
    SearchSpaceExhausted,
    UnsupportedError,
)
from ax.generators.base import Generator
from botorch.models import ModelListGP
from torch import Tensor

from ax_integration.generation.initial import design_points, unfinished_sources
from ax_integration.generation.ledger import Ledger, State
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.coder import Coder, Parameters
from botorch_gpplus import CompositeAcquisition, SafeAcquisition
from botorch_gpplus.acquisition.base import Costs, SourceAcquisition, evaluate_costs
from botorch_gpplus.acquisition.search import SAME_ROW, Search
from botorch_gpplus.acquisition.space import Space
from botorch_gpplus.tables import suggestion

# A cheap source that has failed this often, and never worked, is given up.
MAX_FAILURES = 3


class GPPlusGenerator(Generator):
    def __init__(self, settings: GPPlusSettings) -> None:
        self.settings, self.surrogates = settings, Surrogates()
        self._table: tuple[object, list[Parameters], Tensor] | None = None

    @property
    def can_predict(self) -> bool:
        return True

    @property
    def can_model_in_sample(self) -> bool:
        return True

    def seed(self, step: int = 0) -> int:
        if self.settings.seed is None:
            self.settings.seed = int(torch.randint(2**31, (), device="cpu"))
        return (self.settings.seed * 100_003 + step) % 2**31

    def suggest(
        self, ledger: Ledger, fixed: Mapping[str, Any]
    ) -> tuple[Parameters, dict[str, Any]]:
        """The next trial's parameters, and notes to keep with it."""
        self._check(ledger)
        coder, settings = ledger.coder, self.settings
        space, pool = self._options(ledger, fixed)
        forced = settings.source in fixed
        sources = [fixed[settings.source or ""]] if forced else coder.sources
        for source in (s for s in unfinished_sources(ledger) if s in sources):
            if (row := self._from_design(ledger, space, pool, source, forced)) is not None:
                return self._result(ledger, row, fixed, "initial")
        if pool is not None and not len(self._unused(ledger, space, pool, forced)):
            raise SearchSpaceExhausted("Every candidate that could help has been suggested.")
        if settings.patience is not None and ledger.steps_without_progress() >= settings.patience:
            raise OptimizationShouldStop(f"No better target value in {settings.patience} steps.")
        fallback = sources[0] if forced else settings.target_source
        if not ledger.having(State.DONE):
            row = self._from_design(ledger, space, pool, fallback, forced)
            if row is not None and ledger.having(State.PENDING) and not forced:
                raise DataRequiredError("The initial design is out. Complete a trial to go on.")
            return self._result(ledger, row, fixed, "initial")
        try:
            acquisition = self._acquisition(ledger)
            listed = None if settings.candidates is None else pool
            taken, failed = ledger.inputs(State.DONE, State.PENDING), ledger.inputs(State.FAILED)
            rows, _ = Search(acquisition, space, listed).best(
                taken, failed, self.seed(len(ledger.records))
            )
        except NUMERICAL_ERRORS as error:
            message = f"The model could not be used ({error}); suggesting a random point."
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)
            row = self._from_design(ledger, space, pool, fallback, forced)
            return self._result(ledger, row, fixed, "fallback")
        parameters, notes = self._result(ledger, rows[0] if len(rows) else None, fixed, "model")
        with torch.no_grad():
            return parameters, notes | {"cost": float(acquisition.cost(rows))}

    def _check(self, ledger: Ledger) -> None:
        if self.settings.cost_model_lost:
            raise SettingsError(
                "This strategy's cost_model could not be saved. Set the strategy again, with it."
            )
        if self.settings.acquisition == "composite" and len(ledger.aim.outcomes) > 1:
            raise UnsupportedError(
                "acquisition='composite' takes one objective and no outcome constraints; the "
                "default acquisition handles both."
            )

    def _candidates(self, coder: Coder) -> tuple[list[Parameters], Tensor] | None:
        key = (id(self.settings.candidates), repr(coder.search_space), coder.sources, coder.device)
        if self._table is None or self._table[0] != key:
            table = self.settings.candidate_table()
            if table is None:
                return None
            name = self.settings.source
            if name is not None and name not in table.columns:
                raise SettingsError(f"candidates has no column for the source, {name!r}.")
            points = coder.read(table, "candidates")
            X = coder.encode(points)
            if coder.source_dim is not None and coder.target not in X[:, coder.source_dim]:
                raise SettingsError(f"candidates has no row of {self.settings.target_source!r}.")
            self._table = (key, points, X)
        return self._table[1:]

    def _options(self, ledger: Ledger, fixed: Mapping[str, Any]) -> tuple[Space, Tensor | None]:
        """The space to search, and all its points if they are listed or few."""
        coder, values = ledger.coder, {}
        for name, value in fixed.items():
            parameter = coder.search_space.parameters.get(name)
            if parameter is None or not parameter.validate(value):
                known = coder.search_space.parameters if parameter is None else None
                hint = suggestion(name, known) if known else f"It must fit {parameter}."
                raise SettingsError(f"fixed_parameters has {name!r}: {value!r}. {hint}")
            if name in coder.names:
                column = coder.names.index(name)
                values[column] = float(coder.axes[column].encode([value])[0])
        space = coder.space().fixed(values)
        if coder.source_dim is not None and coder.source_dim not in values:
            worked = {self.settings.target_source, *(r.source for r in ledger.having(State.DONE))}
            failures = Counter(record.source for record in ledger.having(State.FAILED))
            live = [
                i for i, s in enumerate(coder.sources) if s in worked or failures[s] < MAX_FAILURES
            ]
            space.choices = {**space.choices, coder.source_dim: coder.tensor(live)}
        listed = self._candidates(coder)
        if listed is None:
            return space, space.enumerated()
        X = listed[1]
        for column in (i for i in space.choices if i in values or i == coder.source_dim):
            X = X[torch.isin(X[:, column], space.choices[column])]
        return space, X[space.feasible(X)]

    def _unused(self, ledger: Ledger, space: Space, pool: Tensor, forced: bool) -> Tensor:
        """With a budget, cheap rows are not worth paying for once the target's have run out."""
        X, column = (
            pool[space.distance(pool, ledger.inputs(*State)) > SAME_ROW],
            ledger.coder.source_dim,
        )
        if column is None or forced or self.settings.budget is None:
            return X
        return X[X[:, column] == ledger.coder.target]

    def _from_design(
        self, ledger: Ledger, space: Space, pool: Tensor | None, source: Any, forced: bool
    ) -> Tensor | None:
        """The next design point of `source` that the budget allows."""
        coder, target = ledger.coder, self.settings.target_source
        X = design_points(ledger, space, pool, source, self.seed())[:64]
        points = [coder.decode(row) for row in X]
        costs = ledger.expected_costs(points)
        if source != target and not forced and self.settings.acquisition == "safe":
            twins = [point | {self.settings.source or "": target} for point in points]
            costs = [a + b for a, b in zip(costs, ledger.expected_costs(twins), strict=True)]
        return next((row for row, cost in zip(X, costs, strict=True) if cost <= ledger.left), None)

    def _costs(self, ledger: Ledger) -> Costs:
        coder, model = ledger.coder, self.settings.cost_model
        if model is not None:
            return lambda X: evaluate_costs(model, coder.natural(X))
        if self.settings.cost_metric:
            return self.surrogates.cost(ledger, self.seed(len(ledger.records)))
        return [ledger.usual_cost[source] for source in coder.sources]

    def _acquisition(self, ledger: Ledger) -> SourceAcquisition:
        aim, seed = ledger.aim, self.seed(len(ledger.having(State.DONE)))
        models = [self.surrogates.of(ledger, outcome, seed) for outcome in aim.outcomes]
        costs, pending = self._costs(ledger), ledger.inputs(State.PENDING)
        acquisition: SourceAcquisition
        if self.settings.acquisition == "composite":
            acquisition = CompositeAcquisition(models[0], costs, maximize=aim.maximize[0])
        else:
            count = len(aim.objectives)
            limits = {
                count + i: tuple(bound if math.isfinite(bound) else None for bound in pair)
                for i, pair in enumerate(aim.limits.values())
            }
            acquisition = SafeAcquisition(
                ModelListGP(*models) if len(models) > 1 else models[0],
                costs,
                maximize=aim.maximize,
                constraints=limits,  # type: ignore[arg-type]
                ref_point=aim.thresholds if count > 1 else None,
            )
        if len(pending):
            acquisition.set_X_pending(pending)
        acquisition.left = ledger.left  # the ledger knows what pending trials were promised
        if isinstance(acquisition, SafeAcquisition):
            # Only a campaign that ends by its budget is sure to end on the target.
            budgeted = self.settings.budget is not None and self.settings.patience is None
            streak = [record.parameters for record in ledger.streak(chosen_only=budgeted)]
            acquisition.set_streak(ledger.coder.encode(streak), budgeted)
        return acquisition

    def _result(
        self, ledger: Ledger, row: Tensor | None, fixed: Mapping[str, Any], phase: str
    ) -> tuple[Parameters, dict[str, Any]]:
        coder, budget = ledger.coder, self.settings.budget
        if row is None:
            if budget is None:
                raise SearchSpaceExhausted("No untried point was found.")
            raise OptimizationShouldStop(
                f"{ledger.spent:g} of the budget of {budget:g} is spent, and the rest buys nothing."
            )
        listed = self._candidates(coder)
        if listed is None:
            exact = {name: coder.search_space[name].cast(v) for name, v in fixed.items()}
            parameters = coder.completed(coder.decode(row) | exact)
        else:
            parameters = coder.completed(listed[0][int((listed[1] == row).all(-1).nonzero()[0])])
        return parameters, {"phase": phase, "cost": ledger.expected_costs([parameters])[0]}
