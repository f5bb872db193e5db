"""Between Ax's parameters and the model's columns."""

from collections.abc import Mapping, Sequence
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
from ax_integration.space.axis import Axis, choices_of
from botorch_gpplus import tables
from botorch_gpplus.acquisition.space import Constraint, Space

Parameters = dict[str, Any]
# With history but no source parameter, a column of this name tells the trials from the tables.
ORIGIN, OWN_TRIALS = "(source)", "this campaign"


class Coder:
    """Encodes today's search space, `past` trials and `history`, after checking the settings.

    What may be suggested, or called best, is `space` and `allows`. What the model can learn from
    is wider: any point that `encode` gives finite values for.

    Attributes:
        sources: Today's sources, in the order of their codes; one None without a source parameter.
        all_sources: Those, and then the retired ones and history's.
        levels: The number of codes of each categorical column, retired labels included.
    """

    def __init__(
        self,
        search_space: SearchSpace,
        settings: GPPlusSettings,
        device: torch.device,
        past: Sequence[Mapping[str, Any]] = (),
        history: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        if search_space.is_hierarchical:
            raise UnsupportedError("gpplus_strategy does not support dependent parameters.")
        self.search_space, self.device = search_space, device
        self.sources = _source_labels(search_space, settings, under_way=bool(past))
        self.axes: list[Axis] = []
        parameters, source = dict(search_space.parameters), settings.source
        self.implied = {ORIGIN: OWN_TRIALS} if history and source is None else {}
        if self.implied:
            source = ORIGIN
            parameters[source] = FixedParameter(source, ParameterType.STRING, OWN_TRIALS)
        for name, parameter in parameters.items():
            is_source, seen = name == source, [point.get(name) for point in (*past, *history)]
            if not is_source and (parameter.is_fidelity or getattr(parameter, "is_task", False)):
                raise UnsupportedError(f"Fidelity or task parameter {name!r} must be the source.")
            if isinstance(parameter, RangeParameter | ChoiceParameter):
                self.axes.append(Axis(parameter, is_source, seen))
            elif isinstance(parameter, FixedParameter):
                if is_source or set(seen) - {parameter.value, None}:
                    self.axes.append(Axis(parameter, is_source, seen))
            elif not isinstance(parameter, DerivedParameter):
                raise UnsupportedError(f"Parameter {name!r} is a {type(parameter).__name__}.")
        self.names = [axis.name for axis in self.axes]
        self.source_dim = self.names.index(source) if source else None
        self.target = self.sources.index(settings.target_source)
        self.labels = {i: a.labels or [] for i, a in enumerate(self.axes) if a.unordered}
        self.levels = {column: len(labels) for column, labels in self.labels.items()}
        known = [] if self.source_dim is None else self.labels[self.source_dim]
        self.all_sources = [*self.sources, *known[len(self.sources) :]]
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
            and i != self.source_dim
        ]

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.double, device=self.device)

    def encode(self, points: Sequence[Mapping[str, Any]]) -> Tensor:
        points = [self.implied | dict(point) for point in points] if self.implied else points
        columns = [axis.encode([point.get(axis.name) for point in points]) for axis in self.axes]
        return self.tensor(np.stack(columns, -1))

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
        return self.completed(
            {a.name: a.decode(x) for a, x in zip(self.axes, row.cpu(), strict=True)}
        )

    def completed(self, given: Mapping[str, Any]) -> Parameters:
        """Add the fixed parameters that are missing and the derived ones, in the space's order."""
        parameters = self.search_space.parameters
        point = {name: p.value for name, p in parameters.items() if isinstance(p, FixedParameter)}
        point |= given
        for name, parameter in parameters.items():
            if isinstance(parameter, DerivedParameter):
                point[name] = parameter.compute(point)
        return {name: point[name] for name in parameters}

    def space(self) -> Space:
        """All that may be suggested today."""
        upper = [len(axis.grid) - 1 if axis.unordered else 1 for axis in self.axes]
        choices = {
            i: self.tensor(a.grid).sort().values for i, a in enumerate(self.axes) if a.values
        }
        constraints = self.search_space.parameter_constraints
        space = Space(self.tensor([[0] * len(upper), upper]), choices, list(self.levels))
        return space.fixed(self.columns(self.disabled)).constrained(
            [self._constraint(c) for c in constraints if not c.is_equality],
            [self._constraint(c) for c in constraints if c.is_equality],
        )

    def allows(self, X: Tensor) -> Tensor:
        """Whether each row lies in today's search space."""
        return self.space().contains(X) & X.isfinite().all(-1)

    def _constraint(self, constraint: Any) -> Constraint:
        """Ax's Σ w x ≤ b, as BoTorch's Σ c u ≥ rhs on the unit scale."""
        indices, coefficients, rhs = [], [], -float(constraint.bound)
        for name, weight in constraint.constraint_dict.items():
            axis = self.axes[self.names.index(name)] if name in self.names else None
            if axis is None or axis.labels or axis.log or axis.logit:
                raise UnsupportedError(f"{constraint} needs {name!r} tunable, on a linear scale.")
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
        raise SettingsError(f"source {settings.source!r} must be a choice of two or more values.")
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
