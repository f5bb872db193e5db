"""What a model has learnt of its inputs and sources."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from botorch_gpplus.analysis.held_out import leave_one_out
from botorch_gpplus.analysis.latent import latent_positions
from botorch_gpplus.analysis.plots.style import (
    as_text,
    bars,
    blank,
    colour,
    height_for,
    panel_per_response,
    shade,
    wrapped,
)
from botorch_gpplus.analysis.sensitivity import sobol
from botorch_gpplus.analysis.view import Subject, view_of


@panel_per_response
def latent_map(subject: Subject, column: Any) -> go.Figure:
    """Draw a map of a categorical or source column, on which near levels behave alike.

    The ellipses show one standard deviation of each position. See `analysis.latent_positions`.

    Args:
        subject: A fitted model or `Emulator`.
        column: The column's name, or its index if `subject` is a BoTorch model.

    Example:
        >>> plots.latent_map(emulator, "solvent").show()
    """
    table = latent_positions(subject, column)
    figure = blank(f"Latent map of {as_text(column)}: near levels behave alike", "z1", "z2")
    angle = np.linspace(0, 2 * np.pi, 49)
    for i, (z1, z2, var1, var2, cov) in enumerate(table.to_numpy()):
        values, axes = np.linalg.eigh([[var1, cov], [cov, var2]])
        x, y = axes * np.sqrt(values.clip(0)) @ np.stack([np.cos(angle), np.sin(angle)])
        shade(figure, z1 + x, z2 + y, i)
    # Many or long labels would cover each other, so those go in the legend, by number.
    lengths = [len(str(label)) for label in table.index]
    in_place = max(lengths) <= 16 and sum(lengths) <= 100
    ranks = table["z1"].argsort().argsort()
    for i, (label, point) in enumerate(table.iterrows()):
        # Neighbours take turns above and below, and if there are many, on further lines.
        text = as_text(label) if in_place else str(i + 1)
        (lines, below) = divmod(ranks.iloc[i], 2)
        gap = lines % (1 + len(table) // 12)
        figure.add_scatter(
            x=[point["z1"]],
            y=[point["z2"]],
            text=" <br>" * gap + text if below else text + "<br> " * gap,
            name=f"{i + 1}: {wrapped(label)}",
            hovertext=as_text(label),
            hoverinfo="text",
            mode="markers+text",
            textposition="bottom center" if below else "top center",
            cliponaxis=False,
            marker={"size": 10, "color": colour(i)},
            showlegend=not in_place,
        )
    figure.update_layout(height=450 if in_place else height_for(table.index, evenly=False))
    return figure.update_yaxes(scaleanchor="x", zeroline=False).update_xaxes(zeroline=False)


@panel_per_response
def predicted_against_observed(subject: Subject) -> go.Figure:
    """Plot the leave-one-out predictions against the observed values, with 95% intervals.

    Each source has its own colour. A cross marks a row that the fit ignored as an outlier.

    Args:
        subject: A fitted model or `Emulator`.

    Example:
        >>> plots.predicted_against_observed(emulator).show()
    """
    view = view_of(subject)
    table = leave_one_out(subject)
    figure = blank("Leave-one-out predictions", f"Observed {view.response}", "Predicted")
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
            error_y=bars(rows["mean"], rows["lower"], rows["upper"])
            | {"width": 0, "color": colour(i, 0.4)},
            text=[f"row {as_text(index)}" for index in rows.index],
            mode="markers",
            marker_color=colour(i),
            marker_symbol=np.where(rows["discounted"], "x", "circle"),
            name=wrapped(label),
        )
    return figure


@panel_per_response
def source_slices(subject: Subject, column: Any, at: Mapping[Any, Any] | None = None) -> go.Figure:
    """Plot each source's noise-free prediction along one input, with its 95% interval.

    Args:
        subject: A fitted model or `Emulator`.
        column: The input to vary.
        at: A dict of values for other inputs. The rest are held at their median, or at their most
            common level.

    Example:
        >>> plots.source_slices(emulator, "heat", at={"solvent": "THF"}).show()
    """
    view = view_of(subject)
    position = view.position(column)
    layout = view.model.layout
    point = view.designs()[0]
    if position == layout.source_dim:
        raise ValueError("A slice already shows every source, so choose another column to vary.")
    for i in view.design_dims:
        point[i] = view.X[:, i].mode().values if i in layout.levels else view.X[:, i].median()
    for name, value in (at or {}).items():
        point[view.position(name)] = float(
            view.columns[view.position(name)].read(pd.DataFrame({name: [value]}))[0]
        )
    labels = view.columns[position].labels
    seen = view.X[:, position].cpu().numpy()
    x = np.arange(len(labels)) if labels else np.linspace(np.nanmin(seen), np.nanmax(seen), 100)
    X = point.repeat(len(x), 1)
    X[:, position] = X.new_tensor(x)
    # Labels go down the side, where there is room to read them.
    titles = (view.response, column) if labels else (column, view.response)
    figure = blank(f"Each source along {as_text(column)}", *titles)
    for i, source in enumerate(view.sources):
        mean, _, lower, upper = view.forecast(layout.at_source(X, i)).cpu().numpy()
        style = {"name": wrapped(source), "legendgroup": str(i), "line_color": colour(i)}
        if labels:
            errors = bars(mean, lower, upper)
            y = x + 0.4 * ((i + 0.5) / len(view.sources) - 0.5)
            figure.add_scatter(x=mean, y=y, mode="markers", error_x=errors, **style)
        else:
            shade(figure, np.r_[x, x[::-1]], np.r_[upper, lower[::-1]], i, legendgroup=str(i))
            figure.add_scatter(x=x, y=mean, mode="lines", **style)
    if labels:
        figure.update_yaxes(tickvals=x, ticktext=list(map(wrapped, labels)), zeroline=False)
        figure.update_layout(height=height_for(labels))
    return figure


@panel_per_response
def sensitivity(subject: Subject | pd.DataFrame) -> go.Figure:
    """Plot the Sobol indices of each input as bars.

    Args:
        subject: A fitted model, an `Emulator`, or a table that `analysis.sobol` returned.

    Example:
        >>> plots.sensitivity(emulator).show()
    """
    table = (subject if isinstance(subject, pd.DataFrame) else sobol(subject)).sort_values("total")
    figure = blank("Sobol indices", "Share of the variance", "")
    rows = list(range(len(table)))
    for i, name in enumerate(["total", "main"]):
        figure.add_bar(x=table[name], y=rows, name=name, orientation="h", marker_color=colour(i))
    return figure.update_yaxes(tickvals=rows, ticktext=[wrapped(name) for name in table.index])
