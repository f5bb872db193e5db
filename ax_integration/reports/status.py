"""Where a campaign stands, and whether to go on."""

import math
import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration import hooks
from ax_integration.adapter.best_point import recommended
from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.predictions import MIN_RESULTS
from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.outlook import Outlook, PredictedBest, outlook_of
from ax_integration.reports.tables import BestTrial, as_best_trial
from ax_integration.reports.text import settings_text, shown, trials_text, with_interval
from ax_integration.reports.trust import source_trust
from ax_integration.storage.access import reading
from ax_integration.strategy import trial_data_of

LINE_LENGTH = 100
# In simulated campaigns, an unrelated source inflated the gain with 2 or 5 target results.
FEW_RESULTS = 10


@dataclass(frozen=True, repr=False, eq=False)
class CampaignStatus:
    """What `campaign_status` returns. Its docstring explains the attributes."""

    name: str
    spent: float
    remaining: float | None
    running: list[int]
    failed: list[int]
    best: BestTrial | None
    predicted_best: Any
    expected_gain: Any
    sources: pd.DataFrame
    answers: dict[str, str]

    def __repr__(self) -> str:
        margin = max(map(len, self.answers)) + 2
        lines = [
            textwrap.fill(
                answer,
                max(LINE_LENGTH, 2 * margin),
                initial_indent=question.ljust(margin),
                subsequent_indent=" " * margin,
                break_on_hyphens=False,
            )
            for question, answer in self.answers.items()
        ]
        sources = ["", self.shown_sources().to_string(index=False)] * self.has_sources
        return "\n".join([self.name, *lines, *sources])

    def _repr_html_(self) -> str:
        sources = self.shown_sources().to_html(index=False, border=0) * self.has_sources
        # The classes keep a notebook from setting what lies between two $ as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self.name)}</h3>'
            f"{answers_html(self.answers)}{sources}</div>"
        )

    @property
    def has_sources(self) -> bool:
        return len(self.sources.index.unique("source")) > 1

    def shown_sources(self) -> pd.DataFrame:
        return readable_trust(self.sources.reset_index())


def answers_html(answers: dict[str, str]) -> str:
    style = 'style="text-align: left; vertical-align: top"'
    rows = (
        f"<tr><th {style}>{escape(question)}</th><td {style}>{escape(answer)}</td></tr>"
        for question, answer in answers.items()
    )
    return f'<table class="answers">{"".join(rows)}</table>'


def readable_trust(table: pd.DataFrame) -> pd.DataFrame:
    """A table of sources, with each correlation and its interval as one text."""

    def text(correlation: float, lower: float, upper: float) -> str:
        if math.isnan(correlation):
            return "not known yet"
        return "the target" if lower == 1 else f"{correlation:.2f} ({lower:.2f} to {upper:.2f})"

    table = table.assign(correlation=list(map(text, table.correlation, table.lower, table.upper)))
    return table.drop(columns=["lower", "upper"])


def campaign_status(client: Any, *, name: str | None = None) -> CampaignStatus:
    """Where the campaign stands. Print it, or read its attributes. All intervals are of 95%.

    - `spent` and `remaining`: costs, with running and failed trials counted as spent. Without a
      budget, `remaining` is None.
    - `running` and `failed`: trial indices.
    - `best`: what `best_trial` returns.
    - `predicted_best`: the design with the best predicted value on the target, tried or not, with
      `parameters`, `mean`, `lower` and `upper`. For a set point, these are values of the metric.
    - `expected_gain`: how much one more target trial is expected to improve on the best tried
      design, in the objective's units. Running trials are not taken into account.
    - `sources`: a DataFrame of each source's `trials`, what it has `spent`, and its `correlation`
      with the target, from `lower` to `upper`.

    What too few results can't tell is None, or NaN in `sources`. With several objectives, `best`
    is None, `predicted_best` and `expected_gain` are dicts that take each objective on its own,
    and `sources` has an index level for the objective.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> print(campaign_status(client))
    """
    client = reading(client, name)
    trial_data_of(client)  # our messages come before Ax's own
    return status_of(hooks.experiment_of(client), hooks.strategy_of(client))


def status_of(experiment: Experiment, strategy: GenerationStrategy | None) -> CampaignStatus:
    adapter = fitted_adapter(experiment, strategy)
    trial_data = adapter.trial_data
    surrogates = adapter.generator.surrogates
    opt_config = trial_data.opt_config
    budget = trial_data.settings.budget
    spent = math.fsum(record.cost for record in trial_data.records)
    remaining = None if budget is None else max(0.0, budget - spent)
    running, failed, done = (
        list(dict.fromkeys(record.trial_index for record in trial_data.having(state)))
        for state in (State.PENDING, State.FAILED, State.DONE)
    )
    names = objective_names(experiment, trial_data)
    outlook = outlook_of(trial_data, surrogates)
    best = None
    if len(names) == 1 and (record := recommended(trial_data, surrogates)):
        best = as_best_trial(trial_data, record)
    predicted: dict[str, PredictedBest | None] = dict.fromkeys(names)
    gains: dict[str, float | None] = dict.fromkeys(names)
    if outlook is not None:
        predicted = {name: outlook.predicted_best(i) for i, name in enumerate(names)}
        gains = {name: outlook.expected_gain(i) for i, name in enumerate(names)}
    trust = {
        name: source_trust(trial_data, outlook, outcome).loc[:, :"upper"]
        for name, outcome in zip(names, opt_config.objectives, strict=True)
    }
    left = (
        "" if remaining is None else f" of {shown(float(budget or 0))}; {shown(remaining)} is left"
    )
    answers = {
        "Spent": f"{shown(spent)}{left}." + " That includes the running trials." * bool(running),
        "Trials": f"{len(done)} completed, {_counted(failed, 'failed')}, "
        f"{_counted(running, 'running')}.",
        "Best result": _best_text(trial_data, names, best),
    }
    for i, name in enumerate(names):
        which = f" {name}" * (len(names) > 1)
        answers[f"Predicted best{which}"] = _predicted_text(name, predicted[name], outlook)
        answers[f"Expected gain{which}"] = _gain_text(
            trial_data, _sought(trial_data, names, i), gains[name]
        )
    if outlook is not None and len(trial_data.results()) < FEW_RESULTS:
        answers["Caution"] = "The target has few results, so the expected gain may be too high."
    several = len(names) > 1
    return CampaignStatus(
        experiment.name if experiment.has_name else "Campaign",
        spent,
        remaining,
        running,
        failed,
        best,
        predicted if several else predicted[names[0]],
        gains if several else gains[names[0]],
        pd.concat(trust, names=["objective"]) if several else trust[names[0]],
        answers,
    )


def objective_names(experiment: Experiment, trial_data: TrialData) -> list[str]:
    """Each objective's metric, or the formula of one that is not just a metric."""
    opt_config = trial_data.opt_config
    config = experiment.optimization_config
    assert config is not None
    if not config.objective.is_scalarized_objective:
        return list(opt_config.names)
    return [config.objective.expression]


def _sought(trial_data: TrialData, names: list[str], objective: int) -> str:
    """What an objective's value is: its name, or for a set point the distance from that."""
    opt_config = trial_data.opt_config
    name = names[objective]
    if objective not in opt_config.set_points:
        return name
    distance = f"{name} - {shown(opt_config.set_points[objective])}"
    return f"({distance})**2" if opt_config.powers[objective] == 2 else f"abs({distance})"


def _counted(indices: list[int], word: str) -> str:
    return f"{len(indices)} {word}" + (f" ({trials_text(indices)})" if indices else "")


def _best_text(trial_data: TrialData, names: list[str], best: BestTrial | None) -> str:
    if best is not None:
        where = settings_text(best.parameters)
        value = f"{_sought(trial_data, names, 0)} = {shown(best.value)}"
        return f"{value} in trial {best.trial_index}, at {where}."
    passes = trial_data.opt_config.passes_thresholds
    if front := [
        record.trial_index for record in trial_data.front() if passes(record.measurements)
    ]:
        return f"The Pareto front has {trials_text(front)}."
    return "The target has no feasible result yet."


def _predicted_text(name: str, best: PredictedBest | None, outlook: Outlook | None) -> str:
    if best is not None:
        value = with_interval(best.mean, best.lower, best.upper)
        return f"{name} = {value}, at {settings_text(best.parameters)}."
    if outlook is not None and outlook.trial_data.opt_config.awaits_baseline:
        return "Not known yet. A relative limit needs the baseline's result on the target."
    if outlook is not None:
        return "No design is likely to meet the constraints."
    return f"Not known yet. It takes {MIN_RESULTS} results, with one on the target."


def _gain_text(trial_data: TrialData, name: str, gain: float | None) -> str:
    if gain is None:
        return "Not known yet."
    cost = shown(float(trial_data.costs.usual_of(trial_data.settings.target_source)))
    return (
        f"{shown(float(f'{gain:.2g}'))} in {name} from one more target trial, which costs {cost}."
    )
