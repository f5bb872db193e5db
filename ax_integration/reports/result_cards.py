"""The overview's cards of the design to make, and of the target's results beside their limits."""

import math
from collections.abc import Iterator

import pandas as pd
import plotly.graph_objects as go
from ax.core.analysis_card import AnalysisCard

from ax_integration.adapter.suspects import Suspects
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import Record
from ax_integration.reports.model_cards import plot_card, table_card
from ax_integration.reports.outlook import PredictedBest
from ax_integration.reports.status import chance_text
from ax_integration.reports.tables import sound_front
from ax_integration.reports.text import shown, with_interval
from botorch_gpplus.analysis import plots
from botorch_gpplus.analysis.plots.style import LEGEND_BELOW, blank, colour

MARKERS = {
    "feasible": {"color": colour(0, 0.6), "size": 8},
    "on the front": {"color": colour(0), "size": 11},
    "infeasible": {"color": colour(1), "size": 8, "symbol": "x"},
    "incomplete": {"color": colour(0, 0.6), "size": 8, "symbol": "circle-open"},
    "design to make": {"color": colour(2), "size": 15, "symbol": "star"},
}
LIMIT = {"color": colour(1), "dash": "dash", "width": 1.5}


def design_card(design: PredictedBest, limits: dict[str, tuple[float, float]]) -> AnalysisCard:
    rows = [("setting", name, shown(value), "") for name, value in design.parameters.items()]
    for name, *prediction in design.outcomes.itertuples():
        rows.append(("metric", name, with_interval(*prediction), _limit_text(limits.get(name))))
    table = pd.DataFrame(rows, columns=["kind", "name", "value", "limit"])
    sentences = [
        chance_text(design, has_limits=bool(limits)),
        "It is the compromise between the objectives." * isinstance(design.mean, dict),
        "These are predictions, so run it on the target before you rely on it.",
    ]
    return table_card(
        "DesignToMake", "The design to make", " ".join(filter(None, sentences)), table
    )


def _limit_text(limits: tuple[float, float] | None) -> str:
    ends = zip("≥≤", limits or (math.nan, math.nan), strict=True)
    return ", ".join(f"{sign} {shown(float(end))}" for sign, end in ends if math.isfinite(end))


def tolerance_cards(design: PredictedBest | None) -> Iterator[AnalysisCard]:
    if design is not None and (study := design.study) is not None:
        figure = plots.tolerance_study(study)
        table = study.outcomes.reset_index()
        yield plot_card("ToleranceStudy", "The design as it is made", study.summary, table, figure)


class ResultCards:
    """Plots of one outcome against the first objective, with a point for each target trial."""

    def __init__(
        self, suspects: Suspects, names: dict[Outcome, str], design: PredictedBest | None
    ) -> None:
        self.trial_data = trial_data = suspects.trial_data
        self.opt_config = trial_data.opt_config
        self.names = names
        self.design = design
        eligible = filter(trial_data.is_eligible, trial_data.records)
        self.records = [r for r in eligible if r.trial_index not in suspects.trials]
        self.front = []
        if len(self.opt_config.objectives) > 1:
            self.front = [record.trial_index for record in sound_front(trial_data, suspects)]

    def fronts(self) -> Iterator[AnalysisCard]:
        subtitle = "Each point is a trial of the target. No other beats one that is on the front."
        for outcome in self.opt_config.objectives[1:]:
            yield from self._plot("ParetoFrontPlot", "The front", subtitle, outcome)

    def limits(self) -> Iterator[AnalysisCard]:
        subtitle = "Each point is a trial of the target. A cross breaks one of the constraints."
        for outcome in self.opt_config.limits:
            if outcome not in self.opt_config.objectives:
                yield from self._plot("ConstraintPlot", "The limit", subtitle, outcome)

    def _kind(self, record: Record) -> str:
        if record.trial_index in self.front:
            return "on the front"
        if self.opt_config.is_broken(record.span):
            return "infeasible"
        return "feasible" if self.trial_data.is_result(record) else "incomplete"

    def _plot(self, card: str, title: str, subtitle: str, other: Outcome) -> Iterator[AnalysisCard]:
        pair = (other, self.opt_config.objectives[0])
        x, y = (self.names[outcome] for outcome in pair)
        rows = [
            [f"trial {r.trial_index}", self._kind(r), *(o.read(r.measurements)[0] for o in pair)]
            for r in self.records
        ]
        if self.design is not None:
            rows.append(["predicted", "design to make", *self.design.outcomes["mean"][[x, y]]])
        table = pd.DataFrame(rows, columns=["point", "kind", "x", "y"]).dropna()
        if table.empty:
            return
        figure = blank("", x, y).update_layout(legend=LEGEND_BELOW, showlegend=True)
        for kind, marker in MARKERS.items():
            if len(own := table[table["kind"] == kind]):
                points = {"x": own["x"], "y": own["y"], "text": own["point"]}
                figure.add_scatter(**points, name=kind, marker=marker, mode="markers")
        self._draw_limits(figure, *pair)
        yield plot_card(card, f"{title}: {y} against {x}", subtitle, table, figure)

    def _draw_limits(self, figure: go.Figure, x: Outcome, y: Outcome) -> None:
        opt_config = self.opt_config
        thresholds = dict(zip(opt_config.objectives, opt_config.thresholds, strict=True))
        for outcome, draw in ((x, figure.add_vline), (y, figure.add_hline)):
            for end in (*opt_config.limits.get(outcome, ()), thresholds.get(outcome)):
                if end is not None and math.isfinite(end):
                    draw(end, line=LIMIT)
