"""Whether a column that the user has not declared holds numbers, labels, or no input at all."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpplus.tables import cells
from botorch_gpplus.tables.cells import is_number, plain
from botorch_gpplus.tables.header import is_unnamed
from botorch_gpplus.tables.messages import doubt, refuse
from botorch_gpplus.tables.numerals import is_in_doubt
from botorch_gpplus.tables.reading import not_numbers, refuse_gaps

_ID_NAME = re.compile(
    r"(.*[\W_])?(id|idx|index|no|nr|entry|row|run|sample|serial|trial)\.?|#", re.IGNORECASE
)
_INDEX_NAME = re.compile(r"index|level_0|__index_level_\d+__")
# With fewer rows, a column of distinct values is as likely to be an input as an id.
_MIN_ID_ROWS = 8
# Up to this many, values such as "10 mm" and "20 mm" may be meant as labels.
_MAX_SIZES = 5
# Straight after a number, other letters make names: 316L, 3A, 2H, 1a.
_LETTER_UNITS = set("KMVWCFghms%°$€£¥Å")
_DECLARE = "or name it in `categorical` if these are labels."


def looks_categorical(values: pd.Series) -> bool:
    """Whether the column holds labels. Dates, and numbers that are stored as text, are refused."""
    refuse_gaps(values)
    if values.dtype.kind in "iuf":
        return False
    items = [plain(value) for value in values]
    dates = list(map(cells.is_date, items))
    refuse(values, dates, "holds dates or times", "Drop it, or convert it to a number of days.")
    if any(map(is_in_doubt, items)):
        return False  # reading it as numbers names the doubt
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if all(map(is_number, items)):
        return False
    counts = Counter(item if isinstance(item, cells.Label) else str(item) for item in items)
    spelt = set(filter(cells.spells_number, counts))
    numeric = spelt | _quantities([item for item in counts if item not in spelt], bool(spelt))
    words = [item for item in counts if item not in numeric and not cells.is_placeholder(item)]
    mostly = sum(counts[item] for item in numeric) > sum(counts[item] for item in words)
    if mostly or len(numeric) > max(2, 2 * len(words)):
        wrong, remedy = not_numbers(values)
        certain = len(numeric) > _MAX_SIZES or 2 * sum(map(counts.__getitem__, spelt)) > len(items)
        report = refuse if certain else doubt
        problem = "has numbers stored as text" + ("" if certain else ", which are read as labels")
        report(values, wrong, problem, f"{remedy}, {_DECLARE}")
    return True


def _quantities(items: list[Any], beside_numbers: bool) -> set[Any]:
    """Those that are a number with a unit or a limit, and not a name like 2-propanol or 316L."""
    suffixes = {item: cells.suffix_of(item) for item in items}
    shared = Counter(suffixes.values())
    found = set()
    for item, suffix in suffixes.items():
        if not suffix:
            is_quantity = suffix is not None
        elif len(suffix) == 1:
            is_quantity = suffix in _LETTER_UNITS and shared[suffix] >= max(2, len(shared))
        else:
            is_quantity = cells.is_unit(suffix) or (suffix[0] == " " and shared[suffix] > 2)
        if is_quantity or (suffix and shared[suffix] > _MAX_SIZES and len(shared) == 1):
            found.add(item)
    # Limits alone are the names of classes: "<20", "20-40", ">40". One value alone is a constant.
    if not beside_numbers and (len(found) < 2 or all(map(cells.is_bound, found))):
        return set()
    return found


def refuse_ids(values: pd.Series, is_categorical: bool, only_input: bool) -> None:
    """Refuse a column that names or counts the rows, as a saved index does."""
    items = [plain(value) for value in values]
    everywhere = np.ones(len(values), dtype=bool)
    name = str(values.name).strip()
    whole = all(type(item) is int for item in items)
    remedy = "Drop it, or name it in `inputs` if it is an input."
    steps = np.diff(items) if whole and len(items) > 1 else np.zeros(1)
    counts_up = (steps == 1).mean() > 0.5
    if is_unnamed(values.name) or (_INDEX_NAME.fullmatch(name) and counts_up and not only_input):
        saved = f"{remedy} pandas.read_csv takes index_col=0 for a saved index."
        refuse(values, everywhere, "looks like an id: a saved index, or a stray column", saved)
    distinct = len(items) >= _MIN_ID_ROWS and len(set(map(str, items))) == len(items)
    if is_categorical:
        refuse(values, everywhere & distinct, "looks like an id: every row differs", remedy)
    elif whole and not only_input:
        named = bool(_ID_NAME.fullmatch(name))
        if distinct and (named or max(items) - min(items) == len(items) - 1):
            refuse(values, everywhere, "looks like an id", remedy)
        if named and counts_up and len(set(items)) >= _MIN_ID_ROWS:
            doubt(values, everywhere, "looks like an id, but is read as an input", remedy)
