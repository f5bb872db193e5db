"""The table of candidates, less the rows that today's search space or `forbid` rules out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from ax.exceptions.core import AxOptimizationWarning
from torch import Tensor

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.encoder import Encoder, Parameters
from ax_integration.space.reading import printed, read_points, read_table
from botorch_gpplus import tables


class Candidates:
    """The rows as `points`, and encoded as `X`.

    A row outside the search space is an error at the start of a campaign. Once it is `under_way`,
    the space may have been narrowed, and such rows are passed over. A table without a column for
    the fidelity has each row at some of its values, and at the one that is `asked` for.
    """

    def __init__(
        self, encoder: Encoder, settings: GPPlusSettings, under_way: bool, asked: Any = None
    ) -> None:
        table = settings.candidate_table()
        source = settings.source
        assert table is not None
        table = read_table(encoder, table, "candidates")
        spelt = {tables.folded(str(name)) for name in table.columns}
        if encoder.fidelity is not None and tables.folded(str(source)) not in spelt:
            rungs = {*encoder.fidelity.ladder(), *encoder.sources, asked} - {None}
            table = pd.concat([table.assign(**{str(source): rung}) for rung in sorted(rungs)])
        if source is not None and source not in table.columns:
            why = tables.why_missing(table, source)
            raise SettingsError(f"candidates has no column for the source, {source!r}. {why}")
        rows = table[_has_todays_labels(encoder, table)] if under_way else table
        points = read_points(encoder, rows, "candidates", within_bounds=not under_way)
        X = encoder.encode(points)
        if source is not None and not encoder.on_target(X).any():
            raise SettingsError(
                f"candidates has no row of {settings.target_source!r}, the target source. Only a "
                "target trial can be the best, so add the designs that the target may run."
            )
        inside = allowed = replace(encoder.space(), forbidden=None).contains(X) & X.isfinite().all(
            -1
        )
        if (forbidden := encoder.forbidden(points)) is not None:
            allowed = inside & ~forbidden(X)
        self.points = [p for p, kept in zip(points, allowed.tolist(), strict=True) if kept]
        self.X = X[allowed]
        if under_way and (count := len(table) - int(inside.sum())):
            message = f"{count} of the candidates lie outside the search space, and are not used."
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)

    def point(self, row: Tensor) -> Parameters:
        return self.points[int((row == self.X).all(-1).nonzero()[0])]


def _has_todays_labels(encoder: Encoder, table: pd.DataFrame) -> np.ndarray:
    """Blanks, and what may mean several of today's labels, pass so that reading reports them."""
    kept = np.ones(len(table), dtype=bool)
    for axis in encoder.axes:
        if axis.labels and axis.name in table.columns:
            values = table[axis.name]
            match = tables.Matcher([printed(axis.parameter, v) for v in axis.values or []])
            known = {v: bool(match(printed(axis.parameter, v))) for v in values.unique()}
            kept &= values.map(known).to_numpy(dtype=bool) | tables.is_blank(values)
    return kept
