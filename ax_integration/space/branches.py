"""Ax's dependent parameters: which of them a point has."""

from collections.abc import Mapping, Sequence
from typing import Any

from ax.core.parameter import DerivedParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError

from ax_integration.settings import SettingsError
from ax_integration.space.axis import Axis
from botorch_gpplus.modules.dependents import Dependents, is_active


class Branches:
    """The tree of a search space, which is bare if no parameter depends on another.

    Attributes:
        conditions: For each dependent parameter, its parent and the value that makes it active.
    """

    def __init__(self, search_space: SearchSpace, source: str | None) -> None:
        parameters = search_space.parameters
        self.conditions = {
            child: (name, value)
            for name, parameter in parameters.items()
            if parameter.is_hierarchical
            for value, children in parameter.dependents.items()
            for child in children
        }
        if source in self.conditions:
            raise UnsupportedError(f"The source, {source!r}, can't depend on another parameter.")
        for constraint in search_space.parameter_constraints:
            if names := sorted(self.conditions.keys() & constraint.constraint_dict.keys()):
                raise UnsupportedError(
                    f"Ax can't check {constraint} where {names} are inactive. Remove that "
                    "constraint, and write it as a rule in forbid."
                )
        for name, parameter in parameters.items():
            if isinstance(parameter, DerivedParameter):
                for used in parameter.parameter_names_to_weights:
                    if not self.needs(used).items() <= self.needs(name).items():
                        raise UnsupportedError(
                            f"{name!r} is derived from {used!r}, so it must be on the same branch."
                        )

    def needs(self, name: str) -> dict[str, Any]:
        """The values that other parameters must have for `name` to be active."""
        if name not in self.conditions:
            return {}
        parent, value = self.conditions[name]
        return self.needs(parent) | {parent: value}

    def is_active(self, name: str, point: Mapping[str, Any]) -> bool:
        return is_active(name, self.conditions, lambda parent, value: point.get(parent) == value)

    def pruned(self, point: dict[str, Any]) -> dict[str, Any]:
        """`point` without its inactive parameters."""
        if not self.conditions:
            return point
        return {name: value for name, value in point.items() if self.is_active(name, point)}

    def with_parents(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """To fix a dependent parameter is to ask for its branch."""
        whole = dict(fixed)
        for name in fixed:
            for parent, value in self.needs(name).items():
                if whole.setdefault(parent, value) != value:
                    raise SettingsError(
                        f"fixed_parameters has {name!r}, which needs {parent!r} to be {value!r}, "
                        f"not {whole[parent]!r}."
                    )
        return whole

    def transform(self, axes: Sequence[Axis]) -> Dependents | None:
        """The same tree over the model's columns."""
        columns = {axis.name: i for i, axis in enumerate(axes)}
        tree: dict[int, dict[float, list[int]]] = {}
        placeholders = {}
        for child, (parent, value) in self.conditions.items():
            if child in columns:
                coordinate = float(axes[columns[parent]].encode([value])[0])
                tree.setdefault(columns[parent], {}).setdefault(coordinate, []).append(
                    columns[child]
                )
                placeholders[columns[child]] = axes[columns[child]].placeholder
        return Dependents(tree, placeholders) if tree else None
