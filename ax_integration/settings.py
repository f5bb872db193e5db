"""What `gpplus_strategy` was given, checked and in a form that Ax can store."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.exceptions.core import UserInputError
from botorch.models.model import Model
from torch import Tensor

from botorch_gpplus import tables
from botorch_gpplus.limits import check_size
from botorch_gpplus.outcomes.limits import check_bounds
from botorch_gpplus.policy import POLICIES, StartThenRule
from botorch_gpplus.space.forbidden import rule_list
from botorch_gpplus.space.grammar import RuleError
from botorch_gpplus.tables import Label

FORMAT_VERSION = 4
CostModel = Model | Callable[[Tensor], Tensor]


class SettingsError(UserInputError, ValueError):
    """An argument is wrong, or does not fit the experiment."""


@dataclass
class GPPlusSettings:
    """Labels are kept in pairs, not as keys, because JSON would turn numbers into text.

    `forbid_checked` says that the rules' labels were once all found in the search space, so that
    one which is missing later was retired, not misspelt. `quotes` are the costs that `cost_model`
    has given to trials and sources, which outlast a model that can't be saved.
    """

    source: str | None = None
    target_source: Label | None = None
    costs: list[list[Any]] = field(default_factory=list)
    initial: list[list[Any]] | int | None = None
    candidates: dict[str, list[Any]] | None = None
    seed: int | None = None
    budget: float | None = None
    patience: int | None = None
    acquisition: str = "ei"
    cost_metric: str | None = None
    cost_model: CostModel | None = None
    cost_model_lost: bool = False
    quotes: list[list[Any]] = field(default_factory=list)
    device: str | None = None
    history: list[list[Any]] | None = None
    descriptors: list[list[Any]] | None = None
    forbid: list[str] = field(default_factory=list)
    forbid_checked: bool = False
    robust: bool = True
    learn_warp: bool | None = None
    outcome_bounds: list[list[Any]] | None = None
    tolerances: list[list[Any]] | None = None
    reliability: float | None = None
    version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        if self.acquisition == "safe":
            raise SettingsError("acquisition='safe' is called 'ei'. It is also the default.")
        if self.acquisition not in POLICIES:
            raise SettingsError(f"acquisition is {self.acquisition!r}; choose from {[*POLICIES]}.")
        for label, cost in self.costs:
            check_positive(f"costs[{label!r}]", cost)
        if self.budget is not None:
            check_positive("budget", self.budget)
        if self.patience is not None:
            check_count("patience", self.patience, least=1)
            if not self.policy.rule.seeks_optimum:
                raise SettingsError(
                    f"acquisition={self.acquisition!r} does not search for a best value, so it "
                    "takes no patience. Stop the campaign with a budget instead."
                )
        if self.seed is not None:
            check_count("seed", self.seed)
        if isinstance(self.initial, list):
            for label, count in self.initial:
                check_count(f"initial[{label!r}]", count)
        elif self.initial is not None:
            check_count("initial", self.initial)
        if self.cost_model is not None and (self.cost_metric or not callable(self.cost_model)):
            raise SettingsError(
                "cost_model must be a BoTorch cost model. Don't combine it with cost_metric."
            )
        try:
            self.forbid = rule_list(self.forbid)
        except RuleError as error:
            raise SettingsError(str(error)) from None
        if not isinstance(self.robust, bool) or not isinstance(self.learn_warp, bool | None):
            raise SettingsError(
                "robust and learn_warp must be True or False, got "
                f"{self.robust!r} and {self.learn_warp!r}."
            )
        self._check_sources()
        if self.outcome_bounds is not None:
            self.outcome_bounds = [
                [name, _checked_bounds(name, given)] for name, given in self.outcome_bounds
            ]

    def _check_sources(self) -> None:
        if self.source is None:
            if self.target_source is not None or self.costs or isinstance(self.initial, list):
                raise SettingsError(
                    "target_source, costs and a dict for initial all need source. Pass source, the "
                    "name of the parameter that says where each trial is evaluated."
                )
            return
        if self.target_source is None:
            raise SettingsError(
                f"target_source must name the value of {self.source!r} whose results count as "
                "the truth."
            )
        if not (self.costs or self.has_cost_function):
            raise SettingsError(
                "costs must give each source's cost, such as {'lab': 40, 'simulator': 1}."
            )
        if self.costs and self.target_source not in self.cost_of:
            raise SettingsError(
                f"target_source {self.target_source!r} has no entry in costs. "
                + tables.suggestion(self.target_source, self.cost_of)
            )

    @property
    def has_cost_function(self) -> bool:
        return bool(self.cost_metric) or self.cost_model is not None or self.cost_model_lost

    @property
    def cost_of(self) -> dict[Any, float]:
        return {label: float(cost) for label, cost in self.costs}

    @property
    def bounds_of(self) -> dict[str, dict[Any, tuple[float, float]]]:
        """The stated bounds by metric and then by source, with infinity at an open end."""
        bounds = {}
        for name, given in self.outcome_bounds or []:
            pairs: Any = given if _is_by_source(given) else [[self.target_source, given]]
            bounds[name] = {label: check_bounds(name, pair) for label, pair in pairs}
        return bounds

    @property
    def policy(self) -> StartThenRule:
        return POLICIES[self.acquisition]

    def kept_seed(self) -> int:
        """Without a `seed` one is drawn, and kept so that the initial design stays one sequence."""
        if self.seed is None:
            self.seed = int(torch.randint(2**31, (), device="cpu"))
        return self.seed

    def candidate_table(self) -> pd.DataFrame | None:
        return None if self.candidates is None else as_table(self.candidates)


def _is_by_source(given: Any) -> bool:
    return isinstance(given, list) and all(
        isinstance(part, list) and len(part) == 2 for part in given
    )


def _checked_bounds(name: str, given: Any) -> list[Any]:
    if _is_by_source(given):
        return [[label, _checked_pair(name, pair)] for label, pair in given]
    return _checked_pair(name, given)


def _checked_pair(name: str, given: Any) -> list[float | None]:
    """With None at an open end, since Ax's JSON takes no infinity."""
    try:
        return [end if math.isfinite(end) else None for end in check_bounds(name, given)]
    except (TypeError, ValueError) as error:
        raise SettingsError(str(error)) from None


def check_positive(name: str, value: Any) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise SettingsError(f"{name} must be a positive, finite number, got {value!r}.")


def check_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SettingsError(f"{name} must be an integer of at least {least}, got {value!r}.")


def as_pairs(name: str, mapping: Mapping[Any, Any]) -> list[list[Any]]:
    if not isinstance(mapping, Mapping):
        raise SettingsError(f"{name} must be a dict with the sources as keys, got {mapping!r}.")
    return [[tables.plain(key), tables.plain(value)] for key, value in mapping.items()]


def as_entries(argument: str, given: Mapping[Any, Any] | None) -> list[list[Any]] | None:
    """A dict as pairs of Python values, which JSON gives back as they were. So are dicts in it."""

    def storable(value: Any) -> Any:
        if isinstance(value, Mapping):
            return [[storable(key), storable(part)] for key, part in value.items()]
        return [*map(storable, value)] if isinstance(value, tuple | list) else tables.plain(value)

    if not isinstance(given, Mapping | None):
        raise SettingsError(f"{argument} must be a dict with names as its keys, got {given!r}.")
    return storable(given)


def as_named_tables(
    argument: str, given: Mapping[str, tables.Table], source: str | None
) -> list[list[Any]]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise SettingsError(
            f"{argument} must be a dict from names to tables, such as {{'last year': table}}."
        )
    return [
        [name, as_columns(table, f"{argument}[{name!r}]", source)] for name, table in given.items()
    ]


def as_descriptors(given: Mapping[str, tables.Table]) -> list[list[Any]]:
    """For each parameter: its name, its labels, and their rows, with None for an unknown entry."""
    return [
        [part.name, part.labels, np.where(np.isnan(part.values), None, part.values).tolist()]  # type: ignore[call-overload]
        for part in tables.read_descriptors(given)
    ]


def as_table(stored: dict[str, list[Any]]) -> pd.DataFrame:
    columns = dict(zip(stored["names"], stored["columns"], strict=True))
    return pd.DataFrame(columns, index=stored["index"], dtype=object)


def as_columns(given: tables.Table, argument: str, source: str | None) -> dict[str, list[Any]]:
    """Python values, since Ax's own encoding of a DataFrame rounds to ten digits."""
    table = tables.data_rows(tables.read_table(given, argument, [source]), argument)
    if table.empty:
        raise SettingsError(f"{argument} has no rows.")
    check_size(argument, "candidates" if argument == "candidates" else "rows", len(table))

    def storable(value: Any) -> Any:
        value = tables.plain(value)
        return value if isinstance(value, Label) else str(value)

    columns = [
        [
            None if blank else storable(v)
            for v, blank in zip(values, tables.is_blank(values), strict=True)
        ]
        for _, values in table.items()
    ]
    index = [storable(label) for label in table.index]
    return {"names": [storable(name) for name in table.columns], "index": index, "columns": columns}
