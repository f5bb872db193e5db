"""The campaign plots, as analyses for `client.compute_analyses`."""

from collections.abc import Callable

import pandas as pd
import plotly.graph_objects as go
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard, create_plotly_analysis_card
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration.generation.ledger import Ledger
from ax_integration.results.tables import trace_of
from ax_integration.settings import SettingsError
from ax_integration.strategy import settings_of
from botorch_gpplus.analysis import plots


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
    title: str
    subtitle: str
    draw: Callable[[pd.DataFrame], go.Figure]

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> PlotlyAnalysisCard:
        if experiment is None:
            raise SettingsError("This analysis needs an experiment.")
        trace = trace_of(Ledger(experiment, settings_of(generation_strategy)))
        name = type(self).__name__
        figure = self.draw(trace).update_layout(title=None)  # the card has the title
        return create_plotly_analysis_card(name, self.title, self.subtitle, trace, figure)


class CostTracePlot(_TraceAnalysis):
    title = "Best value against cost"
    subtitle = "Only feasible trials of the target source count as a result; all count as cost."
    draw = staticmethod(plots.cost_curve)


class SourceHistoryPlot(_TraceAnalysis):
    title = "Sources sampled"
    subtitle = "The source of each finished trial."
    draw = staticmethod(plots.source_history)
