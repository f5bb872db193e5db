"""The check of stored text that Ax would hand to SymPy. It comes before Ax decodes anything."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from ax.utils.common.string_utils import sanitize_name, unsanitize_name

from ax_integration.formulas import is_formula, is_huge
from ax_integration.settings import SettingsError

FORMULAS = ("expression", "expression_str", "inequality", "equality")
# Ax's older forms of a parameter constraint, whose parts it pastes into one.
PARTS = ("lower_name", "upper_name", "parameter_names", "constraint_dict", "bound")
# Ax may write a metric's signature where its name stood.
SIGNATURES = ("metric_name_to_signature", "signature_override")
# An `AxClient` takes a name such as "density (g/cm^3)". It is no formula, but it can call nothing.
_LETTER = r'[^()"!^*<]'
_WORDS_AND_UNIT = re.compile(rf"{_LETTER}*([\w.%] \(({_LETTER}|\^-?\d(?![\d^]))*\))?")
SHOWN_LETTERS = 80


def check_json(value: Any) -> None:
    """Check every object of Ax's in `value`, which is parsed JSON."""
    if isinstance(value, list):
        for item in value:
            check_json(item)
    elif isinstance(value, dict):
        if "__type" in value:
            check_members(value)
        for item in value.values():
            check_json(item)


def check_members(members: Mapping[str, Any]) -> None:
    """Check what one object is made from."""
    for key in FORMULAS:
        if members.get(key) is not None:
            check_formula(str(members[key]), key)
    for key in (*PARTS, *SIGNATURES):
        for part in _leaves(members.get(key)):
            check_name(part)
    for name in _names_in([members.get("metric"), members.get("metrics")]):
        check_name(name)


@lru_cache(maxsize=1024)
def check_formula(text: str, key: str = "expression") -> None:
    if not _reads_as_formula(text, key):
        raise SettingsError(
            f"The text {text[:SHOWN_LETTERS]!r} is not a plain formula, and Ax would run it as a "
            "program."
        )


def check_name(text: str) -> None:
    """Check a name or a number that Ax joins to others with an operator."""
    if not _WORDS_AND_UNIT.fullmatch(text) or unsanitize_name(text) != text or is_huge(text):
        check_formula(text)


def _reads_as_formula(text: str, key: str) -> bool:
    """Follows Ax's steps from the stored text to what SymPy is given."""
    if unsanitize_name(text) != text:  # a name with Ax's stand-ins would come back with brackets
        return False
    pieces = text.split("==") if key == "equality" else [text]
    if key == "expression":
        pieces.append(re.sub(r"\s*\*\s*baseline\b", "", text))
        pieces.append(re.sub(r"\bbaseline\b", "1", text))
    try:
        return all(is_formula(sanitize_name(piece, key != "expression_str")) for piece in pieces)
    except ValueError:
        return False


def _names_in(metrics: Any) -> list[str]:
    if isinstance(metrics, list):
        return [name for item in metrics for name in _names_in(item)]
    if isinstance(metrics, dict):
        own = [str(metrics["name"])] if "name" in metrics else []
        return own + _names_in(list(metrics.values()))
    return []


def _leaves(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [str(part) for pair in value.items() for part in pair]
    if isinstance(value, list):
        return [str(part) for part in value]
    return [] if value is None or isinstance(value, float) else [str(value)]
