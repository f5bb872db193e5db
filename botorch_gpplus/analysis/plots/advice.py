"""What more money would buy, and how a design fares when it is made."""

import math

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from botorch_gpplus.analysis.plots.style import (
    LEGEND_BELOW,
    LOOK,
    QUANTITY,
    as_text,
    blank,
    colour,
    shade,
)
from botorch_gpplus.analysis.tolerance import ToleranceStudy

RED = colour(1)
NUM_BINS = 40
# A histogram leaves this share of the parts out at each end, since Student's tails are long.
TAIL = 0.002
PANEL_HEIGHT = 150


def forecast(table: pd.DataFrame) -> go.Figure:
    """Plot the best value to expect against the further spend, with its band.

    Args:
        table: What `ax_integration.forecast` returns.

    Example:
        >>> plots.forecast(forecast(client, budget=100)).show()
    """
    what = table.attrs.get(QUANTITY, "Best value")
    figure = blank("What more money may buy", "Further spend", f"{what} on the target")
    # A band without an end reaches as far as anything that is drawn.
    values = table.to_numpy()[np.isfinite(table.to_numpy())]
    band = table[["lower", "upper"]].dropna()
    if len(values):
        band = band.clip(values.min(), values.max())
    outline = pd.concat([band["lower"], band["upper"].iloc[::-1]])
    shade(figure, outline.index, outline, 0, name="likely range")
    figure.update_traces(showlegend=True)
    curves = {"best": {"name": "median", "line": {"color": colour(0)}}}
    if not table["best_target_only"].equals(table["best"]):
        line = {"color": colour(2), "dash": "dash"}
        curves["best_target_only"] = {"name": "target alone", "line": line}
    for column, style in curves.items():
        figure.add_scatter(x=table.index, y=table[column], mode="lines", **style)
    return figure.update_layout(legend=LEGEND_BELOW)


def tolerance_study(study: ToleranceStudy) -> go.Figure:
    """Plot each outcome of the parts as they are made. Those beyond a limit are red.

    Args:
        study: What `ax_integration.tolerance_study` returns.

    Example:
        >>> plots.tolerance_study(tolerance_study(client, design, {"wall": 0.05})).show()
    """
    count = study.parts.shape[1]
    figure = make_subplots(count, 1, vertical_spacing=0.45 / count)
    for row, (name, values) in enumerate(study.parts.items(), 1):
        least, greatest = study.limits.get(name, (-math.inf, math.inf))
        counts, edges = np.histogram(values, NUM_BINS, tuple(values.quantile([TAIL, 1 - TAIL])))
        centres = (edges[1:] + edges[:-1]) / 2
        colours = [colour(0) if least <= centre <= greatest else RED for centre in centres]
        figure.add_bar(x=centres, y=counts / len(values), marker_color=colours, row=row, col=1)
        for limit in filter(math.isfinite, (least, greatest)):
            figure.add_vline(limit, line={"color": RED, "dash": "dash"}, row=row, col=1)
        figure.update_xaxes(title={"text": as_text(name), "standoff": 2}, row=row, col=1)
    figure.update_traces(name="").update_yaxes(tickformat=".0%")
    title = f"As it is made, {study.failure_chance:.1%} fail" if study.limits else "As it is made"
    height = max(450, 200 + PANEL_HEIGHT * count)
    return figure.update_layout(**LOOK, title=title, height=height, showlegend=False, bargap=0)
