"""A column's labels, and those that differ only in how they are spelt."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import Label, folded, is_formula_error, plain, visible
from botorch_gpplus.tables.encodings import refuse_garbled
from botorch_gpplus.tables.messages import refuse
from botorch_gpplus.tables.reading import refuse_gaps

# In letters. Short names, such as Co and CO, differ on purpose in a capital.
_SHORTEST_WORD = 3
# At the end of a label, these say nothing.
STRAY = ".,;"


def find_labels(
    values: pd.Series, declared: bool = False, known: Sequence[Any] = (), sources: bool = False
) -> list[Label]:
    """The distinct labels, in an order that does not depend on the rows'.

    Args:
        values: The column.
        declared: The user has said that these are labels, so "Co" and "CO" may both be.
        known: Labels that are certainly right, such as a search space's. They are not returned
            unless they occur.
        sources: They name sources. A mistyped one would become a source of its own, so they may
            not differ by punctuation alone.
    """
    refuse_gaps(values)
    items = [plain(value) for value in values]
    odd = [not isinstance(item, Label) for item in items]
    refuse(values, odd, "has labels that are not text or numbers", "Convert them to text.")
    counts = Counter(items)
    if errors := set(filter(is_formula_error, counts)):
        broken = [item in errors for item in items]
        refuse(values, broken, "has a spreadsheet's errors", "Mend the formula, or drop the rows.")
    essence = _declared_form if declared else _plain_form
    _refuse_twins(values, items, _bare if sources else essence, known)
    refuse_garbled(counts, known, "label")
    return sorted(counts, key=label_order)


def spelt_alike(values: pd.Series, sources: bool) -> pd.Series:
    """The column with the most common spelling of each word: "steel" for "Steel" and "STEEL ".

    Case may tell formulas apart, such as Co and CO, so those stay as they are. It tells no two
    `sources` apart.
    """
    counts = Counter(v for v in values if isinstance(v, str))
    groups = defaultdict(list)
    for label in sorted(counts, key=lambda label: (-counts[label], len(label), label)):
        groups[folded(label)].append(label)
    usual = {
        label: group[0]
        for group in groups.values()
        if sources or any(map(_is_word, group))
        for label in group[1:]
    }
    return values.astype(object).map(lambda v: usual.get(v, v) if isinstance(v, str) else v)


def _is_word(label: str) -> bool:
    """Rather than a symbol or a formula, as Co and CoCl2 are."""
    return len(label.strip()) > _SHORTEST_WORD and not re.search(r"\d|.[A-Z]", label)


def label_order(label: Label) -> tuple[bool, Label]:
    """A key that sorts numbers before text."""
    return isinstance(label, str), label


def _refuse_twins(
    values: pd.Series, items: list[Label], essence: Callable[[str], str], known: Sequence
) -> None:
    counts = Counter(items)
    seen: dict[str, Label] = {}
    for label in [*known, *sorted(counts.keys() - set(known), key=str)]:
        twin = seen.setdefault(essence(str(label)), label)
        if twin is not label and label not in known:
            rare = label if twin in known else min(twin, label, key=counts.__getitem__)
            problem = (
                f"has labels {twin!r} and {label!r}, that differ only by case, spaces, punctuation "
                "or type"
            )
            by_case = _declared_form(str(twin)) != _declared_form(str(label)) and not len(known)
            way_out = "name the column in `categorical`" if by_case else "rename one"
            remedy = f"Spell them alike, or {way_out} if they are different things."
            refuse(values, [item == rare for item in items], problem, remedy)


def _plain_form(text: str) -> str:
    return folded(text).rstrip(STRAY)


def _declared_form(text: str) -> str:
    """Case tells symbols and formulas apart, but not "steel", "Steel" and "STEEL"."""
    text = visible(text).rstrip(STRAY)
    is_word = text.isalpha() and len(text) > _SHORTEST_WORD
    return text.casefold() if is_word and (text[1:].islower() or text.isupper()) else text


def _bare(text: str) -> str:
    """Without accents or stray punctuation. Signs, primes and stars can carry meaning, and stay."""
    letters = unicodedata.normalize("NFKD", folded(text))
    text = "".join(c for c in letters if not unicodedata.combining(c))
    return re.sub(r"(?<=\D)[-_.]+(?=\w)|^[,;:`\"]+|[.,;:!?_`\"/\\]+$", "", text)
