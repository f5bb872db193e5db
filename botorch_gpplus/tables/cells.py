"""What one cell holds: nothing, a number, a number dressed up as text, or a word."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

Label = str | int | float | bool
Name = str | int
# The columns that hold labels, each with those of them that are known.
Labels = Mapping[Any, Sequence[Any]]

_DIGITS = r"[-+−–]?[$€£¥]?\s*-?(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+|\s*[x×*]\s*10\^?[-−]?\d+)?"
_NUMBER = re.compile(rf"(?:'|=\")?{_DIGITS}\s*[%\"]?|\({_DIGITS}\)")
_BOUND = r"[<>≤≥~≈]=?|ca\.?|approx\.?|about"
_QUANTITY = re.compile(
    rf"(?P<bound>{_BOUND})?\s*(?:(?:USD|EUR|GBP|CHF)\s*)?{_DIGITS}"
    rf"(?:(?:±|\+/?-){_DIGITS})?(?P<unit>(?:[^\W\d_]|[°%‰$€£¥]).{{0,15}})?"
)
_ONE_UNIT = (
    r"[pnµμumcdhkMG]?(?:mol|Pa|Hz|eV|Wh|bar|cal|Ohm|[mgslLMNJWVAKΩ])|[°º]\s?[CFK]?|deg\s?[CF]?|"
    r"(?:wt|vol|mol|at)?\.?\s?[%‰]|[$€£¥ÅCFhd]|secs?|mins?|hrs?|(?:hour|day|week|year|degree)s?|"
    r"rpm|pp[mb]|psi|ksi|atm|[Tt]orr|eq|equiv|in|ft|lbs?|rad|[kMGT]B|dB|USD|EUR|GBP|CHF"
)
_UNIT = re.compile(rf"(?:1/)?(?:{_ONE_UNIT})(?:\^?[-−]?\d)?(?:[/·* ](?:{_ONE_UNIT})\^?-?\d?)*\.?")
_PLACEHOLDER = re.compile(
    r"[-–—?.*/]+|n[./]?[ad]\.?|n\.[mr]\.?|nan|null|missing|unknown|traces?|fail|"
    r"bdl|<?lo[dq]|not(detected|determined|measured|available)|#.*",
)
_PENDING = re.compile(r"(pending|tb[dc]|todo|planned|running|inprogress|not(yet)?run(yet)?)\.*")
_CANCELLED = re.compile(r"(cancell?ed|skipped|abandoned)\.*")
# A remark may follow, but no number, which may be a second try's result.
_FAILED = re.compile(r"failed([-–—:;,.(]\D*)?")
_FORMULA_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!)|#{4,}|Err:\d{3}")
_DATE = re.compile(r"\d{1,4}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}([ T].*)?")

# A spreadsheet runs such a text as a formula. Leading apostrophes count, so that escaping undoes.
_FORMULA = re.compile(r"'*\s*[-+=@]")


class Percent(float):
    """A workbook's number that is shown as a percentage: 0.83 as 83%."""

    def shown(self) -> float:
        return float(f"{100 * self:.15g}")


def escaped(cell: Any) -> Any:
    """The cell for a CSV file: with an apostrophe before a text that would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescaped(cell: Any) -> Any:
    return cell.removeprefix("'") if isinstance(cell, str) and _FORMULA.match(cell) else cell


def folded(text: str) -> str:
    """The text without case, spaces or invisible characters."""
    return visible(text).casefold()


def visible(text: str) -> str:
    """The text without spaces or invisible characters."""
    if text.isascii() and text.isprintable():
        return text.replace(" ", "")
    letters = unicodedata.normalize("NFKC", text)
    return "".join(c for c in letters if not unicodedata.category(c).startswith(("Z", "Cc", "Cf")))


def plain(value: Any) -> Any:
    """A Python scalar. Whole floats become ints, since one empty row turns 7 into 7.0."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_blank(values: pd.Series) -> np.ndarray:
    """A mask of the cells that are missing, or hold only spaces."""
    blank = values.isna().to_numpy()
    if values.dtype.kind in "iufbmM":
        return blank
    return blank | np.array([isinstance(v, str) and not v.strip() for v in values], dtype=bool)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)


def spells_number(value: Any) -> bool:
    """Whether it is a number in any country's spelling, such as 3, "1,5", "1 200" or "40%"."""
    return is_number(value) or bool(_NUMBER.fullmatch(_tidy(value)))


def is_bound(value: Any) -> bool:
    """Whether it only limits a number, as "<20" or "ca. 5" do."""
    match = _QUANTITY.fullmatch(_tidy(value))
    return bool(match and match["bound"])


def suffix_of(value: Any) -> str | None:
    """What follows the number that it starts with, with the space between; None if it has none."""
    text = _tidy(value)
    if not (match := _QUANTITY.fullmatch(text)):
        return None
    unit = match["unit"] or ""
    return " " + unit if unit and text.removesuffix(unit).endswith(" ") else unit


def is_unit(value: Any) -> bool:
    return bool(_UNIT.fullmatch(_tidy(value)))


def is_placeholder(value: Any) -> bool:
    """Whether it stands for a value that is missing, as "n.d." or "-" do."""
    return says_pending(value) or says_failed(value) or _says(_PLACEHOLDER, value)


def says_pending(value: Any) -> bool:
    """Whether it is a word for a run that has not been made."""
    return _says(_PENDING, value) or says_cancelled(value)


def says_cancelled(value: Any) -> bool:
    """Whether it is a word for a run that will never be made."""
    return _says(_CANCELLED, value)


def says_failed(value: Any) -> bool:
    """Whether it says that a run gave no result, as "failed" and "FAILED (leak)" do."""
    return _says(_FAILED, value)


def _says(words: re.Pattern[str], value: Any) -> bool:
    return isinstance(value, str) and bool(words.fullmatch(folded(value)))


def is_formula_error(value: Any) -> bool:
    return isinstance(value, str) and bool(_FORMULA_ERROR.fullmatch(value.strip()))


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_DATE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | datetime.time | datetime.timedelta | pd.Period)


def _tidy(value: Any) -> str:
    return unicodedata.normalize("NFKC", str(value)).strip()
