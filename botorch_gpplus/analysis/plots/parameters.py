"""What a calibration found."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import plotly.graph_objects as go
import torch
from botorch.sampling.pathwise.utils import get_train_targets
from plotly.subplots import make_subplots

from botorch_gpplus.analysis.calibration import Calibration, calibration_summary
from botorch_gpplus.analysis.plots.style import (
    LOOK,
    as_text,
    bars,
    blank,
    colour,
    wrapped,
)
from botorch_gpplus.analysis.responses import responses_of
from botorch_gpplus.analysis.view import view_of
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.tables import suggestion

MAX_COLUMNS = 3
MAX_PAIRED = 6
POINTS = 600


def calibration(subject: Any) -> go.Figure:
    """Plot the prior and the posterior density of each calibration parameter.

    Args:
        subject: A calibrated `Emulator`, `CalibrationGP` or `JointCalibrationGP`.

    Example:
        >>> plots.calibration(emulator).show()
    """
    found = Calibration.of(subject)
    columns = min(len(found.names), MAX_COLUMNS)
    rows = math.ceil(len(found.names) / columns)
    figure = make_subplots(rows, columns, vertical_spacing=0.35 / rows, horizontal_spacing=0.08)
    for i, (name, draws) in enumerate(zip(found.names, found.samples().T, strict=True)):
        values, density, mass = found.prior(i)
        shown = (mass > 0.001) & (mass < 0.999)
        shown |= torch.logical_and(values > draws.min(), values < draws.max())
        place = {"row": i // columns + 1, "col": i % columns + 1}
        heights, edges = np.histogram(draws.numpy(), 25, density=True)
        style = {"marker_color": colour(0, 0.7), "marker_line_width": 0, "showlegend": not i}
        middles = (edges[1:] + edges[:-1]) / 2
        widths = np.diff(edges)
        figure.add_bar(x=middles, y=heights, width=widths, name="posterior", **style, **place)
        x, y = (part[shown][::8].numpy() for part in (values, density))
        style = {"mode": "lines", "line_color": colour(1), "showlegend": not i}
        figure.add_scatter(x=x, y=y, name="prior", **style, **place)
        figure.update_xaxes(title=wrapped(name), nticks=3, **place)
    layout = {"title": "Calibration", "yaxis_title": "Density", "height": 220 + 190 * rows}
    return figure.update_layout(**LOOK, **layout)


def calibration_pairs(subject: Any, parameters: Sequence[Any] | None = None) -> go.Figure:
    """Plot posterior samples of each pair of calibration parameters.

    A slanted cloud means that the two parameters trade off against each other.

    Args:
        subject: A calibrated `Emulator`, `CalibrationGP` or `JointCalibrationGP`.
        parameters: The parameters to show. By default, up to six are shown: those that are best
            identified or most correlated.

    Example:
        >>> plots.calibration_pairs(emulator, ["stiffness", "mass"]).show()
    """
    found = Calibration.of(subject)
    if parameters is None:
        summary = calibration_summary(subject)
        interest = (1 - summary["width_ratio"]).combine(summary["correlation"].abs(), max)
        parameters = [n for n in found.names if n in interest.nlargest(MAX_PAIRED).index]
    for name in set(parameters) - set(found.names):
        raise ValueError(f"There is no parameter {name!r}. {suggestion(name, found.names)}")
    if len(parameters) < 2:
        raise ValueError(
            "A pair plot needs two parameters or more. For one, use plots.calibration."
        )
    draws = dict(zip(found.names, found.samples()[:POINTS].T.float().numpy(), strict=True))
    size = len(parameters) - 1
    gaps = {"horizontal_spacing": 0.02, "vertical_spacing": 0.02}
    figure = make_subplots(size, size, shared_xaxes=True, shared_yaxes=True, **gaps)
    for (i, first), (j, second) in combinations(enumerate(parameters), 2):
        style = {"mode": "markers", "marker": {"size": 3, "color": colour(0, 0.35)}, "name": ""}
        figure.add_scatter(x=draws[first], y=draws[second], row=j, col=i + 1, **style)
        figure.update_xaxes(title=wrapped(first), nticks=3, row=size, col=i + 1)
        figure.update_yaxes(title=wrapped(second), row=j, col=1)
    layout = {"title": "Trade-offs", "showlegend": False, "height": 300 + 110 * size}
    return figure.update_layout(**LOOK, **layout)


@torch.no_grad()
def calibrated_fit(subject: Any) -> go.Figure:
    """Plot the difference between each calibrated simulator and each measurement.

    The differences are in standard deviations of the measurement's noise. If noise were their only
    cause, 95% would lie in the grey band. The bars are the 95% intervals of the simulator's value.

    Args:
        subject: A calibrated `Emulator`, `CalibrationGP` or `JointCalibrationGP`.

    Example:
        >>> plots.calibrated_fit(emulator).show()
    """
    Calibration.of(subject)
    figure = blank("Calibrated simulator minus measurements", "Measurement", "Miss over noise")
    start = 0
    ticks = {}
    for part in (responses_of(subject) or {0: subject}).values():
        view = view_of(part)
        model = view.model
        layout = view.model.layout
        rows = view.X.isnan().any(-1) & layout.on_target(view.X)
        X = view.X[rows]
        y = get_train_targets(model, transformed=False).flatten()[rows]
        noise = model.observation_variance(X).flatten().sqrt()
        x = start + np.arange(len(X))
        measured = set(view.X[view.X.isnan().any(-1), layout.source_dim].long().tolist())
        for code in sorted(set(range(layout.num_sources)) - measured):
            forecast = view.forecast(layout.at_source(X, code))
            mean, _, lower, upper = ((forecast - y) / noise).cpu().numpy()
            figure.add_scatter(
                x=x,
                y=mean,
                error_y=bars(mean, lower, upper) | {"width": 0},
                text=[f"row {as_text(index)}" for index in view.index[rows.cpu().numpy()]],
                mode="markers",
                marker_color=colour(code),
                name=wrapped(view.sources[code]),
                showlegend=not start,
            )
        ticks[float(x.mean())] = wrapped(view.response)
        start = start + len(X) + (len(X) > 1)
    figure.add_hrect(-Z_95, Z_95, fillcolor="grey", opacity=0.15, line_width=0)
    return figure.update_xaxes(tickvals=list(ticks), ticktext=list(ticks.values()))
