"""A campaign's course, from its cost trace."""

from collections.abc import Mapping

import pandas as pd
import plotly.graph_objects as go

from botorch_gpplus.analysis.plots.style import (
    QUANTITY,
    blank,
    colour,
    wrapped,
)

# Sources that are numbers with more values than this are a fidelity, and get a numeric axis.
MAX_NUMERIC_SOURCES = 2
_SYMBOLS = {"failed": "x", "running": "circle-open", "abandoned": "x-open"}


def cost_curve(trace: pd.DataFrame | Mapping[str, pd.DataFrame]) -> go.Figure:
    """Plot the best target value against the cost so far.

    For an active learning campaign, the expected error is plotted instead.

    Args:
        trace: The table that `cost_trace` returns, or a dict of such tables by name.

    Example:
        >>> plots.cost_curve({"with the simulator": fused, "without": single}).show()
    """
    traces = {"best": trace} if isinstance(trace, pd.DataFrame) else trace
    errors = [rows.filter(like="expected_error") for rows in traces.values()]
    learning = bool(errors) and all(table.shape[1] for table in errors)
    stated = (rows.attrs[QUANTITY] for rows in traces.values() if QUANTITY in rows.attrs)
    what = "Expected error" if learning else next(stated, "Best value")
    figure = blank(f"{what} against cost", "Cumulative cost", f"{what} on the target")
    for (name, rows), table in zip(traces.items(), errors, strict=True):
        curves = table if learning else rows[["best_value"]]
        for column, y in curves.items():
            shown = wrapped(column if curves.shape[1] > 1 else name)
            x = rows["cumulative_cost"]
            mode = "lines" if y.count() > 1 else "markers"  # a line of one point is not seen
            figure.add_scatter(x=x, y=y, name=shown, mode=mode, line_shape="hv")
    return figure


def source_history(trace: pd.DataFrame) -> go.Figure:
    """Plot the source or the fidelity of each trial. A cross marks a failed trial.

    Args:
        trace: The table that `cost_trace` returns.

    Example:
        >>> plots.source_history(cost_trace(client)).show()
    """
    figure = blank("Sources sampled", "Trial", "")
    used = trace["source"]
    codes, sources = pd.factorize(used.map(lambda s: "target" if s is None else str(s)))
    is_fidelity = used.dtype.kind in "iuf" and len(sources) > MAX_NUMERIC_SOURCES
    statuses = trace.get("status", ["completed"] * len(trace))
    figure.add_scatter(
        x=trace["trial_index"],
        y=used if is_fidelity else codes,
        text=[
            status if pd.isna(cost) else f"{status}, {cost:g} spent"
            for status, cost in zip(statuses, trace["cumulative_cost"], strict=True)
        ],
        name="",
        marker_symbol=[_SYMBOLS.get(status, "circle") for status in statuses],
        mode="markers",
        marker={"size": 9, "color": [colour(0 if is_fidelity else code) for code in codes]},
    )
    if is_fidelity:
        spans_decades = used.min() > 0 and used.max() > 30 * used.min()
        return figure.update_yaxes(title="Fidelity", type="log" if spans_decades else "linear")
    labels = [wrapped(source) for source in sources]
    return figure.update_yaxes(tickvals=list(range(len(labels))), ticktext=labels, zeroline=False)
