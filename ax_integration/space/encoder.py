"""Between Ax's parameters and the model's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError
from torch import Tensor

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.axis import DIGITS, Axis, choices_of
from ax_integration.space.branches import Branches
from ax_integration.space.fidelity import Fidelity
from ax_integration.space.rules import Readings
from botorch_gpplus import tables
from botorch_gpplus.space.forbidden import Forbidden
from botorch_gpplus.space.grammar import RuleError
from botorch_gpplus.space.search_space import Constraint, Space

Parameters = dict[str, Any]
# With history but no source parameter, a column of this name tells the trials from the tables.
ORIGIN = "(source)"
OWN_TRIALS = "this campaign"
# The level that a dependent choice has in the model while it is inactive.
INACTIVE = "(inactive)"


class Encoder:
    """Encodes today's search space, `past` trials and `history`, after checking the settings.

    What may be suggested, or called best, is `space` and `allows`. What the model can learn from
    is wider: any point that `encode` gives finite values for.

    Attributes:
        sources: Today's sources, in the order of their codes; one None without a source parameter.
            For a fidelity, the values that have an initial design.
        all_sources: Those, and then the retired ones and history's.
        levels: The number of codes of each categorical column, retired labels included.
        source_dim: The column of the sources' codes, which history has too.
        fidelity_dim: The source parameter's column instead, if that is a range.
        chosen_dim: Whichever of the two is the source parameter's.
    """

    def __init__(
        self,
        search_space: SearchSpace,
        settings: GPPlusSettings,
        device: torch.device,
        past: Sequence[Mapping[str, Any]] = (),
        history: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        self.search_space = search_space
        self.settings = settings
        self.device = device
        self.branches = Branches(search_space, settings.source)
        self.axes: list[Axis] = []
        self.fidelity: Fidelity | None = None
        parameters = dict(search_space.parameters)
        source = settings.source
        if isinstance(ranged := parameters.get(source or ""), RangeParameter):
            self.fidelity = Fidelity(ranged, settings, under_way=bool(past))
            source = None
            self.sources = self.fidelity.starts
        else:
            self.sources = _source_labels(search_space, settings, under_way=bool(past))
        self.implied = {ORIGIN: OWN_TRIALS} if history and source is None else {}
        if self.implied:
            source = ORIGIN
            parameters[source] = FixedParameter(source, ParameterType.STRING, OWN_TRIALS)
        described = {name for name, *_ in settings.descriptors or []}
        for name, parameter in parameters.items():
            is_source = name in (source, settings.source)
            seen = [point.get(name) for point in (*past, *history)]
            if not is_source and (parameter.is_fidelity or getattr(parameter, "is_task", False)):
                raise UnsupportedError(
                    f"The fidelity or task parameter {name!r} must be the source. "
                    f"Pass source={name!r} to gpplus_strategy."
                )
            is_coded = is_source or name in described
            if isinstance(parameter, RangeParameter | ChoiceParameter):
                self.axes.append(Axis(parameter, is_coded, seen))
            elif isinstance(parameter, FixedParameter):
                if is_source or parameter.is_hierarchical or set(seen) - {parameter.value, None}:
                    self.axes.append(Axis(parameter, is_coded, seen))
            elif not isinstance(parameter, DerivedParameter):
                raise UnsupportedError(
                    f"Parameter {name!r} is a {type(parameter).__name__}, which is not supported. "
                    "Use a range, choice, fixed or derived parameter."
                )
        self.names = [axis.name for axis in self.axes]
        self.source_dim = self.names.index(source) if source else None
        self.chosen_dim = self.names.index(settings.source) if settings.source else None
        self.fidelity_dim = None if self.fidelity is None else self.chosen_dim
        self.target = self.sources.index(settings.target_source)
        self.labels = {i: a.labels or [] for i, a in enumerate(self.axes) if a.unordered}
        self.dependents = self.branches.transform(self.axes)
        for column, axis in enumerate(self.axes):
            axis.is_rounded = bool(settings.forbid)
            if axis.unordered and axis.name in self.branches.conditions:
                self.labels[column] = [*self.labels[column], INACTIVE]
        self.levels = {column: len(labels) for column, labels in self.labels.items()}
        known = [] if self.source_dim is None else self.labels[self.source_dim]
        coded = self.sources if self.fidelity is None else [None]
        self.all_sources = [*coded, *known[len(coded) :]]
        self.disabled = {
            name: parameter.default_value
            for name, parameter in search_space.parameters.items()
            if parameter.is_disabled and name in self.names and name != settings.source
        }

    @property
    def design_dims(self) -> list[int]:
        """The columns that the search may vary, but for the source."""
        return [
            i
            for i, axis in enumerate(self.axes)
            if not isinstance(axis.parameter, FixedParameter)
            and axis.name not in self.disabled
            and i not in (self.source_dim, self.fidelity_dim)
        ]

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.double, device=self.device)

    def encode(self, points: Sequence[Mapping[str, Any]]) -> Tensor:
        points = [self.implied | dict(point) for point in points] if self.implied else points
        columns = [axis.encode([point.get(axis.name) for point in points]) for axis in self.axes]
        return self._blanked(self.tensor(np.stack(columns, -1)))

    def _blanked(self, X: Tensor) -> Tensor:
        return X if self.dependents is None else self.dependents.transform(X)

    def at_target(self, X: Tensor) -> Tensor:
        """The same designs on the target source."""
        X = X.clone()
        if self.source_dim is not None:
            X[:, self.source_dim] = self.target
        if self.fidelity is not None:
            X[:, self.fidelity_dim] = self.fidelity.coordinate
        return X

    def on_target(self, X: Tensor) -> Tensor:
        return self.at_target(X).isclose(X, 0, 10.0 ** (1 - DIGITS), equal_nan=True).all(-1)

    def at(self, source: Any) -> dict[int, float]:
        """The coordinate of one of today's sources, by its column; none without any."""
        return self.columns({self.settings.source or "": source})

    def start_of(self, source: Any) -> Any:
        """The one of `sources` that a trial's source counts as."""
        return source if self.fidelity is None else self.fidelity.start_of(source)

    def descriptors(self) -> dict[int, Tensor]:
        """A row for each code of a described column. Only today's labels must have their own."""
        found = {}
        for name, labels, rows in self.settings.descriptors or []:
            parameter = self.search_space.parameters.get(name)
            if name == self.settings.source or not isinstance(
                parameter, ChoiceParameter | FixedParameter
            ):
                choices = [a.name for a in self.axes if a.labels and a.name != self.settings.source]
                raise SettingsError(
                    f"descriptors names {name!r}, which is not a choice parameter of the design. "
                    + tables.suggestion(name, choices)
                )
            if name in self.names:
                column = self.names.index(name)
                known = self.labels[column]
                todays = self.axes[column].values or []
                table = tables.Descriptors(name, labels, np.array(rows, dtype=float))
                found[column] = self.tensor(table.of(known, optional=known[len(todays) :]))
        return found

    def columns(self, values: Mapping[str, Any]) -> dict[int, float]:
        """The coordinates of some parameters' values."""
        axes = ((i, axis) for i, axis in enumerate(self.axes) if axis.name in values)
        return {i: float(axis.encode([values[axis.name]])[0]) for i, axis in axes}

    def natural(self, X: Tensor) -> Tensor:
        """A column for each tunable parameter: a number as it is, a label as its position."""
        axes = ((i, axis) for i, axis in enumerate(self.axes) if axis.name not in self.implied)
        columns = [
            axis.natural(X[..., i])
            for i, axis in axes
            if i == self.source_dim or not isinstance(axis.parameter, FixedParameter)
        ]
        return torch.stack(columns, -1)

    def decode(self, row: Tensor) -> Parameters:
        point = {a.name: a.decode(x) for a, x in zip(self.axes, row.cpu(), strict=True)}
        if self.fidelity is not None and self.on_target(row.unsqueeze(0)):
            point[self.fidelity.axis.name] = self.fidelity.target
        return self.completed(point)

    def completed(self, given: Mapping[str, Any]) -> Parameters:
        """Add the fixed parameters that are missing and the derived ones, in the space's order.

        Inactive parameters are left out.
        """
        parameters = self.search_space.parameters
        point = {name: p.value for name, p in parameters.items() if isinstance(p, FixedParameter)}
        point |= given
        active = [name for name in parameters if self.branches.is_active(name, point)]
        for name in active:
            if isinstance(parameter := parameters[name], DerivedParameter):
                point[name] = parameter.compute(point)
        return {name: point[name] for name in active}

    def bounds(self) -> Tensor:
        upper = [len(axis.grid) - 1 if axis.unordered else 1 for axis in self.axes]
        return self.tensor([[0] * len(upper), upper])

    def space(self) -> Space:
        """All that may be suggested today."""
        choices = {
            i: self.tensor(a.grid).sort().values for i, a in enumerate(self.axes) if a.values
        }
        constraints = self.search_space.parameter_constraints
        space = Space(self.bounds(), choices, list(self.levels))
        space = replace(space, forbidden=self.forbidden(), dependents=self.dependents)
        return space.fixed(self.columns(self.disabled)).constrained(
            [self._constraint(c) for c in constraints if not c.is_equality],
            [self._constraint(c) for c in constraints if c.is_equality],
        )

    def forbidden(self, points: Sequence[Parameters] | None = None) -> Forbidden | None:
        """The rules, over any rows or over those of `points`."""
        settings = self.settings
        if not settings.forbid:
            return None
        variables = Readings(self.search_space, self.axes, self.branches, points).variables()
        try:
            rules = Forbidden(settings.forbid, variables, strict=not settings.forbid_checked)
        except RuleError as error:
            raise SettingsError(str(error)) from None
        settings.forbid_checked = True
        return rules

    def allows(self, X: Tensor) -> Tensor:
        """Whether each row lies in today's search space, and breaks no rule."""
        return self.space().contains(X) & X.isfinite().all(-1)

    def _constraint(self, constraint: Any) -> Constraint:
        """Ax's Σ w x ≤ b, as BoTorch's Σ c u ≥ rhs on the unit scale."""
        indices = []
        coefficients = []
        rhs = -float(constraint.bound)
        for name, weight in constraint.constraint_dict.items():
            axis = self.axes[self.names.index(name)] if name in self.names else None
            if axis is None or axis.labels or axis.log or axis.logit:
                raise UnsupportedError(
                    f"{constraint} needs {name!r} to be a tunable number on a linear scale. "
                    "Write it as a rule in forbid instead."
                )
            indices.append(self.names.index(name))
            coefficients.append(-float(weight) * (axis.limits[1] - axis.limits[0]))
            rhs += float(weight) * axis.limits[0]
        return torch.tensor(indices, device=self.device), self.tensor(coefficients), rhs


def _source_labels(
    search_space: SearchSpace, settings: GPPlusSettings, under_way: bool
) -> list[Any]:
    """Once a campaign is under way, a setting for an unknown source is for a retired one."""
    if settings.source is None:
        return [None]
    parameter = search_space.parameters.get(settings.source)
    if parameter is None:
        hint = tables.suggestion(settings.source, search_space.parameters)
        raise SettingsError(f"source {settings.source!r} is not a parameter. {hint}")
    if not isinstance(parameter, ChoiceParameter | FixedParameter):
        raise SettingsError(f"source {settings.source!r} must be a choice or a range parameter.")
    labels = choices_of(parameter)
    known = [*labels, *settings.cost_of] if under_way else labels
    initial = settings.initial if isinstance(settings.initial, list) else []
    for argument, given, valid in (
        ("target_source", [settings.target_source], labels),
        ("costs", settings.cost_of, known),
        ("initial", dict(initial), known if settings.costs or not under_way else dict(initial)),
    ):
        for label in given:
            if label not in valid:
                raise SettingsError(
                    f"{argument} names {label!r}, which is not a value of {settings.source!r}. "
                    + tables.suggestion(label, labels)
                )
    missing = [label for label in labels if label not in settings.cost_of]
    if missing and settings.costs:
        raise SettingsError(f"costs has no entry for the sources {missing}.")
    return labels
