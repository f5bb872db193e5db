"""Adding past results, or another source, to an experiment."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.core.parameter import ChoiceParameter

from ax_integration import hooks
from ax_integration.settings import SettingsError, as_columns
from ax_integration.space.coder import Coder
from ax_integration.strategy import ledger_of, settings_of
from botorch_gpplus import tables
from botorch_gpplus.tables import Label


def attach_results(
    client: Client, table: pd.DataFrame, sem: Mapping[str, str] | None = None
) -> list[int]:
    """Attach each row as a completed trial, and return their indices. Nothing is if any row is bad.

    Args:
        client: With its `gpplus_strategy` set.
        table: A column for each parameter and each metric. Only objectives may have no gaps.
        sem: For a metric, the column of its standard errors, which may have gaps.
    """
    ledger, experiment = ledger_of(client), hooks.experiment_of(client)
    table = table[tables.filled_rows(table)]
    points = [ledger.coder.completed(point) for point in ledger.coder.read(table, "table")]
    config, cost_metric = experiment.optimization_config, ledger.settings.cost_metric
    optional = [name for name in [*experiment.metrics, cost_metric] if name in table.columns]
    names = sorted({*(config.metric_names if config else ()), *filter(None, optional)})
    means = {
        name: tables.read_numbers(tables.column_of(table, name), name not in ledger.aim.names)
        for name in names
    }
    if cost_metric in means:
        tables.refuse(table[cost_metric], means[cost_metric] <= 0, "has costs of 0 or less", "")
    errors = {name: np.full(len(table), np.nan) for name in names}
    for name, column in (sem or {}).items():
        if name not in errors:
            raise SettingsError(f"sem names the metric {name!r}. {tables.suggestion(name, names)}")
        errors[name] = tables.read_numbers(tables.column_of(table, column), allow_missing=True)
        tables.refuse(table[column], errors[name] < 0, "has negative standard errors", "")
    indices = []
    for row, point in enumerate(points):
        result: dict[str, Any] = {}
        for name in (name for name in names if not np.isnan(means[name][row])):
            mean, error = float(means[name][row]), float(errors[name][row])
            result[name] = mean if np.isnan(error) else (mean, error)
        attached: Any = client.attach_trial(point)
        indices.append(attached if isinstance(client, Client) else attached[1])
        client.complete_trial(indices[-1], result)
    return indices


def add_source(
    client: Client,
    label: Label,
    cost: float,
    *,
    initial: int | None = None,
    candidates: pd.DataFrame | None = None,
) -> None:
    """Add a value to the source parameter mid-campaign. It gets an initial design of its own.

    Args:
        initial: The size of that design, if not the default.
        candidates: The new source's rows. Needed if, and only if, the strategy has candidates.
    """
    experiment, strategy = hooks.experiment_of(client), hooks.strategy_of(client)
    settings, sources = settings_of(strategy), ledger_of(client).coder.sources
    if settings.source is None or label in sources:
        raise SettingsError(f"add_source needs a source parameter that lacks {label!r}: {sources}.")
    space = experiment.search_space.clone()
    parameter = space[settings.source]
    assert isinstance(parameter, ChoiceParameter)
    if parameter.cast(label) != label:
        raise SettingsError(f"label {label!r} is not of the same type as {sources}.")
    parameter.add_values([label])
    table = settings.candidate_table()
    if (table is None) != (candidates is None):
        raise SettingsError("Pass candidates for the new source if, and only if, the others have.")
    changes: dict[str, Any] = {"costs": [*settings.costs, [label, cost]]}
    if not settings.costs:
        changes["costs"] += map(list, ledger_of(client).usual_cost.items())
    if initial is not None:
        sizes = settings.initial
        sizes = [[source, sizes] for source in sources] if isinstance(sizes, int) else sizes or []
        changes["initial"] = [*sizes, [label, initial]]
    if table is not None and candidates is not None:
        changes["candidates"] = as_columns(pd.concat([table, candidates]))
    updated = replace(settings, **changes)
    coder = Coder(space, updated, torch.device("cpu"))
    if candidates is not None:
        coder.read(candidates[tables.filled_rows(candidates, "candidates")], "candidates")
    experiment.search_space = space
    vars(settings).update(vars(updated))
    if isinstance(client, Client) and strategy is not None:
        client.set_experiment(experiment)  # these two write to the client's database, if it has one
        client.set_generation_strategy(strategy)
