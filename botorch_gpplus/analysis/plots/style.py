"""What all figures share."""

import functools
import html
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import pandas as pd
import plotly.graph_objects as go
from plotly.colors import hex_to_rgb, qualitative
from plotly.subplots import make_subplots

from botorch_gpplus.analysis.responses import responses_of

Plot = TypeVar("Plot", bound=Callable[..., go.Figure])
LINE_LENGTH = 32
# Plotly's buttons that upload a chart, and with it data that may be confidential.
CLOUD_BUTTONS = ["sendChartToCloud", "sendDataToCloud", "editInChartStudio"]
LOOK = {"template": "plotly_white", "modebar_remove": CLOUD_BUTTONS}
# It leaves a narrow screen's whole width to the plot, and the top to the title and the buttons.
LEGEND_BELOW = {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom"}
# In a table's `attrs`: what its best value is, if that is no objective's own.
QUANTITY = "quantity"


def as_text(label: Any) -> str:
    """Plotly reads tags as markup, $...$ as LaTeX and %{...} as a template."""
    return html.escape(str(label), quote=False).replace("$", "&#36;").replace("%{", "%&#123;")


def wrapped(label: Any) -> str:
    """`as_text`, on several lines if it is long."""
    return "<br>".join(map(as_text, textwrap.wrap(str(label), LINE_LENGTH))) or as_text(label)


def height_for(labels: Iterable[Any], evenly: bool = True) -> int:
    """A figure's height in pixels, if it lists these labels: `evenly` spaced, or packed."""
    lines = [wrapped(label).count("<br>") + 1 for label in labels]
    return max(450, 200 + 5 * len(lines) + 15 * (len(lines) * max(lines) if evenly else sum(lines)))


def colour(index: int, opacity: float = 1.0) -> str:
    red, green, blue = hex_to_rgb(qualitative.Plotly[index % len(qualitative.Plotly)])
    return f"rgba({red},{green},{blue},{opacity})"


def blank(title: str, x: Any, y: Any) -> go.Figure:
    layout = {"title": title, "xaxis_title": as_text(x), "yaxis_title": as_text(y)}
    return go.Figure().update_layout(**LOOK, **layout)


def shade(figure: go.Figure, x: Any, y: Any, index: int, **options: Any) -> None:
    style = {"fill": "toself", "fillcolor": colour(index, 0.15), "line_width": 0, "mode": "lines"}
    figure.add_scatter(x=x, y=y, hoverinfo="skip", showlegend=False, **style, **options)


def bars(mean: Any, lower: Any, upper: Any) -> dict[str, Any]:
    return {"array": upper - mean, "arrayminus": mean - lower}


def panels(figures: Mapping[Any, go.Figure]) -> go.Figure:
    """The figures in a grid under their names, with the first one's title and legend."""
    columns = min(len(figures), 2 if len(figures) <= 4 else 3)
    rows = math.ceil(len(figures) / columns)
    titles = [as_text(name) for name in figures]
    whole = make_subplots(
        rows,
        columns,
        subplot_titles=titles,
        vertical_spacing=0.3 / rows,
        horizontal_spacing=0.34 / columns,
    )
    for i, figure in enumerate(figures.values()):
        place = {"row": i // columns + 1, "col": i % columns + 1}
        for trace in figure.data:
            whole.add_trace(trace.update(showlegend=False) if i else trace, **place)
        whole.update_xaxes(figure.layout.xaxis, **place)
        whole.update_yaxes(figure.layout.yaxis, **place)
        if figure.layout.yaxis.scaleanchor:
            whole.update_yaxes(scaleanchor=f"x{i + 1}" if i else "x", **place)
    first = next(iter(figures.values())).layout
    height = 130 + rows * max(330, (first.height or 0) - 130)
    return whole.update_layout(**LOOK, title=first.title, height=height)


def panel_per_response(plot: Plot) -> Plot:
    """Let a plot take several responses, or an analysis's table of them."""

    @functools.wraps(plot)
    def drawn(subject: Any, *args: Any, **kwargs: Any) -> go.Figure:
        if not isinstance(subject, pd.DataFrame):
            parts = responses_of(subject)
        elif subject.index.names[0] == "response" and subject.index.nlevels > 1:
            parts = {name: subject.loc[name] for name in subject.index.unique("response")}
        else:
            parts = None
        if parts is None:
            return plot(subject, *args, **kwargs)
        return panels({name: plot(part, *args, **kwargs) for name, part in parts.items()})

    return cast(Plot, drawn)
