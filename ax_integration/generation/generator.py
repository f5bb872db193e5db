"""Chooses the next trial: the design and the source."""

import math
import warnings
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

import torch
from ax.exceptions.core import (
    AxOptimizationWarning,
    DataRequiredError,
    OptimizationShouldStop,
    SearchSpaceExhausted,
    UnsupportedError,
)
from ax.exceptions.model import ModelError
from ax.generators.base import Generator
from botorch.models import ModelListGP
from torch import Tensor

from ax_integration.generation.budget import allowance_of, patience_is_spent
from ax_integration.generation.initial import next_design_point, unfinished_sources
from ax_integration.generation.ledger import Ledger
from ax_integration.generation.options import Options
from ax_integration.generation.records import NO_TRIAL, State
from ax_integration.generation.searching import best_point, brought_up_to_date
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.coder import Parameters
from botorch_gpplus import CompositeAcquisition, LearningAcquisition, SafeAcquisition
from botorch_gpplus.acquisition.base import Costs, SourceAcquisition
from botorch_gpplus.acquisition.screening import ScreeningAcquisition

# Without a model, this many trials in a row are chosen at random before the campaign stops.
MAX_FALLBACKS = 3
# The points over which acquisition="learn" averages the target's variance.
NUM_REFERENCES = 256
Suggestion = tuple[Parameters, dict[str, Any]]


class GPPlusGenerator(Generator):
    def __init__(self, settings: GPPlusSettings) -> None:
        self.settings, self.surrogates = settings, Surrogates()
        self._table: tuple[object, Candidates] | None = None

    @property
    def can_predict(self) -> bool:
        return True

    @property
    def can_model_in_sample(self) -> bool:
        return True

    def suggest(self, ledger: Ledger, fixed: Mapping[str, Any]) -> Suggestion:
        """The next trial's parameters, and notes to keep with it."""
        self._check(ledger)
        ledger.warn_of_omissions()
        options = Options(ledger, fixed, self._candidates(ledger, fixed))
        for source, screen in unfinished_sources(ledger):
            asked = options.default_source if options.forced else source
            wanted = ledger.coder.start_of(asked) == source
            if wanted and (row := next_design_point(options, asked)) is not None:
                row = self._screened(options, row) if screen else row
                return self._result(options, row, "initial")
        if options.is_one_design and options.is_exhausted():
            return self._repeat(options)
        if options.is_exhausted() and not len(options.repeatable()):
            raise SearchSpaceExhausted("Every candidate that could help has been suggested.")
        if patience_is_spent(ledger):
            steps = self.settings.patience
            raise OptimizationShouldStop(f"No better target value in {steps} steps.")
        if missing := ledger.aim.unmeasured([record.measurements for record in ledger.evidence]):
            return self._without_data(options, missing)
        try:
            return self._from_model(options)
        except NUMERICAL_ERRORS as error:
            return self._fallback(options, ModelError(f"The model could not be used ({error})"))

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

    def _candidates(self, ledger: Ledger, fixed: Mapping[str, Any]) -> Candidates | None:
        if self.settings.candidates is None:
            return None
        coder = ledger.coder
        scales = [(axis.limits, axis.values, axis.labels) for axis in coder.axes]
        rules = repr((coder.search_space.parameter_constraints, coder.branches.conditions))
        asked = None if coder.fidelity is None else fixed.get(coder.fidelity.axis.name)
        key = (id(self.settings.candidates), scales, rules, coder.disabled, coder.device, asked)
        if self._table is None or self._table[0] != key:
            under_way = any(record.trial_index != NO_TRIAL for record in ledger.records)
            self._table = (key, Candidates(coder, self.settings, under_way, asked))
        return self._table[1]

    def _screened(self, options: Options, row: Tensor) -> Tensor:
        """Where the source of `row` promises most by its own results; `row` if no model can say."""
        ledger = options.ledger
        if ledger.aim.unmeasured([record.measurements for record in ledger.evidence]):
            return row
        at = {column: float(row[column]) for column in ledger.coder.at(self.settings.target_source)}
        try:
            rule = self.appraiser(ledger, steering=True)
            acquisition = ScreeningAcquisition(rule.model, rule.costs, rule.goal, at)
            rows = best_point(brought_up_to_date(acquisition, ledger), options.narrowed(at))
        except NUMERICAL_ERRORS:
            return row
        return rows[0] if len(rows) else row

    def _repeat(self, options: Options) -> Suggestion:
        """The one design that was asked for, although it has been suggested before."""
        ledger, X = options.ledger, options.pool
        if X is not None and not options.forced:
            X = X[ledger.coder.on_target(X)]
        if X is None or not len(X):
            raise SettingsError(
                f"fixed_parameters {dict(options.fixed)} break a parameter constraint or a rule, "
                "or are not among the candidates."
            )
        (cost,) = ledger.prices.expected([options.parameters(X[0])])
        return self._result(options, X[0] if cost <= allowance_of(ledger).left else None, "repeat")

    def _without_data(self, options: Options, missing: list[str]) -> Suggestion:
        ledger = options.ledger
        row = next_design_point(options, options.default_source)
        if row is not None and ledger.having(State.PENDING) and not options.forced:
            raise DataRequiredError("The initial design is out. Complete a trial to go on.")
        if not ledger.lessons:
            return self._result(options, row, "initial")
        return self._fallback(options, DataRequiredError(f"No trial has reported {missing}"))

    def _fallback(self, options: Options, problem: ModelError | DataRequiredError) -> Suggestion:
        latest = takewhile(
            lambda record: record.phase == "fallback" or record.trial_index == NO_TRIAL,
            reversed(options.ledger.records),
        )
        if len(list(latest)) >= MAX_FALLBACKS:
            raise type(problem)(
                f"{problem.message}, and the last {MAX_FALLBACKS} trials were already random. No "
                "more are suggested until that is mended."
            )
        message = f"{problem.message}; suggesting a random point."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return self._result(options, next_design_point(options, options.default_source), "fallback")

    def _from_model(self, options: Options) -> Suggestion:
        ledger = options.ledger
        acquisition, repeats = self._rule(options), options.repeatable()
        if isinstance(acquisition, SafeAcquisition) and len(repeats):
            repeats = repeats[acquisition.worth_repeating(repeats)]
        else:
            repeats = repeats[:0]
        if options.is_exhausted() and not len(repeats):
            raise SearchSpaceExhausted("Every design has been tried, and no repeat would help.")
        rows = best_point(acquisition, options, repeats)
        parameters, notes = self._result(options, rows[0] if len(rows) else None, "model")
        with torch.no_grad():
            notes["cost"] = float(acquisition.cost(rows))
        if isinstance(acquisition, LearningAcquisition):
            notes["expected_error"] = acquisition.expected_error(rows)[0].tolist()
        return parameters, notes | {"problem": ledger.fingerprint}

    def _costs(self, ledger: Ledger) -> Costs:
        if self.settings.cost_model is not None:
            return ledger.prices.modelled
        if self.settings.cost_metric:
            return self.surrogates.cost(ledger)
        return ledger.prices.usual_at

    def appraiser(self, ledger: Ledger, steering: bool = False) -> SafeAcquisition:
        """The default acquisition on the finished trials alone."""
        aim, count = ledger.aim, len(ledger.aim.objectives)
        models = [self.surrogates.of(ledger, outcome, steering) for outcome in aim.outcomes]
        limits: dict[int, Any] = {
            count + i: tuple(bound if math.isfinite(bound) else None for bound in pair)
            for i, pair in enumerate(aim.limits.values())
        }
        return SafeAcquisition(
            ModelListGP(*models) if len(models) > 1 else models[0],
            self._costs(ledger) if steering else ledger.prices.usual_at,
            maximize=aim.maximize,
            constraints=limits,
            ref_point=aim.thresholds if count > 1 else None,
        )

    def _learner(self, options: Options) -> LearningAcquisition:
        """It averages over all that is allowed on the target, whatever this request holds fixed."""
        ledger, coder = options.ledger, options.ledger.coder
        space = coder.space().fixed(coder.at(self.settings.target_source))
        X = space.enumerated() if options.candidates is None else options.candidates.X
        if X is None:
            X = space.sample(NUM_REFERENCES, seed=0)
        X = X[coder.on_target(X)]
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0), device="cpu")
        models = [self.surrogates.of(ledger, o, steering=True) for o in ledger.aim.outcomes]
        model = ModelListGP(*models) if len(models) > 1 else models[0]
        return LearningAcquisition(model, self._costs(ledger), X[order[:NUM_REFERENCES]])

    def _rule(self, options: Options) -> SourceAcquisition:
        ledger = options.ledger
        acquisition: SourceAcquisition
        if self.settings.acquisition == "learn":
            acquisition = self._learner(options)
        elif self.settings.acquisition == "composite":
            model = self.surrogates.of(ledger, ledger.aim.objectives[0], steering=True)
            maximize = ledger.aim.maximize[0]
            acquisition = CompositeAcquisition(model, self._costs(ledger), maximize=maximize)
        else:
            acquisition = self.appraiser(ledger, steering=True)
        return brought_up_to_date(acquisition, ledger)

    def _result(self, options: Options, row: Tensor | None, phase: str) -> Suggestion:
        ledger, budget = options.ledger, self.settings.budget
        if row is None:
            if budget is None:
                raise SearchSpaceExhausted("No untried point was found.")
            spent = allowance_of(ledger).spent
            raise OptimizationShouldStop(
                f"{spent:g} of the budget of {budget:g} is spent, and the rest buys nothing."
            )
        parameters = options.parameters(row)
        return parameters, {"phase": phase, "cost": ledger.prices.expected([parameters])[0]}
