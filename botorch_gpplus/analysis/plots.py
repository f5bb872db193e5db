"""Plotly figures. Those of a model take a bare one or an `Emulator`."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from plotly.colors import hex_to_rgb, qualitative
from plotly.subplots import make_subplots

from botorch_gpplus.analysis.calibration import NUM_SAMPLES, calibration_model, prior_curve
from botorch_gpplus.analysis.latent import latent_positions
from botorch_gpplus.analysis.outliers import leave_one_out
from botorch_gpplus.analysis.sensitivity import sobol
from botorch_gpplus.analysis.view import Subject, view_of

__all__ = [
    "calibration",
    "cost_curve",
    "latent_map",
    "predicted_against_observed",
    "sensitivity",
    "source_history",
    "source_slices",
]


def _text(label: Any) -> str:
    """Plotly reads tags as markup, $...$ as LaTeX and %{...} as a template."""
    return html.escape(str(label), quote=False).replace("$", "&#36;").replace("%{", "%&#123;")


def _colour(index: int, opacity: float = 1.0) -> str:
    red, green, blue = hex_to_rgb(qualitative.Plotly[index % len(qualitative.Plotly)])
    return f"rgba({red},{green},{blue},{opacity})"


def _figure(title: str, x: Any, y: Any) -> go.Figure:
    layout = {"title": title, "xaxis_title": _text(x), "yaxis_title": _text(y)}
    return go.Figure().update_layout(template="plotly_white", **layout)


def _shade(figure: go.Figure, x: Any, y: Any, index: int, **options: Any) -> None:
    style = {"fill": "toself", "fillcolor": _colour(index, 0.15), "line_width": 0, "mode": "lines"}
    figure.add_scatter(x=x, y=y, hoverinfo="skip", showlegend=False, **style, **options)


def latent_map(subject: Subject, column: Any) -> go.Figure:
    """The levels of a categorical or source column; ellipses are one standard deviation."""
    table = latent_positions(subject, column)
    figure = _figure(f"Latent map of {_text(column)}: near levels behave alike", "z1", "z2")
    angle = np.linspace(0, 2 * np.pi, 49)
    for i, (z1, z2, var1, var2, cov) in enumerate(table.to_numpy()):
        values, axes = np.linalg.eigh([[var1, cov], [cov, var2]])
        x, y = axes * np.sqrt(values.clip(0)) @ np.stack([np.cos(angle), np.sin(angle)])
        _shade(figure, z1 + x, z2 + y, i)
    figure.add_scatter(
        x=table["z1"],
        y=table["z2"],
        text=[_text(label) for label in table.index],
        mode="markers+text",
        textposition="top center",
        cliponaxis=False,
        marker={"size": 10, "color": [_colour(i) for i in range(len(table))]},
        showlegend=False,
        hoverinfo="text",
    )
    return figure.update_yaxes(scaleanchor="x", zeroline=False).update_xaxes(zeroline=False)


def _bars(mean: Any, lower: Any, upper: Any) -> dict[str, Any]:
    return {"array": upper - mean, "arrayminus": mean - lower}


def predicted_against_observed(subject: Subject) -> go.Figure:
    """Leave-one-out predictions with 95% intervals, by source. A cross is a discounted row."""
    view, table = view_of(subject), leave_one_out(subject)
    figure = _figure("Leave-one-out predictions", f"Observed {view.response}", "Predicted")
    sound = table["observed"][~table["discounted"]]
    ends = [sound.min(), sound.max()]
    figure.add_scatter(
        x=ends, y=ends, mode="lines", line={"color": "grey", "dash": "dot"}, showlegend=False
    )
    members = view.model.layout.sources(view.X)[0].T.bool().cpu().numpy()
    for i, (label, member) in enumerate(zip(view.sources, members, strict=True)):
        rows = table[member]
        figure.add_scatter(
            x=rows["observed"],
            y=rows["mean"],
            error_y=_bars(rows["mean"], rows["lower"], rows["upper"])
            | {"width": 0, "color": _colour(i, 0.4)},
            text=[f"row {_text(index)}" for index in rows.index],
            mode="markers",
            marker_color=_colour(i),
            marker_symbol=np.where(rows["discounted"], "x", "circle"),
            name=_text(label),
        )
    return figure


def source_slices(subject: Subject, column: Any, at: Mapping[Any, Any] | None = None) -> go.Figure:
    """Each source's noise-free prediction along one input, with its 95% band.

    The other inputs are at their median or commonest level, or at the values in `at`.
    """
    view = view_of(subject)
    position, layout, point = view.position(column), view.model.layout, view.designs()[0]
    if position == layout.source_dim:
        raise ValueError("A slice shows every source: choose another column to vary.")
    for i in view.design_dims:
        point[i] = view.X[:, i].mode().values if i in layout.levels else view.X[:, i].median()
    for name, value in (at or {}).items():
        point[view.position(name)] = float(
            view.columns[view.position(name)].read(pd.DataFrame({name: [value]}))[0]
        )
    labels, seen = view.columns[position].labels, view.X[:, position].cpu().numpy()
    x = np.arange(len(labels)) if labels else np.linspace(np.nanmin(seen), np.nanmax(seen), 100)
    X = point.repeat(len(x), 1)
    X[:, position] = X.new_tensor(x)
    figure = _figure(f"{_text(view.response)} along {_text(column)}", column, view.response)
    for i, source in enumerate(view.sources):
        mean, _, lower, upper = view.forecast(layout.at_source(X, i)).cpu().numpy()
        style: dict[str, Any] = {"mode": "markers", "error_y": _bars(mean, lower, upper)}
        if not labels:
            band = np.r_[upper, lower[::-1]]
            _shade(figure, np.r_[x, x[::-1]], band, i, legendgroup=str(i))
            style = {"mode": "lines"}
        figure.add_scatter(
            x=x, y=mean, name=_text(source), legendgroup=str(i), line_color=_colour(i), **style
        )
    return figure.update_xaxes(tickvals=x, ticktext=list(map(_text, labels))) if labels else figure


def calibration(subject: Subject) -> go.Figure:
    """The prior and posterior density of each calibration parameter."""
    view = view_of(subject)
    model = calibration_model(view)
    columns = list(model.layout.calibration_priors)
    samples = model.calibration_samples(NUM_SAMPLES, seed=0).T.cpu()
    figure = make_subplots(cols=len(columns))
    for i, (column, draws) in enumerate(zip(columns, samples, strict=True)):
        values, density, mass = prior_curve(model, column)
        shown = (mass > 0.001) & (mass < 0.999)
        shown |= torch.logical_and(values > draws.min(), values < draws.max())
        place = {"row": 1, "col": i + 1}
        figure.add_histogram(
            x=draws.numpy(),
            histnorm="probability density",
            nbinsx=40,
            name="posterior",
            marker_color=_colour(0, 0.7),
            showlegend=not i,
            **place,
        )
        figure.add_scatter(
            x=values[shown].numpy(),
            y=density[shown].numpy(),
            mode="lines",
            name="prior",
            line_color=_colour(1),
            showlegend=not i,
            **place,
        )
        figure.update_xaxes(title=_text(view.columns[column].name), **place)
    return figure.update_layout(template="plotly_white", title="Calibration", yaxis_title="Density")


def sensitivity(subject: Subject | pd.DataFrame) -> go.Figure:
    """Bars of Sobol indices, from a model or from a table that `sobol` returned."""
    table = (subject if isinstance(subject, pd.DataFrame) else sobol(subject)).sort_values("total")
    figure, rows = _figure("Sobol indices", "Share of the variance", ""), list(range(len(table)))
    for i, name in enumerate(["total", "main"]):
        figure.add_bar(x=table[name], y=rows, name=name, orientation="h", marker_color=_colour(i))
    return figure.update_yaxes(tickvals=rows, ticktext=[_text(name) for name in table.index])


def cost_curve(trace: pd.DataFrame | Mapping[str, pd.DataFrame]) -> go.Figure:
    """Best target value against cost, from a `cost_trace` or from several by name."""
    figure = _figure("Best value against cost", "Cumulative cost", "Best target value")
    for name, rows in ({"best": trace} if isinstance(trace, pd.DataFrame) else trace).items():
        x, y = rows["cumulative_cost"], rows["best_value"]
        figure.add_scatter(x=x, y=y, name=_text(name), mode="lines", line_shape="hv")
    return figure


def source_history(trace: pd.DataFrame) -> go.Figure:
    """Which source each trial of a `cost_trace` used."""
    figure = _figure("Sources sampled", "Trial", "")
    codes, sources = pd.factorize(trace["source"].map(lambda s: "target" if s is None else str(s)))
    figure.add_scatter(
        x=trace["trial_index"],
        y=codes,
        text=[f"{cost:g} spent" for cost in trace["cumulative_cost"]],
        mode="markers",
        marker={"size": 9, "color": [_colour(code) for code in codes]},
    )
    labels = [_text(source) for source in sources]
    return figure.update_yaxes(tickvals=list(range(len(labels))), ticktext=labels, zeroline=False)
