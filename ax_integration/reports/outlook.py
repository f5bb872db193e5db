"""What the models expect of the target, in the user's names and units."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from ax.core.experiment import Experiment
from ax.exceptions.core import AxOptimizationWarning
from scipy import stats
from torch import Tensor

from ax_integration import hooks
from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.predictions import MIN_RESULTS
from ax_integration.adapter.surrogates import Surrogates, measuring
from ax_integration.adapter.tolerances import tolerances_of
from ax_integration.data.objectives import Outcome
from ax_integration.data.trial_data import TrialData
from ax_integration.space.candidates import Candidates
from ax_integration.space.reading import printed
from ax_integration.strategy import trial_data_of
from botorch_gpplus.acquisition.belief import degrees_of_freedom
from botorch_gpplus.acquisition.tolerances import Tolerances, normal_errors
from botorch_gpplus.analysis.tolerance import NUM_PARTS, ToleranceStudy, study_of
from botorch_gpplus.analysis.view import View, view_of
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.models import NUMERICAL_ERRORS
from botorch_gpplus.policy.prospects import Prospects

NEEDS_RESULTS = f"It takes {MIN_RESULTS} results, with one on the target."


@dataclass(frozen=True)
class PredictedBest:
    """A design, and the target's noise-free value there, with its 95% interval.

    For a set point these are the metric's own values, not its distance from that point. For a
    compromise, `mean`, `lower` and `upper` are dicts by objective.

    Attributes:
        feasibility: Its chance of meeting every constraint; with tolerances, as it is made.
        is_safe: False if the search found no design that is likely enough to.
        outcomes: The `mean`, `lower` and `upper` of each metric.
        study: How it fares under the campaign's tolerances, if that has any.
    """

    parameters: dict[str, Any]
    mean: Any
    lower: Any
    upper: Any
    feasibility: float
    is_safe: bool
    outcomes: pd.DataFrame = field(compare=False, repr=False)
    study: ToleranceStudy | None = field(compare=False, repr=False)


def objective_names(experiment: Experiment, trial_data: TrialData) -> list[str]:
    """Each objective's metric, or the formula of one that is not just a metric."""
    config = experiment.optimization_config
    assert config is not None
    if not config.objective.is_scalarized_objective:
        return list(trial_data.opt_config.names)
    return [config.objective.expression]


def outcome_names(experiment: Experiment, trial_data: TrialData) -> dict[Outcome, str]:
    """The objectives, the constrained outcomes, and then the other metrics, in the user's words."""
    metrics = {metric.signature: name for name, metric in experiment.metrics.items()}

    def formula(outcome: Outcome) -> str:
        terms = [f"{weight:g}*" * (weight != 1) + metrics[key] for key, weight in outcome.weights]
        return " + ".join(terms).replace("+ -1*", "- ").replace("+ -", "- ")

    opt_config = trial_data.opt_config
    names = dict(zip(opt_config.objectives, objective_names(experiment, trial_data), strict=True))
    others = [Outcome.of(key) for key in metrics if key != trial_data.settings.cost_metric]
    for outcome in (*opt_config.limits, *others):
        names.setdefault(outcome, formula(outcome))
    return names


class Outlook:
    def __init__(
        self, experiment: Experiment, trial_data: TrialData, surrogates: Surrogates
    ) -> None:
        self.trial_data = trial_data
        self.surrogates = surrogates
        self.names = outcome_names(experiment, trial_data)
        self.tolerances = tolerances_of(trial_data)
        self.candidates = None
        if trial_data.settings.candidates is not None:
            self.candidates = Candidates(trial_data.encoder, trial_data.settings, under_way=True)
        listed = None if self.candidates is None else self.candidates.X
        allowed = Allowed(trial_data.encoder.space(), candidates=listed, tolerances=self.tolerances)
        self.prospects = Prospects(trial_data.campaign, allowed, surrogates.models)

    def view(self, outcome: Outcome) -> View:
        return view_of(self.surrogates.of(self.trial_data, outcome))

    @cached_property
    def views(self) -> dict[str, View]:
        """By name, each outcome that the campaign seeks or limits, or can predict on the target."""
        needed = self.trial_data.opt_config.outcomes
        return {
            name: self.view(outcome)
            for outcome, name in self.names.items()
            if outcome in needed or _is_known_on_target(self.trial_data, outcome)
        }

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        limits = self.trial_data.opt_config.limits
        return {self.names[outcome]: ends for outcome, ends in limits.items()}

    def spread(self, count: int) -> Tensor:
        """Some designs that stand for all of them."""
        return self.prospects.allowed.target_sample(self.trial_data.campaign.layout, count)

    def predicted_best(self, objective: int) -> PredictedBest | None:
        """The safe design with the best expected value, or else the likeliest to be feasible."""
        if (row := self.prospects.best_design(objective)) is None:
            return None
        return self._described(row, self.names[self.trial_data.opt_config.objectives[objective]])

    def compromise(self) -> PredictedBest | None:
        if (row := self.prospects.compromise()) is None:
            return None
        return self._described(row, [self.names[o] for o in self.trial_data.opt_config.objectives])

    @torch.no_grad()
    def _described(self, row: Tensor, objectives: str | list[str]) -> PredictedBest:
        X = row.unsqueeze(0)
        rows = [self._interval(X, o) for o, name in self.names.items() if name in self.views]
        outcomes = pd.DataFrame(rows, pd.Index(list(self.views), name="metric"))
        if self.tolerances is None:
            study = None
            feasibility = float(self.prospects.log_feasibility(X).exp())
        else:
            study = self.study(row, self.tolerances)
            feasibility = 1 - study.failure_chance
        is_safe = self.prospects.is_safe(row, feasibility)
        mean, lower, upper = outcomes.loc[objectives].to_dict().values()
        parameters = self._parameters(row)
        return PredictedBest(parameters, mean, lower, upper, feasibility, is_safe, outcomes, study)

    def _interval(self, X: Tensor, outcome: Outcome) -> dict[str, float]:
        """At one row, with the doubt of few results and of any drift correction."""
        view = self.views[self.names[outcome]]
        mean, std = (float(moment) for moment in view.predict(X))
        reach = float(stats.t.ppf(0.975, degrees_of_freedom(view.model)))
        if std and (error := self.trial_data.readings(outcome).level_error):
            reach = math.hypot(reach, stats.norm.ppf(0.975) * error / std)
        lower, upper = view.quantiles(X, X.new_tensor([-reach, reach])).flatten().tolist()
        return {"mean": mean, "lower": lower, "upper": upper}

    def study(self, row: Tensor, tolerances: Tolerances) -> ToleranceStudy:
        errors = normal_errors(tolerances.num_inputs, NUM_PARTS).to(row)
        X = tolerances.made(row.unsqueeze(0), errors)[:, 0]
        return study_of({name: view.model for name, view in self.views.items()}, self.limits, X)

    def expected_gain(self, objective: int) -> float | None:
        """None while the target has no result to improve on, or too few to tell."""
        if not self.trial_data.results() or self.prospects.results_lacking(objective):
            return None
        return self.most_promising(objective)[1]

    def most_promising(self, objective: int) -> tuple[Tensor, float]:
        """The row whose trial is expected to add most to the best value, and how much."""
        trial_data = self.trial_data
        results = trial_data.encoder.encode([record.parameters for record in trial_data.results()])
        power = trial_data.opt_config.powers[objective]
        return self.prospects.most_promising(objective, results, power)

    def _parameters(self, row: Tensor) -> dict[str, Any]:
        encoder = self.trial_data.encoder
        if self.candidates is None:
            point = encoder.decode(row)
        else:
            point = encoder.completed(self.candidates.point(row))
        return {name: printed(encoder.search_space[name], value) for name, value in point.items()}


def _is_known_on_target(trial_data: TrialData, outcome: Outcome) -> bool:
    sources = [record.source for record in measuring(trial_data.training_data, outcome)]
    return len(sources) >= MIN_RESULTS and trial_data.settings.target_source in sources


def client_outlook(client: Any) -> Outlook | None:
    trial_data_of(client)  # our messages come before Ax's own
    experiment = hooks.experiment_of(client)
    adapter = fitted_adapter(experiment, hooks.strategy_of(client))
    return outlook_of(experiment, adapter.trial_data, adapter.generator.surrogates)


def outlook_of(
    experiment: Experiment, trial_data: TrialData, surrogates: Surrogates
) -> Outlook | None:
    """None until the target has a result, and every outcome enough of them for a model."""
    outcomes = trial_data.opt_config.outcomes
    fewest = min(len(measuring(trial_data.training_data, outcome)) for outcome in outcomes)
    if fewest < MIN_RESULTS or not _is_known_on_target(trial_data, outcomes[0]):
        return None
    try:
        for outcome in outcomes:
            surrogates.of(trial_data, outcome)
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}), so nothing is predicted."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return None
    return Outlook(experiment, trial_data, surrogates)
