"""A batch of trials goes out as a sheet."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from ax.core.parameter import ChoiceParameter, DerivedParameter, Parameter
from ax.core.search_space import SearchSpace

from ax_integration import hooks
from ax_integration.data.records import State
from ax_integration.settings import SettingsError, check_count
from ax_integration.sheets.batches import start_batch
from ax_integration.sheets.entries import all_metrics
from ax_integration.sheets.record import has_unrecorded_results
from ax_integration.sheets.sheet import sheet_of
from ax_integration.space.reading import printed
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables
from botorch_gpplus.tables.writing import writable, write_table


def suggest_batch(
    client: Any,
    count: int,
    *,
    shared: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Start a batch of trials, and return them as a sheet to fill in for `record_results`.

    The columns are `trial_index`; the parameters; a blank one for each metric; what the row's
    source is predicted to read, with its 95% interval; the `cost`; the `reason` for the source;
    and a `check` code that ties the row to this campaign.

    The batch is full unless the budget or the candidates run out, and then a warning says so. If
    no trial at all is left, Ax's `OptimizationComplete` is raised.

    Args:
        client: A `Client` or an `AxClient`, with a `gpplus_strategy`.
        count: How many trials to start. With 0, the sheet lists those that are already running.
        shared: Parameters that take one value in the whole batch, which is chosen with it.
        fixed: Parameters that take a value of your own in the whole batch.
        path: A .csv or .xlsx file to write. One that holds unrecorded results is not replaced.

    Example:
        >>> suggest_batch(client, 8, shared=["oven"], fixed={"operator": "B"}, path="week3.xlsx")
    """
    check_count("count", count)
    trial_data, experiment = trial_data_of(client), hooks.experiment_of(client)
    shared = [shared] if isinstance(shared, str) else list(dict.fromkeys(shared or ()))
    fixed = _without_derived(experiment.search_space, fixed or {})
    _check_names(experiment.search_space, shared, fixed)
    file = None if path is None else _free_path(client, path)
    if count:
        indices = start_batch(client, count, shared, _exact(experiment.search_space, fixed))
    elif shared or fixed:
        raise SettingsError("A count of 0 lists the running trials: drop shared and fixed.")
    else:
        indices = [record.trial_index for record in trial_data.having(State.PENDING)]
    try:
        sheet = sheet_of(client, set(indices))
        if file is not None:
            write_table(sheet, file, all_metrics(experiment, trial_data.settings))
    except Exception as error:
        error.add_note("The trials are running. suggest_batch(client, 0) gives their sheet again.")
        raise
    return sheet


def _without_derived(space: SearchSpace, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """A whole design may be fixed, with the derived values that its other settings give."""

    def follows(parameter: Parameter | None, value: Any) -> bool:
        return (
            isinstance(parameter, DerivedParameter)
            and parameter.parameter_names_to_weights.keys() <= fixed.keys()
            and parameter.validate(value, parameters=dict(fixed))
        )

    return {name: v for name, v in fixed.items() if not follows(space.parameters.get(name), v)}


def _check_names(space: SearchSpace, shared: list[str], fixed: Mapping[str, Any]) -> None:
    known = [name for name, p in space.parameters.items() if not isinstance(p, DerivedParameter)]
    for argument, names in (("shared", shared), ("fixed", fixed)):
        for name in (name for name in names if name not in known):
            hint = tables.suggestion(name, known)
            raise SettingsError(f"{argument} names {name!r}, which can't be set. {hint}")
    if both := [name for name in shared if name in fixed]:
        raise SettingsError(f"{both} are both shared and fixed. Name each in only one of the two.")


def _exact(space: SearchSpace, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """`fixed`, with Ax's own step of 0.30000000000000004 where it says 0.3."""
    exact = {}
    for name, value in fixed.items():
        parameter = space[name]
        choices = parameter.values if isinstance(parameter, ChoiceParameter) else []
        exact[name] = next((c for c in choices if printed(parameter, c) == value), value)
    return exact


def _free_path(client: Any, path: str | os.PathLike[str]) -> Path:
    file = writable(path)
    if file.exists() and has_unrecorded_results(client, file):
        raise FileExistsError(
            f"{file} holds results that this campaign does not have. Pass it to record_results "
            "first, or give the new sheet another name."
        )
    return file
