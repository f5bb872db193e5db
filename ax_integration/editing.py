"""Adding another source to a campaign."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from ax.api.client import Client
from ax.core.parameter import ChoiceParameter

from ax_integration import hooks
from ax_integration.settings import SettingsError, as_columns, as_pairs
from ax_integration.space.encoder import Encoder
from ax_integration.space.reading import read_points, read_table
from ax_integration.strategy import trial_data_of
from botorch_gpplus import tables
from botorch_gpplus.tables import Label


def add_source(
    client: Client,
    label: Label,
    cost: float,
    *,
    initial: int | None = None,
    candidates: tables.Table | None = None,
) -> None:
    """Add a value to the source parameter mid-campaign. It gets an initial design of its own.

    Args:
        client: A `Client` or an `AxClient`, with a `gpplus_strategy`.
        label: The new source's value of the source parameter.
        cost: The cost of one of its trials.
        initial: The size of that design, if not the default.
        candidates: The new source's rows. Needed if, and only if, the strategy has candidates.

    Example:
        >>> add_source(client, "coarse mesh", cost=0.5)
    """
    experiment, strategy = hooks.experiment_of(client), hooks.strategy_of(client)
    trial_data = trial_data_of(client)
    settings, sources = trial_data.settings, trial_data.encoder.sources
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
    if isinstance(client, Client) and strategy is not None:
        client.set_experiment(experiment)  # these two write to the client's database, if it has one
        client.set_generation_strategy(strategy)
