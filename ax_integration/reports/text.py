"""Numbers and settings as people read them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any


def rounded_like(value: float, width: float) -> float:
    """`value`, to the decimal that shows an interval of this `width` with three digits."""
    if not (math.isfinite(value) and 0 < width < math.inf):
        return value
    return round(value, 2 - math.floor(math.log10(width))) + 0.0  # which turns -0.0 into 0.0


def shown(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def with_interval(mean: float, lower: float, upper: float) -> str:
    """As in "51.3 (48.2 to 54.4)"."""
    centre, low, high = (f"{rounded_like(v, upper - lower):.12g}" for v in (mean, lower, upper))
    return f"{centre} ({low} to {high})"


def percent(chance: float) -> str:
    """A model is never sure, so this is never 0% or 100%."""
    if chance > 0.99:
        return "over 99%"
    return "under 1%" if chance < 0.01 else f"{chance:.0%}"


def settings_text(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={shown(value)}" for name, value in parameters.items())


def trials_text(indices: Iterable[int]) -> str:
    """As in "trials 0-7, 9"."""
    ordered = sorted(indices)
    known = set(ordered)
    firsts = [index for index in ordered if index - 1 not in known]
    lasts = [index for index in ordered if index + 1 not in known]
    spans = [str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True)]
    return f"trial{'s' * (len(ordered) > 1)} {', '.join(spans)}"
