"""How a table was read, as text and as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from botorch_gpplus.tables.cells import Name
from botorch_gpplus.tables.reading import Column

_MAX_LABELS = 8
_HEADER = ("column", "read as", "values")


@dataclass(frozen=True)
class Description:
    """A title, and for each column its name, its role and its values."""

    title: str
    rows: list[tuple[str, str, str]]

    def text(self) -> str:
        rows = [_HEADER, *self.rows]
        first, second = (max(len(row[i]) for row in rows) for i in (0, 1))
        lines = [f"  {name:<{first}}  {role:<{second}}  {values}" for name, role, values in rows]
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            parts = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells)
            return f"<tr>{''.join(parts)}</tr>"

        body = row(_HEADER, "th") + "".join(row(cells, "td") for cells in self.rows)
        # The classes keep a notebook from setting what lies between two $ as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{escape(self.title)}</caption>{body}</table>"
        )


def describe(
    kind: str,
    columns: Sequence[Column],
    X: np.ndarray,
    responses: Mapping[Name, np.ndarray],
    target: int | None,
) -> Description:
    """Say what role each column was given, and how many rows each source has.

    Args:
        kind: What was made of the table, for the title.
        columns: The inputs, with the source last if there is one.
        X: Their `n x d` numbers and codes.
        responses: The `n` values of each response, which may have NaN.
        target: The code of the target source, or None if there is no source.
    """
    rows = [(str(name), "response", _span(values)) for name, values in responses.items()]
    for column, values in zip(columns, X.T, strict=True):
        if column.labels is None:
            role = "calibration parameter" if column.may_be_blank else "number"
            rows.append((str(column.name), role, _span(values)))
            continue
        counts = np.bincount(values[~np.isnan(values)].astype(int), minlength=len(column.labels))
        if target is not None and column is columns[-1]:
            for code, (label, count) in enumerate(zip(column.labels, counts, strict=True)):
                role = "target source" if code == target else "source"
                rows.append((str(column.name), role, f"{label!r}: {_count(count, 'row')}"))
        else:
            shown = ", ".join(map(repr, column.labels[:_MAX_LABELS]))
            more = ", ..." if len(counts) > _MAX_LABELS else ""
            untried = f" ({(counts == 0).sum()} untried)" if not counts.all() else ""
            rows.append((str(column.name), _count(len(counts), "label") + untried, shown + more))
    return Description(f"{kind} of {_count(len(X), 'row')}", rows)


def _span(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
