"""The campaign plots, as analyses for `client.compute_analyses`."""

from collections.abc import Callable

import pandas as pd
import plotly.graph_objects as go
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard, create_plotly_analysis_card
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration.adapter.node import fitted_adapter
from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.tables import STATUS, trace_of
from ax_integration.settings import SettingsError
from ax_integration.strategy import settings_of
from botorch_gpplus.analysis import plots
from botorch_gpplus.analysis.plots.style import LEGEND_BELOW


class CampaignAnalysis(Analysis):
    """An analysis that needs an experiment with a `gpplus_strategy`."""

    def validate_applicable_state(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> str | None:
        try:
            settings_of(generation_strategy)
        except SettingsError as error:
            return error.message
        return "This analysis needs an experiment." if experiment is None else None


class _TraceAnalysis(CampaignAnalysis):
    subtitle: str
    shows_running = False
    draw: Callable[[pd.DataFrame], go.Figure]

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> PlotlyAnalysisCard:
        if experiment is None:
            raise SettingsError("This analysis needs an experiment.")
        fitted = fitted_adapter(experiment, generation_strategy)
        trace = trace_of(fitted.trial_data, fitted.generator.surrogates)
        if self.shows_running and (running := fitted.trial_data.having(State.PENDING)):
            rows = [(r.trial_index, r.source, STATUS[r.state], False) for r in running]
            columns = ["trial_index", "source", "status", "outlier"]
            trace = pd.concat([trace, pd.DataFrame(rows, columns=columns)], ignore_index=True)
        figure = self.draw(trace)
        self.mark(figure, trace, fitted.trial_data)
        name = type(self).__name__
        title = figure.layout.title.text
        figure.update_layout(title=None)  # the card has it
        return create_plotly_analysis_card(name, title, self.subtitle, trace, figure)

    def mark(self, figure: go.Figure, trace: pd.DataFrame, trial_data: TrialData) -> None:
        """Add to the figure what the trace does not hold."""


class CostTracePlot(_TraceAnalysis):
    """A card that plots the best target value against cost.

    Example:
        >>> client.compute_analyses([CostTracePlot()])
    """

    subtitle = "Only feasible trials of the target source count as a result; all count as cost."
    draw = staticmethod(plots.cost_curve)

    def mark(self, figure: go.Figure, trace: pd.DataFrame, trial_data: TrialData) -> None:
        """A cross for each trial of the target that breaks a constraint."""
        opt_config = trial_data.opt_config
        if len(opt_config.objectives) > 1 or not trial_data.settings.policy.rule.seeks_optimum:
            return
        sound = trace[~trace["outlier"]]
        costs = dict(zip(sound["trial_index"], sound["cumulative_cost"], strict=True))
        eligible = [r for r in trial_data.records if trial_data.is_eligible(r)]
        missed = [r for r in eligible if r.trial_index in costs and opt_config.is_broken(r.span)]
        if opt_config.limits and missed:
            figure.add_scatter(
                x=[costs[record.trial_index] for record in missed],
                y=[opt_config.values(record.measurements)[0] for record in missed],
                text=[f"trial {record.trial_index}" for record in missed],
                name="infeasible",
                mode="markers",
                marker={"symbol": "x", "size": 8},
            )
            figure.update_layout(legend=LEGEND_BELOW)


class SourceHistoryPlot(_TraceAnalysis):
    """A card that plots each trial's source.

    Example:
        >>> client.compute_analyses([SourceHistoryPlot()])
    """

    subtitle = "The source of each trial. A cross is a failed trial, and a ring a running one."
    shows_running = True
    draw = staticmethod(plots.source_history)
