"""A batch of trials goes out as a sheet."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pandas as pd
from ax.core.parameter import ChoiceParameter, DerivedParameter, Parameter
from ax.core.search_space import SearchSpace

from ax_integration import hooks
from ax_integration.data.records import State
from ax_integration.settings import SettingsError, check_count, check_positive
from ax_integration.sheets.batches import start_batch
from ax_integration.sheets.codes import give_code
from ax_integration.sheets.entries import check_room
from ax_integration.sheets.sheet import sheet_of
from ax_integration.sheets.sheet_file import SheetFile
from ax_integration.space.reading import printed
from ax_integration.storage.access import changing, reading
from ax_integration.strategy import settings_of, trial_data_of
from botorch_gpplus import tables
from botorch_gpplus.limits import check_size


def suggest_batch(
    client: Any,
    count: int,
    *,
    shared: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    control: bool | int = False,
    budget: float | None = None,
    path: str | os.PathLike[str] | None = None,
    name: str | None = None,
) -> pd.DataFrame:
    """Start a batch of trials, and return them as a sheet to fill in for `record_results`.

    The columns are `trial_index`; the parameters; a blank one for each metric; what the row's
    source is predicted to read, with its 95% interval; the `cost`; the `reason` for the source;
    and a `check` code that ties the row to this campaign.

    The batch is full unless the budget or the candidates run out, and then a warning says so. If
    no trial at all is left, Ax's `OptimizationComplete` is raised.

    Args:
        client: A `Client` or an `AxClient` with a `gpplus_strategy`, or a campaign's location.
        count: How many trials to start, up to 2,000. With 0, the sheet lists the running ones.
        shared: Parameters that take one value in the whole batch, which is chosen with it.
        fixed: Parameters that take a value of your own in the whole batch.
        control: Whether one of the rows repeats an earlier trial, which shows if the batch reads
            high or low. To choose that trial yourself, give its index. The batch then takes its
            `shared` values.
        budget: The campaign's total cost from here on, of earlier trials too.
        path: A .csv or .xlsx file to write. A file that is there already is replaced only if this
            campaign wrote it, and nobody has changed it since.
        name: The campaign's name, in a database that holds several.

    Example:
        >>> suggest_batch("primer.json", 8, shared=["oven"], path="week3.xlsx")
    """
    check_count("count", count)
    check_size("The batch", "points to choose", count)
    shared = [shared] if isinstance(shared, str) else list(dict.fromkeys(shared or ()))
    if budget is not None:
        check_positive("budget", budget)
    if not count and (shared or fixed or budget):
        raise SettingsError("A count of 0 lists the running trials: drop shared, fixed and budget.")
    if count < 2 and control is not False:
        raise SettingsError("A control is one of the batch's rows, so the count must be 2 or more.")
    file = None if path is None else SheetFile(path)
    if not count:
        return _list_again(client, name, file)
    # The file takes its place last, so that no sheet ever names a trial that was not stored.
    are_running = False
    try:
        with ExitStack() as placing:
            with changing(client, name) as campaign:
                if file is not None:
                    file.check_free(hooks.experiment_of(campaign))
                if budget is not None:
                    settings_of(hooks.strategy_of(campaign)).budget = float(budget)
                indices = _start(campaign, count, shared, fixed or {}, control)
                are_running = campaign is client
                sheet = sheet_of(campaign, set(indices))
                if file is not None:
                    placing.enter_context(file.staged(campaign, sheet))
            are_running = True
    except Exception as error:
        if are_running:
            error.add_note("The trials are running. A count of 0 gives their sheet again.")
        raise
    return sheet


def _list_again(client: Any, name: str | None, file: SheetFile | None) -> pd.DataFrame:
    campaign = reading(client, name)
    running = {record.trial_index for record in trial_data_of(campaign).having(State.PENDING)}
    sheet = sheet_of(campaign, running)
    if file is not None:
        with ExitStack() as placing, changing(client, name) as campaign:
            placing.enter_context(file.staged(campaign, sheet))
    return sheet


def _start(
    client: Any, count: int, shared: list[str], fixed: Mapping[str, Any], control: bool | int
) -> list[int]:
    trial_data_of(client)  # our messages come before Ax's own
    experiment = hooks.experiment_of(client)
    check_room(experiment, count)
    fixed = _without_derived(experiment.search_space, fixed)
    _check_names(experiment.search_space, shared, fixed)
    indices = start_batch(client, count, shared, _exact(experiment.search_space, fixed), control)
    for index in indices:
        give_code(experiment.trials[index])
    return indices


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
        if isinstance(value, float) and math.isnan(value):
            raise SettingsError(f"fixed gives {name!r} the value nan, which is not a number.")
        parameter = space[name]
        choices = parameter.values if isinstance(parameter, ChoiceParameter) else []
        exact[name] = next((c for c in choices if printed(parameter, c) == value), value)
    return exact
