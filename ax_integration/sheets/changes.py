"""How a row differs from what its trial has recorded."""

import math
from decimal import Decimal
from typing import Any

from ax.core.base_trial import BaseTrial

from ax_integration.data.records import Record
from ax_integration.data.typed import Typed
from ax_integration.sheets.codes import KEPT_CODES
from ax_integration.sheets.entries import Entry
from ax_integration.sheets.results import signature_of
from ax_integration.space.encoder import Parameters
from ax_integration.space.reading import PRINTED_DIGITS

# A spreadsheet keeps 15 digits, and saves a CSV file with the eight or so that it shows.
KEPT_PRECISION = 1e-14
SHOWN_PRECISION = 1e-7
# Campaigns of format 3 were saved by Ax, which keeps this many decimals of a result.
DECIMALS_IN_FORMAT_3 = 10


def is_same_setting(new: Any, old: Any) -> bool:
    """Whether `new` is `old`, as a sheet prints it or with its last decimals rounded off."""
    if new == old or not (isinstance(new, float) and isinstance(old, float)):
        return new == old
    if math.isclose(new, old, rel_tol=KEPT_PRECISION) or new == float(f"{old:.{PRINTED_DIGITS}g}"):
        return True
    last_decimal = 10.0 ** int(Decimal(repr(new)).as_tuple().exponent)
    is_rounded = not new.is_integer() and abs(new - old) < last_decimal
    return is_rounded and math.isclose(new, old, rel_tol=SHOWN_PRECISION)


def changed_settings(entry: Entry, record: Record) -> Parameters:
    """The entry's settings that are not the record's."""
    old = record.parameters
    return {name: v for name, v in entry.point.items() if not is_same_setting(v, old.get(name))}


def is_same_result(new: float, old: float, trial: BaseTrial) -> bool:
    may_be_cut = KEPT_CODES not in trial.run_metadata
    if may_be_cut and old == round(new, DECIMALS_IN_FORMAT_3):
        return math.isclose(new, old, rel_tol=SHOWN_PRECISION)
    return math.isclose(new, old, rel_tol=KEPT_PRECISION)


def recorded(name: str, record: Record, trial: BaseTrial) -> tuple[float, float]:
    """The record's mean and standard error of a metric. What it lacks is NaN."""
    return record.reported.get(signature_of(trial.experiment, name), (math.nan, math.nan))


def recorded_as(name: str, record: Record, trial: BaseTrial) -> Typed | None:
    return record.typed.get(signature_of(trial.experiment, name))


def changes_kind(entry: Entry, name: str, record: Record, trial: BaseTrial) -> bool:
    """Whether it makes "<0.5" of 0.5 or "pass" of 1, say. A 1 for a pass is the same."""
    new = entry.typed.get(name)
    old = recorded_as(name, record, trial)
    if new is None:
        return old is not None and not old.is_verdict
    return old is None or new.side != old.side


def changed_results(entry: Entry, record: Record, trial: BaseTrial) -> list[str]:
    """The entry's metrics whose result the record lacks or contradicts."""
    names = []
    for name, (mean, error) in entry.results.items():
        old_mean, old_error = recorded(name, record, trial)
        has_same_error = math.isnan(error) or is_same_result(error, old_error, trial)
        is_same = is_same_result(mean, old_mean, trial) and has_same_error
        if not is_same or changes_kind(entry, name, record, trial):
            names.append(name)
    return names


def replaces_a_result(entry: Entry, record: Record, trial: BaseTrial) -> bool:
    """Whether a recorded number would be lost."""
    for name in (*entry.results, *entry.failures):
        old = recorded(name, record, trial)[0]
        new = entry.results[name][0] if name in entry.results else math.nan
        if not (math.isnan(old) or is_same_result(new, old, trial)):
            return True
    return False


def changes_status(entry: Entry, trial: BaseTrial) -> bool:
    return entry.status not in (None, trial.status)
