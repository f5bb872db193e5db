"""The overview's cards of what the model has learnt about one metric."""

import html
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import pandas as pd
import plotly.graph_objects as go
from ax.analysis.plotly.plotly_analysis import create_plotly_analysis_card
from ax.core.analysis_card import AnalysisCard

from ax_integration.adapter.predictions import Predictor
from ax_integration.adapter.surrogates import discounted, measuring
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record, replicates
from ax_integration.reports.outlook import Outlook
from ax_integration.reports.text import shown
from ax_integration.reports.trust import agreement_at, source_trust
from botorch_gpplus import analysis
from botorch_gpplus.analysis import held_out, plots
from botorch_gpplus.analysis.plots.style import bars, blank, height_for, wrapped
from botorch_gpplus.analysis.view import View, draw_interval
from botorch_gpplus.policy.models import NUMERICAL_ERRORS
from botorch_gpplus.tables import Column

TRUST = (
    "A source is useful if its correlation with the target is far from zero. The range is a 95% "
    "interval. Bias and noise are in the metric's units."
)
# Two points lie somewhere on any map, so a map says something only from three.
MIN_MAP_LABELS = 3
# Enough to rank the inputs, in an eighth of the usual time.
SOBOL_SAMPLES = 512
# All labels are drawn jointly, so their number times the designs that they average over is capped.
MAX_DRAWN_POINTS = 512
MAX_DRAWN_DESIGNS = 32
# So many designs stand for all the new ones.
NEW_DESIGNS = 256
FORECAST = ["mean", "std", "lower", "upper"]
# Each held-out record, with those columns.
Forecasts = Iterator[tuple[Record, list[float]]]


class _Labelled(NamedTuple):
    """What the analyses take in place of an `Emulator`."""

    view: View


def table_card(name: str, title: str, subtitle: str, table: pd.DataFrame) -> AnalysisCard:
    return AnalysisCard(name, html.escape(title), subtitle, table, table.to_json())


def plot_card(
    name: str, title: str, subtitle: str, table: pd.DataFrame, figure: go.Figure
) -> AnalysisCard:
    figure.update_layout(title=None)  # the card has it
    return create_plotly_analysis_card(name, html.escape(title), subtitle, table, figure)


class ModelCards:
    """Each method yields the cards that it has something to say on, which may be none."""

    def __init__(self, predictor: Predictor, outlook: Outlook, outcome: Outcome, name: str) -> None:
        self.predictor = predictor
        self.outlook = outlook
        self.name = name
        self.trial_data = predictor.trial_data
        self.encoder = predictor.trial_data.encoder
        self.outcome = outcome
        self.records = measuring(self.trial_data.training_data, self.outcome)
        columns = [Column(n, self.encoder.labels.get(i)) for i, n in enumerate(self.encoder.names)]
        index = pd.Index([record.trial_index for record in self.records], name="trial_index")
        self.subject = _Labelled(View(outlook.view(outcome).model, columns, index, name))

    def trust(self) -> Iterator[AnalysisCard]:
        if self.encoder.source_dim is not None and len(self.encoder.all_sources) > 1:
            table = source_trust(self.trial_data, self.outlook, self.outcome).reset_index()
            yield table_card("SourceTrust", f"Trust in each source for {self.name}", TRUST, table)
        if (fidelity := self.encoder.fidelity) is not None:
            rows = [
                {"fidelity": value}
                | agreement_at(self.outlook, self.outcome, self.encoder.at(value))
                for value in fidelity.ladder()
            ]
            title = f"Trust in each value of {fidelity.axis.name} for {self.name}"
            yield table_card("FidelityTrust", title, TRUST, pd.DataFrame(rows))

    def outliers(self) -> Iterator[AnalysisCard]:
        if self.subject.view.model.discounted.any():
            table = held_out.reweighted(self.subject.view)
            table = table.assign(source=[record.source for record in self.records])
            table = table[table["discounted"]].rename(columns={"mean": "expected"}).reset_index()
            yield table_card(
                "DiscountedResults",
                f"Discounted results of {self.name}",
                "The other results contradict these, so the model leaves them out. Rows of history "
                f"have the index {NO_TRIAL}.",
                table[["trial_index", "source", "observed", "expected", "lower", "upper"]],
            )

    def inputs(self) -> Iterator[AnalysisCard]:
        names = self.encoder.names
        dims = self.encoder.design_dims
        if len(dims) > 1:
            bounds = {names[i]: (0.0, 1.0) for i in dims if i not in self.encoder.levels}
            table = analysis.sobol(self.subject, bounds, num_samples=SOBOL_SAMPLES)
            table = table.loc[[names[i] for i in dims]].fillna(0)
            yield plot_card(
                "InputImportance",
                f"Which inputs matter for {self.name}",
                "Each input's share of the predicted variation on the target: alone (main), and "
                "with its interactions (total).",
                table.rename_axis("input").reset_index(),
                plots.sensitivity(table),
            )

    def labels(self, maximize: bool | None) -> Iterator[AnalysisCard]:
        """`maximize` is the metric's direction, or None if it has none of its own."""
        for column in self.encoder.design_dims:
            axis = self.encoder.axes[column]
            if axis.labels is None or (table := self._label_effects(column)) is None:
                continue
            table = table.sort_values("effect", ascending=maximize is False, ignore_index=True)
            rows = list(range(len(table)))
            figure = blank("", f"Difference in {self.name} from the average label", "")
            errors = bars(table["effect"], table["lower"], table["upper"])
            figure.add_scatter(x=table["effect"], y=rows, error_x=errors, mode="markers", name="")
            texts = [wrapped(label) for label in table["label"]]
            figure.update_yaxes(tickvals=rows, ticktext=texts, zeroline=False)
            figure.update_yaxes(range=[len(table) - 0.5, -0.5])
            yield plot_card(
                "LabelEffects",
                f"Effect of each {axis.name} on {self.name}",
                f"The {'highest' if maximize is None else 'best'} is at the top. Each is averaged "
                "over the other settings on the target, and has a 95% interval.",
                table,
                figure.update_layout(height=height_for(table["label"])),
            )

    def _label_effects(self, column: int) -> pd.DataFrame | None:
        axis = self.encoder.axes[column]
        X = self.outlook.spread(MAX_DRAWN_POINTS)
        if axis.name in self.encoder.branches.conditions and axis.unordered:
            X = X[X[:, column] != axis.placeholder]
        count = len(axis.grid)
        if count < 2 or not len(X):
            return None
        grid = X[: min(MAX_DRAWN_DESIGNS, max(1, MAX_DRAWN_POINTS // count))].repeat(count, 1, 1)
        grid[..., column] = X.new_tensor(axis.grid).unsqueeze(-1)
        means = self.subject.view.draws(grid).mean(-1)
        effect, lower, upper = draw_interval(means - means.mean(-1, keepdim=True)).tolist()
        return pd.DataFrame(
            {"label": axis.values, "effect": effect, "lower": lower, "upper": upper}
        )

    def maps(self) -> Iterator[AnalysisCard]:
        for column, count in self.encoder.levels.items():
            if count >= MIN_MAP_LABELS:
                name = self.encoder.names[column]
                yield plot_card(
                    "LatentMap",
                    f"Latent map of {name} for {self.name}",
                    "Labels that lie close together behave alike. Ellipses show the uncertainty.",
                    analysis.latent_positions(self.subject, name)
                    .rename_axis("label")
                    .reset_index(),
                    plots.latent_map(self.subject, name),
                )

    def validation(self) -> Iterator[AnalysisCard]:
        if (table := self._held_out().dropna()).empty:
            return
        ends = [table["observed"].min(), table["observed"].max()]
        figure = blank("", "Observed", "Predicted").update_layout(showlegend=False)
        figure.add_scatter(x=ends, y=ends, mode="lines", line={"color": "lightgrey"})
        figure.add_scatter(
            x=table["observed"],
            y=table["mean"],
            error_y=bars(table["mean"], table["lower"], table["upper"]) | {"width": 0},
            text=[f"trial {index}" for index in table["trial_index"]],
            mode="markers",
            name="",
        )
        inside = table["observed"].between(table["lower"], table["upper"])
        yield plot_card(
            "TargetCrossValidation",
            f"Cross-validation of {self.name} on the target",
            f"Each design is predicted without its own target trials; {inside.sum()} of "
            f"{len(table)} lie in their 95% interval. At a new design, expect an error of about "
            f"{shown(float(f'{self.expected_error(table):.2g}'))}.",
            table,
            figure,
        )

    def expected_error(self, table: pd.DataFrame) -> float:
        """The root mean squared error to expect of a reading at a new design of the target.

        A held-out design is harder than a new one if its label has few other rows, and easier if
        the trials crowd together. So its error is scaled by the model's own doubt of each.
        Readings that the model discounts are left out.
        """
        rejected = discounted(self.trial_data, self.outcome, self.subject.view.model)
        table = table[~table["trial_index"].isin([r.trial_index for r in rejected])]
        error = (table["observed"] - table["mean"]).pow(2).mean()
        _, std = self.subject.view.predict(self.outlook.spread(NEW_DESIGNS), noise=True)
        return float(error * float(std.square().mean()) / table["std"].pow(2).mean()) ** 0.5

    def _held_out(self) -> pd.DataFrame:
        ((metric, _),) = self.outcome.weights
        target = self.trial_data.settings.target_source
        records = measuring(self.trial_data.training_trials, self.outcome)
        # A limit or a verdict is no value to compare a prediction with.
        designs = replicates([r for r in records if r.source == target and metric not in r.typed])
        if len(designs) > 1 and held_out.remembers_rows(self.subject.view):
            forecasts = self._refitted(designs)
        else:
            forecasts = self._with_kept_fit(designs, metric)
        rows = [[r.trial_index, r.measurements[metric][0], *values] for r, values in forecasts]
        columns = ["trial_index", "observed", *FORECAST]
        return pd.DataFrame(rows, columns=columns).sort_values("trial_index", ignore_index=True)

    def _with_kept_fit(self, designs: list[list[Record]], metric: str) -> Forecasts:
        for runs in designs:
            points = [r.parameters for r in runs]
            forecast = self.predictor.forecast(metric, points, True, {r.arm_name for r in runs})
            for record, (mean, variance, *ends) in zip(runs, forecast.T, strict=True):
                yield record, [mean, variance**0.5, *ends]

    def _refitted(self, designs: list[list[Record]]) -> Forecasts:
        """There are none if a fold can't be fitted."""
        row_of = {id(record): row for row, record in enumerate(self.records)}
        groups = [[row_of[id(record)] for record in runs] for runs in designs]
        with suppress(*NUMERICAL_ERRORS):
            values = held_out.refitted(self.subject.view, groups)[FORECAST].to_numpy().tolist()
            yield from ((self.records[row], values[row]) for rows in groups for row in rows)
