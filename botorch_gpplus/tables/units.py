"""Units in headers, as in "load (kg)" and "Y /%"."""

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import Percent, is_unit

_IN_BRACKETS = re.compile(r"(?P<name>.+?)[\s_]*[(\[](?P<unit>.*[^\d\s].*)[)\]]", re.DOTALL)
_AFTER_A_SIGN = re.compile(r"(?P<name>.+?)(?:\s*[/,]\s*| in |\s*(?=[%°]))(?P<unit>.+)", re.DOTALL)
# "yield (SD)" and "yield (predicted)" are other quantities than the yield.
_NO_UNIT = re.compile(
    r"\b(sd|se|sem|rsd|std\w*|stdev|dev\w*|err\w*|uncertain\w*|var|variance|ci|lower|upper|max|"
    r"pred\w*|expect\w*|estimat\w*|forecast|calc\w*|sim|simulat\w*|model\w*|fit|fitted|theor\w*|"
    r"target|goal|limit|spec|plan\w*|suggest\w*|old|previous|ref|reference|log\d*|ln|notes?)\b|±",
    re.IGNORECASE,
)
_LONGEST_HEADER = 200
_SIGNS = {"%": ("%", "pct", "percent"), "°": ("", "deg"), "/": ("", "per"), "µ": ("u",)}


def name_and_unit(header: Hashable) -> tuple[str, str] | None:
    """The two parts of a header, or None if it has no unit."""
    if not isinstance(header, str) or len(header) > _LONGEST_HEADER:
        return None
    if match := _IN_BRACKETS.fullmatch(header.strip()):
        return None if _NO_UNIT.search(match["unit"]) else (match["name"], match["unit"].strip())
    # Without brackets only a known unit counts, since "water/cement" is not the water.
    match = _AFTER_A_SIGN.fullmatch(header.strip())
    return (match["name"], match["unit"]) if match and is_unit(match["unit"]) else None


def spelt_in_names(unit: str) -> list[str]:
    """How a name may end in this unit, as `yield_pct`, `heat_c` and `dose_mg_per_l` do."""
    words = [unit]
    for sign, spellings in _SIGNS.items():
        words = [word.replace(sign, spelling) for word in words for spelling in spellings]
    return list(dict.fromkeys(words))


def without_unit(values: pd.Series, header: Hashable) -> pd.Series:
    """Under the header "load (kg)", the cell "12 kg" is "12", and under "yield %", 83% is 83."""
    _, unit = name_and_unit(header) or (header, "-")
    if unit == "-":  # the unit of a pure number, and also a trailing minus
        return values
    cells = [_without(cell, unit) for cell in values.tolist()]
    return pd.Series(cells, values.index, dtype=object, name=values.name)


def _without(cell: Any, unit: str) -> Any:
    if isinstance(cell, Percent) and "%" in unit:
        return cell.shown()
    if isinstance(cell, str) and (number := cell.removesuffix(unit).rstrip())[-1:].isdigit():
        return number
    return cell
