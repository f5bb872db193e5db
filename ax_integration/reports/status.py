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
from ax_integration.adapter.suspects import Suspects
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.outlook import (
    NEEDS_RESULTS,
    Outlook,
    PredictedBest,
    objective_names,
    outcome_names,
    outlook_of,
)
from ax_integration.reports.tables import BestTrial, as_best_trial, sound_front
from ax_integration.reports.text import percent, settings_text, shown, trials_text, with_interval
from ax_integration.reports.trust import weakest_trust
from ax_integration.storage.access import reading
from ax_integration.strategy import trial_data_of
from botorch_gpplus import progress
from botorch_gpplus.policy.budget import SLACK
from botorch_gpplus.policy.prospects import FEW_RESULTS

LINE_LENGTH = 100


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
    suspects: list[int]
    compromise: PredictedBest | None

    @property
    def design(self) -> PredictedBest | None:
        """The one design to make."""
        return self.compromise if isinstance(self.predicted_best, dict) else self.predicted_best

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
        table = readable_trust(self.sources.reset_index())
        if (table["metric"] == table.get("objective", table["metric"][0])).all():
            return table.drop(columns="metric")
        return table.assign(metric=table["metric"].where(table["correlation"] != "the target", ""))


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


@progress.shown("Judging the campaign")
def campaign_status(client: Any, *, name: str | None = None) -> CampaignStatus:
    """Where the campaign stands. Print it, or read its attributes. All intervals are of 95%.

    - `spent` and `remaining`: costs, with running and failed trials counted as spent. Without a
      budget, `remaining` is None.
    - `running` and `failed`: trial indices.
    - `best`: what `best_trial` returns.
    - `suspects`: the trials with a reading that the model rejects. They are not results until
      another trial confirms them.
    - `predicted_best`: the design with the best predicted value on the target, tried or not, among
      those that meet the constraints with a chance of 90%. If there is none, it is the likeliest,
      and `is_safe` is False, as it is for a design that fails the study of its tolerances. It has
      `parameters`, `mean`, `lower` and `upper`, which for a set point are values of the metric.
      `feasibility` is its chance of meeting every constraint, and `outcomes` is a DataFrame of each
      metric's `mean`, `lower` and `upper`.
    - `compromise`: with several objectives, the design of the predicted front whose worst
      objective is best, each as a share of its range on that front. It is like `predicted_best`,
      with dicts for `mean`, `lower` and `upper`.
    - `expected_gain`: how much one more target trial is expected to improve on the best tried
      design, in the objective's units. Running trials are not taken into account. It takes five
      target results, or ten beside other sources.
    - `sources`: a DataFrame of each source's `trials`, what it has `spent`, and its `correlation`
      with the target, from `lower` to `upper`. That is the weakest of the objective's and the
      constraints', and `metric` says whose.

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
    outlook = outlook_of(experiment, trial_data, surrogates)
    suspects = Suspects(trial_data, surrogates)
    several = len(names) > 1
    compromise = None
    record = None if several else recommended(trial_data, surrogates)
    predicted: dict[str, PredictedBest | None] = dict.fromkeys(names)
    gains: dict[str, float | None] = dict.fromkeys(names)
    if outlook is not None:
        predicted = {name: outlook.predicted_best(i) for i, name in enumerate(names)}
        gains = {name: outlook.expected_gain(i) for i, name in enumerate(names)}
        compromise = outlook.compromise() if several else None
    words = outcome_names(experiment, trial_data)
    trust = {
        name: weakest_trust(trial_data, outlook, {o: words[o] for o in (own, *opt_config.limits)})
        for name, own in zip(names, opt_config.objectives, strict=True)
    }
    left = (
        "" if remaining is None else f" of {shown(float(budget or 0))}; {shown(remaining)} is left"
    )
    answers = {
        "Spent": f"{shown(spent)}{left}." + " That includes the running trials." * bool(running),
        "Trials": f"{len(done)} completed, {_counted(failed, 'failed')}, "
        f"{_counted(running, 'running')}.",
        "Best result": _best_text(trial_data, names, record, suspects),
    }
    if suspects.trials:
        answers["Suspects"] = (
            f"The other results contradict {trials_text(suspects.trials)}. Check for a typing "
            "error. A suspect counts once a trial at or beside its design confirms it."
        )
    answers |= _corrections(trial_data, words)
    if compromise is not None:
        answers["Compromise"] = _predicted_text(names, compromise, outlook)
    for i, name in enumerate(names):
        which = f" {name}" * (len(names) > 1)
        answers[f"Predicted best{which}"] = _predicted_text([name], predicted[name], outlook)
        lacking = 0 if outlook is None else outlook.prospects.results_lacking(i)
        answers[f"Expected gain{which}"] = _gain_text(
            trial_data, _sought(trial_data, names, i), gains[name], lacking
        )
    design = compromise if several else predicted[names[0]]
    answers["Advice"] = _advice_text(trial_data, remaining, design, None not in gains.values())
    if outlook is not None and sum(map(trial_data.is_eligible, trial_data.records)) < FEW_RESULTS:
        answers["Caution"] = "The target has few results, so these answers are rough."
    return CampaignStatus(
        experiment.name if experiment.has_name else "Campaign",
        spent,
        remaining,
        running,
        failed,
        None if record is None else as_best_trial(trial_data, record),
        predicted if several else predicted[names[0]],
        gains if several else gains[names[0]],
        pd.concat(trust, names=["objective"]) if several else trust[names[0]],
        answers,
        suspects.trials,
        compromise,
    )


def _sought(trial_data: TrialData, names: list[str], objective: int) -> str:
    """What an objective's value is: its name, or for a set point the distance from that."""
    opt_config = trial_data.opt_config
    name = names[objective]
    if objective not in opt_config.set_points:
        return name
    distance = f"{name} - {shown(opt_config.set_points[objective])}"
    return f"({distance})**2" if opt_config.powers[objective] == 2 else f"abs({distance})"


def _corrections(trial_data: TrialData, names: dict[Outcome, str]) -> dict[str, str]:
    """The answers on readings that count for other values than those that were recorded."""
    outside: dict[str, list[int]] = {}
    for record, metric in trial_data.out_of_bounds:
        outside.setdefault(names.get(Outcome.of(metric), metric), []).append(record.trial_index)
    sentences = []
    for name, indices in outside.items():
        trials = set(indices) - {NO_TRIAL}
        places = [trials_text(trials)] * bool(trials) + ["the history"] * (NO_TRIAL in indices)
        sentences.append(f"{name} counts as at its bound in {' and '.join(places)}.")
    answers = {"Out of bounds": sentences, "Drift": map(str, trial_data.offsets)}
    return {question: text for question, parts in answers.items() if (text := " ".join(parts))}


def _counted(indices: list[int], word: str) -> str:
    return f"{len(indices)} {word}" + (f" ({trials_text(indices)})" if indices else "")


def _best_text(
    trial_data: TrialData, names: list[str], best: Record | None, suspects: Suspects
) -> str:
    if best is not None:
        where = settings_text(best.parameters)
        opt_config = trial_data.opt_config
        result: str | float = opt_config.values(best.measurements)[0]
        for metric in best.typed:
            if opt_config.objectives[0] == Outcome.of(metric) and not opt_config.set_points:
                result = best.shown(metric)
        value = f"{_sought(trial_data, names, 0)} = {shown(result)}"
        return f"{value} in trial {best.trial_index}, at {where}."
    if front := [record.trial_index for record in sound_front(trial_data, suspects)]:
        return f"The Pareto front has {trials_text(front)}."
    return "The target has no feasible result yet."


def _predicted_text(names: list[str], best: PredictedBest | None, outlook: Outlook | None) -> str:
    if outlook is None:
        return f"Not known yet. {NEEDS_RESULTS}"
    if outlook.trial_data.opt_config.awaits_baseline:
        return "Not known yet. A relative limit needs the baseline's result on the target."
    if best is None:
        return "No design is allowed on the target."
    values = ", ".join(f"{name} = {with_interval(*best.outcomes.loc[name])}" for name in names)
    chance = chance_text(best, has_limits=bool(outlook.limits))
    return f"{values}, at {settings_text(best.parameters)}. {chance}".strip()


def chance_text(best: PredictedBest, has_limits: bool) -> str:
    """How likely the design is to meet the constraints. It is empty if there are none."""
    if not has_limits:
        return ""
    when = "" if best.study is None else " when it is made"
    chance = f"meets every constraint{when} with a chance of {percent(best.feasibility)}."
    if best.is_safe:
        return f"It {chance}"
    return f"No safe design has been found yet. This one {chance}"


def _advice_text(
    trial_data: TrialData, remaining: float | None, design: PredictedBest | None, knows_gain: bool
) -> str:
    cost = trial_data.costs.usual_of(trial_data.settings.target_source)
    if remaining is not None and remaining * SLACK < cost:
        return "The budget buys no more target trials. A forecast shows what a larger one would."
    if design is None or not trial_data.results():
        return "Go on. It is too early to name a design that is known to work."
    if not design.is_safe:
        return (
            "Go on, as no design has been found that is sure enough to meet the constraints. "
            "If that lasts, relax a limit."
        )
    if not knows_gain:
        return "It is too early to advise a stop. A forecast shows the range that more may buy."
    return "Go on if the expected gain is worth more to you than the trial costs. Otherwise stop."


def _gain_text(trial_data: TrialData, name: str, gain: float | None, lacking: int) -> str:
    if lacking:
        return f"Not known yet. It takes {lacking} more target result{'s' * (lacking > 1)}."
    if gain is None:
        return "Not known yet."
    cost = shown(float(trial_data.costs.usual_of(trial_data.settings.target_source)))
    return (
        f"{shown(float(f'{gain:.2g}'))} in {name} from one more target trial, which costs {cost}."
    )
