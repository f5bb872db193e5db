"""Chooses the next trial: the design and the source."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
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

from ax_integration.data.budget import budget_state_of, patience_is_spent
from ax_integration.data.records import NO_TRIAL, State
from ax_integration.data.trial_data import TrialData
from ax_integration.generation.initial import Step, unfinished_sources
from ax_integration.generation.reasons import (
    COLLECTING,
    COMPARING,
    SCREENING,
    WITHOUT_A_MODEL,
    reason,
)
from ax_integration.generation.request import Request
from ax_integration.generation.screening import collected, screened
from ax_integration.generation.search import search, tell_of_campaign
from ax_integration.generation.spread import next_design_point
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.encoder import Parameters
from botorch_gpplus import CompositeAcquisition, CostAwareExpectedImprovement, LearningAcquisition
from botorch_gpplus.acquisition.base import SourceAcquisition
from botorch_gpplus.acquisition.budget import SLACK
from botorch_gpplus.acquisition.costs import Costs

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

    def suggest(self, trial_data: TrialData, fixed: Mapping[str, Any]) -> Suggestion:
        """The next trial's parameters, and notes to keep with it."""
        self._check(trial_data)
        trial_data.warn_of_omissions()
        request = Request(trial_data, fixed, self._candidates(trial_data, fixed))
        for step in unfinished_sources(trial_data):
            asked = request.default_source if request.forced else step.source
            wanted = trial_data.encoder.start_of(asked) == step.source
            if wanted and (row := next_design_point(request, asked, step.compares)) is not None:
                return self._initial(request, row, step._replace(source=asked))
        if request.is_one_design and request.is_exhausted():
            return self._repeat(request)
        if request.is_exhausted() and not len(request.repeatable()):
            raise SearchSpaceExhausted("Every candidate that could help has been suggested.")
        if patience_is_spent(trial_data):
            steps = self.settings.patience
            raise OptimizationShouldStop(f"No better target value in {steps} steps.")
        if missing := trial_data.opt_config.unmeasured(
            [record.measurements for record in trial_data.training_data]
        ):
            return self._without_data(request, missing)
        try:
            return self._from_model(request)
        except NUMERICAL_ERRORS as error:
            return self._fallback(request, ModelError(f"The model could not be used ({error})"))

    def _check(self, trial_data: TrialData) -> None:
        if self.settings.cost_model_lost:
            raise SettingsError(
                "This strategy's cost_model could not be saved. Set the strategy again, with it."
            )
        opt_config = trial_data.opt_config
        is_plain = len(opt_config.outcomes) == 1 and not opt_config.set_points
        if self.settings.acquisition == "composite" and not is_plain:
            raise UnsupportedError(
                "acquisition='composite' takes one objective, with no outcome constraints and no "
                "set point; the default acquisition handles all of these."
            )

    def _candidates(self, trial_data: TrialData, fixed: Mapping[str, Any]) -> Candidates | None:
        if self.settings.candidates is None:
            return None
        encoder = trial_data.encoder
        scales = [(axis.limits, axis.values, axis.labels) for axis in encoder.axes]
        rules = repr((encoder.search_space.parameter_constraints, encoder.branches.conditions))
        asked = None if encoder.fidelity is None else fixed.get(encoder.fidelity.axis.name)
        key = (id(self.settings.candidates), scales, rules, encoder.disabled, encoder.device, asked)
        if self._table is None or self._table[0] != key:
            under_way = any(record.trial_index != NO_TRIAL for record in trial_data.records)
            self._table = (key, Candidates(encoder, self.settings, under_way, asked))
        return self._table[1]

    def _initial(self, request: Request, row: Tensor, step: Step) -> Suggestion:
        """The given `row`, unless a model can follow the results of the step's guide."""
        trial_data, collect = request.trial_data, step.source == self.settings.target_source
        results = [record.measurements for record in trial_data.training_data]
        found = row.new_empty(0)
        if step.guide is not None and not trial_data.opt_config.unmeasured(results):
            # A relative limit may await its baseline.
            with suppress(*NUMERICAL_ERRORS, DataRequiredError):
                acquisition = self.acquisition_function(trial_data, for_suggestion=True)
                follow, source = (collected, step.guide) if collect else (screened, step.source)
                found = follow(acquisition, request, source)
        parameters, notes = self._result(request, found[0] if len(found) else row, "initial")
        if len(found):
            notes |= {"reason": COLLECTING if collect else SCREENING, "guided": True}
        elif step.compares:
            notes["reason"] = COMPARING
        return parameters, notes

    def _repeat(self, request: Request) -> Suggestion:
        """The one design that was asked for, although it has been suggested before."""
        trial_data, X = request.trial_data, request.pool
        if X is not None and not request.forced:
            X = X[trial_data.encoder.on_target(X)]
        if X is None or not len(X):
            raise SettingsError(
                f"fixed_parameters {dict(request.fixed)} break a parameter constraint or a rule, "
                "or are not among the candidates."
            )
        (cost,) = trial_data.costs.expected([request.parameters(X[0])])
        return self._result(
            request, X[0] if cost <= budget_state_of(trial_data).left else None, "repeat"
        )

    def _without_data(self, request: Request, missing: list[str]) -> Suggestion:
        trial_data = request.trial_data
        row = next_design_point(request, request.default_source)
        if row is not None and trial_data.having(State.PENDING) and not request.forced:
            raise DataRequiredError("The initial design is out. Complete a trial to go on.")
        if not trial_data.training_trials:
            return self._result(request, row, "initial")
        return self._fallback(request, DataRequiredError(f"No trial has reported {missing}"))

    def _fallback(self, request: Request, problem: ModelError | DataRequiredError) -> Suggestion:
        latest = takewhile(
            lambda record: record.phase == "fallback" or record.trial_index == NO_TRIAL,
            reversed(request.trial_data.records),
        )
        if len(list(latest)) >= MAX_FALLBACKS:
            raise type(problem)(
                f"{problem.message}, and the last {MAX_FALLBACKS} trials were already random. No "
                "more are suggested until that is mended."
            )
        message = f"{problem.message}; suggesting a random point."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return self._result(request, next_design_point(request, request.default_source), "fallback")

    def _from_model(self, request: Request) -> Suggestion:
        trial_data = request.trial_data
        acquisition, repeats = self._acquisition_for(request), request.repeatable()
        if isinstance(acquisition, CostAwareExpectedImprovement) and len(repeats):
            repeats = repeats[acquisition.worth_repeating(repeats)]
        else:
            repeats = repeats[:0]
        if request.is_exhausted() and not len(repeats):
            raise SearchSpaceExhausted("Every design has been tried, and no repeat would help.")
        found = search(acquisition, request, repeats)
        rows = found.best_row
        parameters, notes = self._result(request, rows[0] if len(rows) else None, "model")
        if isinstance(acquisition, CostAwareExpectedImprovement):
            _wait_for_cheap_results(acquisition, request, rows)
        with torch.no_grad():
            notes |= {"cost": float(acquisition.cost(rows)), "reason": reason(found, request, rows)}
        if isinstance(acquisition, LearningAcquisition):
            notes["expected_error"] = acquisition.expected_error(rows)[0].tolist()
        return parameters, notes | {"problem": trial_data.fingerprint}

    def _costs(self, trial_data: TrialData) -> Costs:
        if self.settings.cost_model is not None:
            return trial_data.costs.modelled
        if self.settings.cost_metric:
            return self.surrogates.cost(trial_data)
        return trial_data.costs.usual_at

    def acquisition_function(
        self, trial_data: TrialData, for_suggestion: bool = False
    ) -> CostAwareExpectedImprovement:
        """The default acquisition on the finished trials alone."""
        opt_config = trial_data.opt_config
        models = [
            self.surrogates.of(trial_data, outcome, for_suggestion)
            for outcome in opt_config.outcomes
        ]
        acquisition = CostAwareExpectedImprovement(
            ModelListGP(*models) if len(models) > 1 else models[0],
            self._costs(trial_data) if for_suggestion else trial_data.costs.usual_at,
            maximize=opt_config.maximize,
            constraints=opt_config.constraints,
        )
        acquisition.opt_config = opt_config  # with its thresholds, set points and relative limits
        return acquisition

    def _learner(self, request: Request) -> LearningAcquisition:
        """It averages over all that is allowed on the target, whatever this request holds fixed."""
        trial_data, encoder = request.trial_data, request.trial_data.encoder
        space = encoder.space().fixed(encoder.at(self.settings.target_source))
        X = space.enumerated() if request.candidates is None else request.candidates.X
        if X is None:
            X = space.sample(NUM_REFERENCES, seed=0)
        X = X[encoder.on_target(X)]
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0), device="cpu")
        models = [
            self.surrogates.of(trial_data, o, for_suggestion=True)
            for o in trial_data.opt_config.outcomes
        ]
        model = ModelListGP(*models) if len(models) > 1 else models[0]
        return LearningAcquisition(model, self._costs(trial_data), X[order[:NUM_REFERENCES]])

    def _acquisition_for(self, request: Request) -> SourceAcquisition:
        trial_data = request.trial_data
        acquisition: SourceAcquisition
        if self.settings.acquisition == "learn":
            acquisition = self._learner(request)
        elif self.settings.acquisition == "composite":
            model = self.surrogates.of(
                trial_data, trial_data.opt_config.objectives[0], for_suggestion=True
            )
            maximize = trial_data.opt_config.maximize[0]
            acquisition = CompositeAcquisition(model, self._costs(trial_data), maximize=maximize)
        else:
            acquisition = self.acquisition_function(trial_data, for_suggestion=True)
        tell_of_campaign(acquisition, request)
        return acquisition

    def _result(self, request: Request, row: Tensor | None, phase: str) -> Suggestion:
        trial_data, budget = request.trial_data, self.settings.budget
        if row is None:
            if budget is None:
                raise SearchSpaceExhausted("No untried point was found.")
            spent = budget_state_of(trial_data).spent
            message = f"{spent:g} of the budget of {budget:g} is spent."
            if spent * SLACK < budget:
                useless = "a target trial, and without one cheap trials could not change the result"
                rest = useless if self.settings.source else "another trial"
                message += f" The rest does not buy {rest}."
            raise OptimizationShouldStop(message)
        parameters = request.parameters(row)
        (cost,) = trial_data.costs.expected([parameters])
        return parameters, {"phase": phase, "cost": cost, "reason": WITHOUT_A_MODEL.get(phase)}


def _wait_for_cheap_results(
    acquisition: CostAwareExpectedImprovement, request: Request, row: Tensor
) -> None:
    """End a batch of cheap trials before the last target trial, which alone can use them."""
    is_last = acquisition.budget_state.has_one_trial_left(acquisition.target_cost)
    target = request.trial_data.settings.target_source
    batch = [r for r in request.trial_data.records if r.trial_index == NO_TRIAL]
    if is_last and acquisition.on_target(row) and any(r.source != target for r in batch):
        raise DataRequiredError("The last target trial waits for the results of this batch.")
