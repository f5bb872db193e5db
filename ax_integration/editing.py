"""Edits in the middle of a campaign."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from ax.core.parameter import ChoiceParameter

from ax_integration import hooks
from ax_integration.data.trial_data import TrialData
from ax_integration.domains import edited_space
from ax_integration.settings import SettingsError, as_columns, as_pairs
from ax_integration.space.encoder import Encoder
from ax_integration.space.reading import read_points, read_table
from ax_integration.storage.access import changing
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables
from botorch_gpplus.tables import Label


def add_source(
    client: Any,
    label: Label,
    cost: float,
    *,
    initial: int | None = None,
    candidates: tables.Table | None = None,
    name: str | None = None,
) -> None:
    """Add a value to the source parameter mid-campaign. It gets an initial design of its own.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        label: The new source's value of the source parameter.
        cost: The cost of one of its trials.
        initial: The size of that design, if not the default.
        candidates: The new source's rows. Needed if, and only if, the strategy has candidates.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> add_source(client, "coarse mesh", cost=0.5)
    """
    with changing(client, name) as opened:
        _add_source(opened, label, cost, initial, candidates)


def edit_parameter(
    client: Any,
    parameter: str,
    *,
    bounds: Sequence[float] | None = None,
    values: Sequence[Label] | None = None,
    name: str | None = None,
) -> None:
    """Change the bounds or the labels of a parameter mid-campaign.

    The model still learns from every trial. Only designs within the new bounds, or with the new
    labels, are suggested or reported as the best.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        parameter: Its name.
        bounds: The new lower and upper bound of a range. A step size stays as it is.
        values: All the labels of a choice from now on. With one, the parameter is fixed.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> edit_parameter(client, "resin", bounds=(20, 50))
        >>> edit_parameter(client, "solvent", values=["water", "THF"])
    """
    if (bounds is None) == (values is None):
        raise SettingsError("edit_parameter takes either bounds or values.")
    with changing(client, name) as opened:
        experiment = hooks.experiment_of(opened)
        trial_data = trial_data_of(opened)
        if parameter not in experiment.parameters:
            hint = tables.suggestion(parameter, experiment.parameters)
            raise SettingsError(f"There is no parameter {parameter!r}. {hint}")
        space = edited_space(experiment.search_space, parameter, bounds, values)
        settings = trial_data.settings
        if parameter == settings.source and values is not None:
            known = [*trial_data.encoder.sources, *settings.cost_of]
            if new := [label for label in values if label not in known]:
                raise SettingsError(f"A new source needs a cost. Add {new} with add_source.")
        preview = copy.copy(experiment)
        preview.search_space = space
        TrialData(preview, replace(settings))  # raises if the strategy could not go on
        experiment.search_space = space


def _add_source(
    client: Any, label: Label, cost: float, initial: int | None, candidates: tables.Table | None
) -> None:
    experiment = hooks.experiment_of(client)
    trial_data = trial_data_of(client)
    settings = trial_data.settings
    sources = trial_data.encoder.sources
    if settings.source is None or label in sources:
        raise SettingsError(f"add_source needs a source parameter that lacks {label!r}: {sources}.")
    space = experiment.search_space.clone()
    parameter = space[settings.source]
    if not isinstance(parameter, ChoiceParameter):
        raise SettingsError(f"add_source needs {settings.source!r} to be a choice parameter.")
    if parameter.cast(label) != label:
        raise SettingsError(f"label {label!r} is not of the same type as {sources}.")
    parameter.add_values([label])
    table = settings.candidate_table()
    if (table is None) != (candidates is None):
        raise SettingsError("Pass candidates for the new source if, and only if, the others have.")
    costs = settings.cost_of or trial_data.costs.usual
    changes: dict[str, Any] = {"costs": as_pairs("costs", costs | {label: cost})}
    if initial is not None:
        sizes = settings.initial
        sizes = [[source, sizes] for source in sources] if isinstance(sizes, int) else sizes or []
        changes["initial"] = [*sizes, [label, initial]]
    if table is not None and candidates is not None:
        parts = [read_table(trial_data.encoder, t, "candidates") for t in (table, candidates)]
        changes["candidates"] = as_columns(pd.concat(parts), "candidates", settings.source)
    updated = replace(settings, **changes)
    encoder = Encoder(
        space, updated, torch.device("cpu"), [r.parameters for r in trial_data.records]
    )
    if candidates is not None:
        rows = tables.data_rows(parts[-1], "candidates")
        read_points(encoder, rows, "candidates", within_bounds=True)
    experiment.search_space = space
    vars(settings).update(vars(updated))
