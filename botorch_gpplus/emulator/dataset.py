"""A table as an emulator has read it, and the models that it calls for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from botorch_gpplus import tables
from botorch_gpplus.limits import check_size
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.factory import model_for
from botorch_gpplus.outcomes.limits import check_bounds, refuse_other_units
from botorch_gpplus.tables import Column, Label, Name, TableError
from botorch_gpplus.tables.labels import label_order
from botorch_gpplus.tables.roles import find_columns, find_target, lacking_inputs, with_stand_ins


@dataclass(frozen=True)
class Response:
    """One response.

    Attributes:
        y: Its `n` values, with NaN in the rows that lack it.
        variance: Their known error variances, with NaN where those are to be learnt.
        bias: What the user knows of the simulator's bias.
        censored: −1 where a result is at most y, 1 where it is at least y, and 0 elsewhere.
        bounds: The stated limits of its results, by the source's code.
        pass_fail: Whether y is 1 for a pass and 0 for a fail.
    """

    name: Name
    y: Tensor
    variance: Tensor | None = None
    bias: float | None = None
    censored: Tensor | None = None
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    pass_fail: bool = False

    def rows(self, kept: Tensor) -> "Response":
        variance = None if self.variance is None else self.variance[kept]
        censored = None if self.censored is None else self.censored[kept]
        return replace(self, y=self.y[kept], variance=variance, censored=censored)


@dataclass(frozen=True)
class Dataset:
    """Inputs X, `n x d`, with the source last if there is a `target`, and their responses."""

    columns: list[Column]
    index: pd.Index
    X: Tensor
    responses: list[Response]
    target: int | None = None
    priors: dict[int, Distribution] = field(default_factory=dict)
    descriptors: dict[int, Tensor] = field(default_factory=dict)
    robust: bool = True
    learn_warp: bool | None = None

    def rows(self, kept: Tensor) -> "Dataset":
        """The rows where the mask `kept` is true."""
        responses = [response.rows(kept) for response in self.responses]
        index = self.index[kept.cpu().numpy()]
        return replace(self, index=index, X=self.X[kept], responses=responses)

    def by_response(self) -> list["Dataset"]:
        """For each response, the rows that have it."""
        return [replace(self, responses=[r]).rows(~r.y.isnan()) for r in self.responses]

    def lacks(self) -> np.ndarray:
        """A `sources x d` mask of the inputs that each source lacks."""
        X = self.X.cpu().numpy()
        found = np.zeros((len(self.columns[-1].labels or []), X.shape[-1]), dtype=bool)
        found[X[:, -1].astype(int)] = np.isnan(X)
        found[:, list(self.priors)] = False
        return found

    def model(self) -> LatentVariableGP:
        """An unfitted model of the only response."""
        (response,) = self.responses
        levels = {i: len(column.labels) for i, column in enumerate(self.columns) if column.labels}
        options: dict[str, Any] = {
            "descriptors": self.descriptors,
            "robust": self.robust,
            "learn_warp": self.learn_warp,
            "outcome_bounds": response.bounds,
            "censored": response.censored,
            "pass_fail": response.pass_fail,
        }
        if self.priors:
            options |= {"calibration_priors": self.priors, "bias": response.bias}
        source_dim = None if self.target is None else len(self.columns) - 1
        return model_for(
            self.X, response.y, response.variance, levels, source_dim, self.target, **options
        )


def read_dataset(
    given: tables.Table,
    responses: list[Name],
    source: Name | None,
    target_source: Label | None,
    *,
    categorical: Iterable[Name] | None,
    numeric: Iterable[Name] | None,
    inputs: Iterable[Name] | None,
    priors: Mapping[Name, Distribution],
    descriptors: Mapping[Name, tables.Table] | None,
    sem: Any,
    bias: Any,
    outcome_bounds: Any,
    device: torch.device,
    sheet: str | None = None,
) -> Dataset:
    """Check and read a table. The arguments are `Emulator.fit`'s."""
    errors = _by_response("sem", sem, responses)
    biases = _by_response("bias", bias, responses)
    bounds = _by_response("outcome_bounds", outcome_bounds, responses)
    if biases and not priors:
        raise ValueError(
            "bias describes a simulator that is being calibrated, so it needs calibration_priors."
        )
    error_columns = list(dict.fromkeys(v for v in errors.values() if isinstance(v, str)))
    described = {part.name: part for part in tables.read_descriptors(descriptors)}
    chosen = None if inputs is None else _names(inputs)
    named = [*(chosen or []), *responses, source, *priors, *error_columns]
    labels: dict[Any, list[Any]] = {name: [] for name in [*_names(categorical), source]}
    labels |= {name: part.labels for name, part in described.items()}
    names = [*named, *_names(numeric)]
    table = tables.read_table(given, names=names, labels=labels, results=responses, sheet=sheet)
    table = tables.data_rows(table, read=None if chosen is None else named, labels=labels)
    for name in responses:
        tables.column_of(table, name)
    if table.empty:
        raise TableError("table has no rows.")
    table = tables.rows_that_ran(table, responses)
    Y = [tables.read_outcomes(table[name]) for name in responses]
    declared = list(dict.fromkeys([*_names(categorical), *described]))
    if source in described:
        raise TableError(f"descriptors are for categorical inputs, and {source!r} is the source.")
    lacking = pd.DataFrame()
    if source is not None:
        others = {*responses, *error_columns, source, *priors}
        read = [n for n in table.columns if n not in others and (chosen is None or n in chosen)]
        lacking = lacking_inputs(table, source, read)
    as_given = table
    table = with_stand_ins(table, lacking)
    columns = find_columns(
        table, responses + error_columns, source, declared, _names(numeric), priors, chosen
    )
    levels = [described.get(column.name, column).labels or [] for column in columns]
    check_size("table", "levels", sum(map(len, levels)))
    target = find_target(table, None if source is None else columns[-1], target_source, priors)
    properties = {}
    for i, column in enumerate(columns):
        if column.name in described:
            part = described[column.name]
            part.of(column.labels or [])
            columns[i] = replace(column, labels=sorted(part.labels, key=label_order))
            properties[i] = torch.tensor(part.of(columns[i].labels or []), device=device)
    X = np.stack([column.read(table) for column in columns], -1).astype(float)
    on_target = np.ones(len(X), dtype=bool) if target is None else X[:, -1] == target
    parts = []
    for name, found in zip(responses, Y, strict=True):
        _check_rows(name, ~np.isnan(found.values), np.isnan(X).any(-1), bool(priors))
        variance = _variance(table, errors[name], on_target) if name in errors else None
        known = None if variance is None else torch.tensor(variance, device=device)
        if found.pass_fail and name in errors:
            raise TableError(f"Column {name!r} holds verdicts, so it takes no sem.")
        limits = {}
        if name in bounds:
            limits = _bounds(name, bounds[name], None if target is None else columns[-1], target)
        for code, pair in limits.items():
            own = found.values if target is None else found.values[X[:, -1] == code]
            refuse_other_units(name, own, pair)
        y = torch.tensor(found.values, device=device)
        censored = y.new_tensor(found.censored) if found.censored.any() else None
        parts.append(Response(name, y, known, biases.get(name), censored, limits, found.pass_fail))
    for i, column in enumerate(columns):
        if column.name in lacking:
            blank = lacking[column.name].to_numpy()
            remedy = "Fill them in. Only a cheap source may lack an input."
            tables.refuse(as_given[column.name], blank & on_target, "has missing values", remedy)
            X[blank, i] = np.nan
    positions = {[c.name for c in columns].index(name): prior for name, prior in priors.items()}
    inputs_X = torch.tensor(X, device=device)
    return Dataset(columns, table.index.copy(), inputs_X, parts, target, positions, properties)


def _names(given: Iterable[Name] | None) -> list[Name]:
    return [] if given is None else [given] if isinstance(given, str | int) else list(given)


def _by_response(argument: str, given: Any, responses: list[Name]) -> dict[Name, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(responses) > 1:
            raise ValueError(f"With several responses, {argument} must be a dict by response.")
        return {responses[0]: tables.plain(given)}
    for name in given.keys() - set(responses):
        hint = tables.suggestion(name, responses)
        raise ValueError(f"{argument} names {name!r}, which is not a response. {hint}")
    return {name: tables.plain(value) for name, value in given.items()}


def _bounds(
    name: Name, given: Any, source: Column | None, target: int | None
) -> dict[int, tuple[float, float]]:
    """The target's pair of bounds, or a dict of pairs by source label, as pairs by source code."""
    if not isinstance(given, Mapping):
        return {target or 0: check_bounds(name, given)}
    if source is None:
        raise ValueError(f"outcome_bounds of {name!r} is a dict by source, but there is no source.")
    labels = source.labels or []
    bounds = {}
    for label, pair in given.items():
        if len(codes := tables.Matcher(labels)(label)) != 1:
            hint = tables.suggestion(label, labels)
            raise ValueError(f"outcome_bounds names {label!r}, which is not a source. {hint}")
        bounds[codes[0]] = check_bounds(name, pair)
    return bounds


def _check_rows(name: Name, present: np.ndarray, measured: np.ndarray, calibrating: bool) -> None:
    if not present.any():
        raise TableError(f"Column {name!r} has no values. Leave it out of the responses.")
    if calibrating and len(set(measured[present])) < 2:
        lacking = "simulator's" if measured[present].all() else "measured"
        raise TableError(
            f"Column {name!r} has no value in any {lacking} row, so it can't calibrate the "
            "simulator. Add such values, or leave it out of the responses."
        )


def _variance(table: pd.DataFrame, sem: Any, on_target: np.ndarray) -> np.ndarray:
    if isinstance(sem, str):
        errors = tables.read_results(tables.column_of(table, sem))
        tables.refuse(table[sem], errors < 0, "has negative standard errors", "Correct them.")
        return errors**2
    if not isinstance(sem, Real) or not 0 <= float(sem) < np.inf:
        raise ValueError(f"sem must be a column's name, or zero or a positive number, got {sem!r}.")
    return np.where(on_target, float(sem) ** 2, np.nan)
