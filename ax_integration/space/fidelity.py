"""A range parameter as the source."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ax.core.parameter import RangeParameter

from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.axis import Axis

# Where the designs are a finite set, the fidelity is chosen from this many values.
NUM_RUNGS = 8
# The grid on which the costs are inverted to find those values, to a thousandth of the range.
GRID_SIZE = 1025
# Until costs are known, the target is guessed to cost this many times the far end.
GUESSED_RATIO = 4


class Fidelity:
    """The few values of a fidelity that stand for its whole range.

    Attributes:
        target: The target's value.
        coordinate: The same, on the model's scale.
        starts: The target's value, and then the cheap ones that get an initial design.
    """

    def __init__(
        self, parameter: RangeParameter, settings: GPPlusSettings, under_way: bool
    ) -> None:
        self.axis = Axis(parameter, is_coded=False)
        self.settings = settings
        self._check(under_way)
        self.target = parameter.cast(settings.target_source)
        self.coordinate = float(self.axis.encode([self.target])[0])
        given = [v for v, _ in settings.initial] if isinstance(settings.initial, list) else []
        lower, upper = self.axis.limits
        cheap = [parameter.cast(v) for v in given if v != self.target and lower <= v <= upper]
        self.starts = list(dict.fromkeys([self.target, *(cheap or self.ladder()[:1])]))

    def _check(self, under_way: bool) -> None:
        """Under way, the bounds may have been moved away from what the settings say."""
        settings = self.settings
        name = self.axis.name
        (lower, upper) = self.axis.limits
        initial = dict(settings.initial) if isinstance(settings.initial, list) else {}
        for value in [settings.target_source, *settings.cost_of, *initial]:
            if not isinstance(value, numbers.Real):
                raise SettingsError(
                    f"The source {name!r} is a range, but {value!r} is not a number. Use numbers "
                    "in target_source, and as the keys of costs and initial."
                )
        target: Any = settings.target_source
        if not lower <= target <= upper or not (under_way or target in (lower, upper)):
            raise SettingsError(
                f"target_source must be an end of {name!r}, {lower} or {upper}, got {target!r}."
            )
        if under_way:
            return
        if settings.costs and not min(settings.cost_of) <= lower < upper <= max(settings.cost_of):
            raise SettingsError(
                f"costs needs an entry for each end of {name!r}: {lower} and {upper}."
            )
        if outside := [value for value in initial if not lower <= value <= upper]:
            raise SettingsError(
                f"initial names {outside}, which lie outside the bounds of {name!r}."
            )

    def ladder(self) -> list[Any]:
        """A few values from the far end to the target, with costs in equal ratios."""
        places = np.linspace(float(self.coordinate < 0.5), self.coordinate, GRID_SIZE)
        costs = np.linspace(1, GUESSED_RATIO, GRID_SIZE)
        if self.settings.costs:
            knots = np.transpose(sorted(self.settings.cost_of.items()))
            given = np.interp(self.axis.natural(torch.tensor(places)).numpy(), *knots)
            costs = np.maximum.accumulate(given) if given[-1] > given[0] else costs
        rungs = np.interp(np.geomspace(costs[0], costs[-1], NUM_RUNGS), costs, places)
        cheap = [self.axis.decode(torch.tensor(place)) for place in [places[0], *rungs[1:-1]]]
        return list(dict.fromkeys([*cheap, self.target]))

    def start_of(self, value: Any) -> Any:
        """The one of `starts` whose initial design a trial at `value` counts towards."""
        cheap: Sequence[Any] = self.starts[1:]
        if value == self.target or not isinstance(value, numbers.Real) or not cheap:
            return value
        return min(cheap, key=lambda start: abs(start - value))
