"""A column's labels, and those that look mistyped."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import Label, folded, is_formula_error, plain, visible
from botorch_gpplus.tables.messages import doubt, refuse
from botorch_gpplus.tables.reading import refuse_gaps
from botorch_gpplus.tables.summaries import is_a_total

# A label is common from this many rows, and rare beside one that has this many times its rows.
_COMMON, _RARE = 3, 10
# In letters. Short names, such as Cu, DMF and DMSO, differ on purpose in a letter or a capital.
_SHORTEST_WORD, _LONG_WORD, _ENDING = 3, 5, 3
# Names that really are one letter apart: hexane and hexene, sulfate and sulfite, (m)ethanol.
_CHEMICAL_ENDING = re.compile(r"([aeiy]ne|[ai][td]e|[aoy]l|ene|ose|ase)$")
_IF_MEANT = "If it is meant, ignore this TableWarning."


def find_labels(
    values: pd.Series, declared: bool = False, known: Sequence[Any] = (), sources: bool = False
) -> list[Label]:
    """The distinct labels, in an order that does not depend on the rows'.

    Args:
        values: The column.
        declared: The user has said that these are labels, so "Co" and "CO" may both be.
        known: Labels that are certainly right, such as a search space's. They are not returned
            unless they occur.
        sources: They name sources. A mistyped one would become a source of its own, so they are
            held to be mistyped more readily.
    """
    refuse_gaps(values)
    items = [plain(value) for value in values]
    odd = [not isinstance(item, Label) for item in items]
    refuse(values, odd, "has labels that are not text or numbers", "Convert them to text.")
    counts = Counter(items)
    if errors := set(filter(is_formula_error, counts)):
        broken = [item in errors for item in items]
        refuse(values, broken, "has a spreadsheet's errors", "Mend the formula, or drop the rows.")
    _refuse_twins(values, items, visible if declared else _bare if sources else folded, known)
    _doubt_rare_labels(values, items, known, sources)
    return sorted(counts, key=label_order)


def spelt_alike(values: pd.Series, sources: bool) -> pd.Series:
    """The column with the most common spelling of each word: "steel" for "Steel" and "STEEL ".

    Case may tell formulas apart, such as Co and CO, so those stay as they are. It tells no two
    `sources` apart.
    """
    counts, groups = Counter(v for v in values if isinstance(v, str)), defaultdict(list)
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
    counts, seen = Counter(items), {}  # type: ignore[var-annotated]
    for label in [*known, *sorted(counts.keys() - set(known), key=str)]:
        twin = seen.setdefault(essence(str(label)), label)
        if twin is not label and label not in known:
            rare = label if twin in known else min(twin, label, key=counts.__getitem__)
            problem = (
                f"has labels {twin!r} and {label!r}, that differ only by case, spaces, punctuation "
                "or type"
            )
            by_case = visible(str(twin)) != visible(str(label)) and not len(known)
            way_out = "name the column in `categorical`" if by_case else "rename one"
            remedy = f"Spell them alike, or {way_out} if they are different things."
            refuse(values, [item == rare for item in items], problem, remedy)


def _doubt_rare_labels(
    values: pd.Series, items: list[Label], known: Sequence, sources: bool
) -> None:
    counts = Counter(item for item in items if isinstance(item, str))
    common = [label for label, count in counts.items() if count >= (2 if sources else _COMMON)]
    common += [label for label in known if isinstance(label, str) and label not in common]
    most = max(counts.values(), default=0)
    for label, count in counts.items():
        if label in known or count > max(1, most / _RARE):
            continue
        rivals = [c for c in common if count == 1 or count * _RARE <= counts[c]]
        meant = [c for c in rivals if c != label and _is_typing_error(label, c, sources)]
        # One that is close to several belongs to a series.
        if len(meant) == 1:
            problem = f"has the rare label {label!r} beside {meant[0]!r}"
            remedy = f"Correct it if it is mistyped. {_IF_MEANT}"
            doubt(values, [item == label for item in items], problem, remedy)
        elif count == 1 and label == items[-1] and common and is_a_total(label):
            problem = "ends in what looks like a row of totals or averages"
            doubt(values, [item == label for item in items], problem, f"Drop it. {_IF_MEANT}")


def _is_typing_error(typed: str, meant: str, loosely: bool) -> bool:
    """Whether `typed` is `meant` with a typing error of the finger, rather than its sibling."""
    if folded(typed) == folded(meant):
        return _is_word(meant)
    if _bare(typed) == _bare(meant):
        return True
    if typed[1:] != meant[1:] and (meant.isupper() or typed[:1].lower() == meant[:1].lower()):
        typed, meant = _sentence_case(typed, meant), _sentence_case(meant, meant)
    start = _shared_start(typed, meant)
    end = _shared_start(typed[start:][::-1], meant[start:][::-1])
    put, lost = typed[start : len(typed) - end], meant[start : len(meant) - end]
    before = re.search(r"[^\W\d_]*$", meant[:start])[0]  # type: ignore[index]
    word = before + re.match(r"[^\W\d_]*", meant[start:])[0]  # type: ignore[index]
    if (put, lost) in (("0", "o"), ("1", "l")):
        return len(word) >= 3
    if not ((put + lost).isalpha() and (put + lost).islower()) or len(word) < _SHORTEST_WORD:
        return False
    if len(put) == 2 and put == lost[::-1]:
        return True
    if len(put) > 1 or len(lost) > 1:
        return False
    if loosely or (not (put and lost) and before.endswith(put + lost)):  # a doubled letter
        return True
    if not before:
        return not put and len(word) >= _LONG_WORD and not word.startswith("meth")
    other = word[: len(before)] + put + word[len(before) + len(lost) :]
    in_ending = len(word) - len(before) <= _ENDING and bool(put and lost)
    are_chemicals = in_ending and all(map(_CHEMICAL_ENDING.search, (word, other)))
    return len(word) > _SHORTEST_WORD and not are_chemicals


def _shared_start(a: str, b: str) -> int:
    differences = (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(differences, min(len(a), len(b)))


def _sentence_case(text: str, model: str) -> str:
    """Capitals tell siblings apart, as in XPhos and SPhos, unless a whole word is in capitals."""
    if model.isupper() and model.isalpha() and len(model) >= _LONG_WORD:
        return text.lower()
    return model[:1] + text[1:] if text[:1].lower() == model[:1].lower() else text


def _bare(text: str) -> str:
    """Without accents or stray punctuation. Signs, primes and stars can carry meaning, and stay."""
    letters = unicodedata.normalize("NFKD", folded(text))
    text = "".join(c for c in letters if not unicodedata.combining(c))
    return re.sub(r"(?<=\D)[-_.]+(?=\w)|^[,;:`\"]+|[.,;:!?_`\"/\\]+$", "", text)
