"""One page of cards about a campaign."""

from collections.abc import Iterator
from html import escape

import pandas as pd
from ax.adapter.base import Adapter
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.analysis.plotly.top_surfaces import TopSurfacesAnalysis
from ax.core.analysis_card import AnalysisCard, AnalysisCardBase, AnalysisCardGroup
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration.adapter.node import fitted_adapter
from ax_integration.adapter.suspects import Suspects
from ax_integration.adapter.target import TargetAdapter
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.cards import CampaignAnalysis, CostTracePlot, SourceHistoryPlot
from ax_integration.reports.model_cards import ModelCards, table_card
from ax_integration.reports.outlook import outcome_names, outlook_of
from ax_integration.reports.result_cards import ResultCards, design_card, tolerance_cards
from ax_integration.reports.status import CampaignStatus, status_of
from ax_integration.reports.tables import STATUS, as_table, front_of
from ax_integration.reports.text import settings_text
from ax_integration.settings import SettingsError
from botorch_gpplus.analysis.plots.style import CLOUD_BUTTONS


class CampaignOverview(CampaignAnalysis):
    """The design to make, the campaign's status and results, and what the model has learnt.

    It shows how far each source is trusted for each objective and constraint, and the trials beside
    their limits. For each objective it shows which inputs matter, which labels are better, and
    cross-validation on the target. A card with nothing to show is left out.

    Example:
        >>> client.compute_analyses([CampaignOverview()])
    """

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> AnalysisCardGroup:
        if experiment is None:
            raise SettingsError("This analysis needs an experiment.")
        status = status_of(experiment, generation_strategy)
        generator = fitted_adapter(experiment, generation_strategy).generator
        shown = TargetAdapter(experiment, generator)
        trial_data = shown.trial_data
        opt_config = shown.trial_data.opt_config
        outlook = outlook_of(experiment, trial_data, generator.surrogates)
        signatures = {name: experiment.metrics[name].signature for name in opt_config.names}
        names = outcome_names(experiment, trial_data)
        models = []
        limited = []
        cards: list[AnalysisCardBase] = []
        if outlook is not None:
            models = [
                ModelCards(shown.predictor, outlook, Outcome.of(metric), name)
                for name, metric in signatures.items()
                if shown.predictor.can_validate(metric)
            ]
            limited = [
                ModelCards(shown.predictor, outlook, outcome, names[outcome])
                for outcome in opt_config.limits
                if outcome not in [model.outcome for model in models]
            ]
            if status.design is not None:
                cards.append(design_card(status.design, outlook.limits))
        cards.append(_status_card(status))
        cards += [card for model in (*models, *limited) for card in model.outliers()]
        cards += [card for model in (*models, *limited) for card in model.trust()]
        results = ResultCards(Suspects(trial_data, generator.surrogates), names, status.design)
        cards += [*results.fronts(), *results.limits(), *tolerance_cards(status.design)]
        cards += _course(experiment, generation_strategy, trial_data)
        directions = {
            outcome: opt_config.maximize[i]
            for i, outcome in enumerate(opt_config.objectives)
            if i not in opt_config.set_points
        }
        for model in models:
            cards += [*model.inputs(), *model.labels(directions.get(model.outcome))]
        cards += [_best_card(shown), *_open_trials(trial_data)]
        for model in models:
            cards += [*model.validation(), *model.maps()]
            if not shown.slices_show_target:  # so Ax's own overview has left them out
                on_target = TargetAdapter(experiment, generator, target_only=True)
                surfaces = TopSurfacesAnalysis(model.name, "total", top_k=3)
                cards.append(
                    _private(surfaces.compute_or_error_card(experiment, adapter=on_target))
                )
        subtitle = "Only the target source's trials inside the search space count as results."
        title = escape(f"{status.name}: overview" if experiment.has_name else "Campaign overview")
        return self._create_analysis_card_group(title, subtitle, cards)


def _status_card(status: CampaignStatus) -> AnalysisCard:
    """The advice comes first, and the design to make has a card of its own."""
    answers = {"Advice": status.answers["Advice"]} | status.answers
    if status.design is not None:
        del answers["Predicted best" if status.compromise is None else "Compromise"]
    table = pd.DataFrame(list(answers.items()), columns=["question", "answer"])
    return table_card("CampaignStatus", "Status", "Ranges in brackets are 95% intervals.", table)


def _course(
    experiment: Experiment, strategy: GenerationStrategy | None, trial_data: TrialData
) -> Iterator[AnalysisCard]:
    trace = CostTracePlot().compute(experiment, strategy)
    if trace.df.filter(regex="best_value|expected_error").notna().any(axis=None):
        yield trace
    if trial_data.records and trial_data.settings.source is not None:
        yield SourceHistoryPlot().compute(experiment, strategy)


def _best_card(adapter: TargetAdapter) -> AnalysisCard:
    if adapter.is_moo_problem:
        title = "Pareto front"
        table = front_of(adapter.trial_data, adapter.generator.surrogates)
    else:
        title = "Best result"
        table = as_table(adapter.trial_data, [*filter(None, [adapter.best])])
    subtitle = "A repeated design shows the mean of its readings."
    subtitle = subtitle if len(table) else "The target has no feasible result yet."
    return table_card("BestResult", title, subtitle, table.reset_index())


def _open_trials(trial_data: TrialData) -> Iterator[AnalysisCard]:
    rows = [
        (record.trial_index, STATUS[record.state], settings_text(record.parameters))
        for record in trial_data.having(State.PENDING, State.FAILED)
    ]
    if rows:
        table = pd.DataFrame(rows, columns=["trial_index", "status", "settings"])
        subtitle = "Their cost counts as spent."
        yield table_card("OpenTrials", "Running and failed trials", subtitle, table)


def _private(cards: AnalysisCardBase) -> AnalysisCardBase:
    """Ax's own cards, like ours, without the button that uploads a chart."""
    for card in cards.flatten():
        if isinstance(card, PlotlyAnalysisCard):
            card.blob = card.get_figure().update_layout(modebar_remove=CLOUD_BUTTONS).to_json()
    return cards
