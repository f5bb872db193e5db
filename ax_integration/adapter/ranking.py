"""Showing only the target's readings to the functions with which Ax ranks trials.

Its cards Best Trial, Utility Progression and Baseline Improvement, and its traces, ask the strategy
nothing. They only look up the experiment's data, so the call stack tells them from other readers.
"""

import inspect
import traceback
from collections.abc import Iterable

from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.service.utils.best_point import get_best_raw_objective_point_with_trial_index, get_trace
from ax.service.utils.report_utils import maybe_extract_baseline_comparison_values

from ax_integration import hooks
from ax_integration.settings import GPPlusSettings

# The experiment's property that holds the name of the source parameter, and the target's value.
TARGET = "gpplus_target"
_RANKINGS = (get_best_raw_objective_point_with_trial_index.__code__, get_trace.__code__)
_COMPARISON = maybe_extract_baseline_comparison_values.__code__


class MultiSourceExperiment(Experiment):
    """Ax's rankings see its target's readings, and every other reader sees them all."""

    def lookup_data(self, trial_indices: Iterable[int] | None = None) -> Data:
        data = super().lookup_data(trial_indices)
        if TARGET not in hooks.properties(self):
            return data
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            if frame.f_code is _COMPARISON:
                # Ax's baseline is the first trial by default. A cheap one compares with nothing.
                is_comparable = frame.f_locals["baseline_arm_name"] in (None, *self._target_arms())
                return self._of_target(data) if is_comparable else Data()
            if frame.f_code in _RANKINGS:
                return self._of_target(data)
        return data

    def _target_arms(self) -> list[str]:
        source, target = hooks.properties(self)[TARGET]
        backfill = self.search_space.backfill_values().get(source)
        arms = self.arms_by_name.items()
        return [name for name, arm in arms if arm.parameters.get(source, backfill) == target]

    def _of_target(self, data: Data) -> Data:
        rows = data.full_df
        return Data(df=rows[rows["arm_name"].isin(self._target_arms())])


def rank_by_target(experiment: Experiment, settings: GPPlusSettings) -> None:
    if settings.source is None:
        hooks.properties(experiment).pop(TARGET, None)
        return
    hooks.properties(experiment)[TARGET] = [settings.source, settings.target_source]
    if type(experiment) is Experiment:
        hooks.set_class(experiment, MultiSourceExperiment)
