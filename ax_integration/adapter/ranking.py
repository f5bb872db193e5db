"""Keeping Ax from comparing a cheap reading with the target's, or missing a set point.

Ax's cards, traces and stopping rules that compare trials ask the strategy nothing. They read the
experiment through the same methods as its storage and its tables, which must see every reading. So
only the call stack tells them apart. The tables at the end list each one, with what it is shown.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from types import CodeType, FrameType
from typing import Any

from ax.analysis.plotly.scatter import ScatterPlot
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.trial_status import TrialStatus
from ax.early_stopping.strategies import PercentileEarlyStoppingStrategy
from ax.exceptions.core import UnsupportedError
from ax.global_stopping.strategies import (
    BaseGlobalStoppingStrategy,
    ImprovementGlobalStoppingStrategy,
)
from ax.service.utils.best_point import get_best_raw_objective_point_with_trial_index, get_trace
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.service.utils.report_utils import maybe_extract_baseline_comparison_values

from ax_integration import hooks
from ax_integration.data.set_points import SetPoint, set_points
from ax_integration.settings import GPPlusSettings

# The experiment's property that holds the name of the source parameter, and the target's value.
TARGET = "gpplus_target"
NO_SET_POINT = (
    "Ax's traces and fronts know no set point. Use pareto_front(client), cost_trace(client) or "
    "CampaignOverview()."
)
# From the experiment, all its readings and the caller's variables, to the readings to show.
Shown = Callable[[Experiment, Data, dict[str, Any]], Data]


class RankedExperiment(Experiment):
    """Ax's comparisons see only what may be compared, and every other reader sees it all."""

    def lookup_data(self, trial_indices: Iterable[int] | None = None) -> Data:
        data = super().lookup_data(trial_indices)
        callers = hooks.callers()
        if shown := _READ_DIRECTLY.get(callers[0].f_code):
            return shown(self, data, callers[0].f_locals)
        for frame in callers:
            if shown := _READ_BY_HELPERS.get(frame.f_code):
                return shown(self, data, frame.f_locals)
        return data

    @property
    def trial_indices_by_status(self) -> dict[TrialStatus, set[int]]:
        """The global stopping rule counts the target's results, and waits for any running trial."""
        indices = super().trial_indices_by_status
        rule = _calling(hooks.callers(), _GLOBAL_STOPPING)
        if not isinstance(rule, ImprovementGlobalStoppingStrategy):
            return indices
        if self.is_moo_problem and (TARGET in hooks.properties(self) or _set_points(self)):
            # Its window is a range of trial indices, which can't skip the cheap trials.
            raise UnsupportedError(
                "With several objectives, ImprovementGlobalStoppingStrategy knows no cheap source "
                "and no set point. Use gpplus_strategy(patience=...)."
            )
        done = {i for i in indices[TrialStatus.COMPLETED] if _is_on_target(self.trials[i])}
        return indices | {TrialStatus.COMPLETED: done}

    def extract_relevant_trials(
        self,
        trial_indices: Sequence[int] | None = None,
        trial_statuses: Sequence[TrialStatus] | None = None,
    ) -> list[BaseTrial]:
        """A scatter plot draws its Pareto front through any of the trials that it gets."""
        trials = super().extract_relevant_trials(trial_indices, trial_statuses)
        plot = _calling(hooks.callers(), ScatterPlot.compute.__code__)
        if plot is None or not plot.show_pareto_frontier:
            return trials
        if _set_points(self).keys() & {plot.x_metric_name, plot.y_metric_name}:
            raise UnsupportedError(NO_SET_POINT)
        return [trial for trial in trials if _is_on_target(trial)]


def correct_rankings(experiment: Experiment, settings: GPPlusSettings) -> None:
    if settings.source is None:
        hooks.properties(experiment).pop(TARGET, None)
    else:
        hooks.properties(experiment)[TARGET] = [settings.source, settings.target_source]
    if type(experiment) is Experiment:
        hooks.set_class(experiment, RankedExperiment)


def _calling(callers: list[FrameType], method: CodeType) -> Any:
    """The object whose `method` is among the callers, if there is one."""
    return next((frame.f_locals["self"] for frame in callers if frame.f_code is method), None)


def _target(experiment: Experiment) -> Any:
    """Without a source it is None, and so is the source of every arm."""
    return hooks.properties(experiment).get(TARGET, (None, None))[1]


def _source_of(experiment: Experiment, arm: Arm) -> Any:
    name, _ = hooks.properties(experiment).get(TARGET, (None, None))
    if name in arm.parameters:
        return arm.parameters[name]
    return experiment.search_space.backfill_values().get(name)


def _is_on_target(trial: BaseTrial) -> bool:
    experiment = trial.experiment
    return any(_source_of(experiment, arm) == _target(experiment) for arm in trial.arms)


def _of_source(experiment: Experiment, data: Data, source: Any) -> Data:
    if TARGET not in hooks.properties(experiment):
        return data
    arms = experiment.arms_by_name.items()
    names = [name for name, arm in arms if _source_of(experiment, arm) == source]
    return Data(df=data.full_df[data.full_df["arm_name"].isin(names)])


def _set_points(experiment: Experiment) -> dict[str, SetPoint]:
    config = experiment.optimization_config
    return {} if config is None else set_points(config.objective)


def _as_distances(config: OptimizationConfig | None, data: Data) -> Data:
    """Each reading as its distance from the set point, signed for the direction that Ax assumes."""
    if config is None or not (sought := set_points(config.objective)):
        return data
    rows = data.full_df.copy()
    objective = config.objective
    for name, (_, weight) in zip(objective.metric_names, objective.metric_weights, strict=True):
        if name in sought:
            own = rows["metric_name"] == name
            distances = (rows.loc[own, "mean"] - sought[name].value).abs()
            rows.loc[own, "mean"] = distances ** sought[name].power * (1 if weight < 0 else -1)
    return Data(df=rows)


def _for_best_trial(experiment: Experiment, data: Data, caller: dict[str, Any]) -> Data:
    """With a set point, only the nearest trial. Ax reports its readings, so they stay as read."""
    target = _target(experiment)
    data = _of_source(experiment, data, target)
    config = caller["optimization_config"]
    if not set_points(config.objective):
        return data
    plain = copy.copy(experiment)
    hooks.set_class(plain, Experiment)
    plain.data = _as_distances(config, _of_source(experiment, experiment.data, target))
    ranked = sorted(data.trial_indices)
    index, parameters, _ = get_best_raw_objective_point_with_trial_index(plain, config, ranked)
    name = next(arm.name for arm in experiment.trials[index].arms if arm.parameters == parameters)
    rows = data.full_df
    return Data(df=rows[(rows["trial_index"] == index) & (rows["arm_name"] == name)])


def _for_progress(experiment: Experiment, data: Data, _: dict[str, Any]) -> Data:
    """Ax would label a distance with the metric's name, so a set point is refused."""
    if _set_points(experiment):
        raise UnsupportedError(NO_SET_POINT)
    return _of_source(experiment, data, _target(experiment))


def _for_baseline(experiment: Experiment, data: Data, caller: dict[str, Any]) -> Data:
    """Without readings the card does not apply. An error here would take Ax's whole page."""
    # Ax's baseline is the first trial by default, which may be a cheap one.
    baseline = experiment.arms_by_name.get(caller["baseline_arm_name"])
    is_cheap = baseline is not None and _source_of(experiment, baseline) != _target(experiment)
    if is_cheap or _set_points(experiment):
        return Data()
    return _of_source(experiment, data, _target(experiment))


def _for_global_stopping(experiment: Experiment, data: Data, caller: dict[str, Any]) -> Data:
    if isinstance(caller["self"], ImprovementGlobalStoppingStrategy):
        return _as_distances(experiment.optimization_config, data)
    return data


def _for_early_stopping(experiment: Experiment, data: Data, caller: dict[str, Any]) -> Data:
    """The curves of the oldest trial's source. A trial of another runs on, until a later call."""
    asked = caller["trial_indices"]
    if not isinstance(caller["self"], PercentileEarlyStoppingStrategy) or not asked:
        return data
    source = _source_of(experiment, experiment.trials[min(asked)].arms[0])
    return _as_distances(experiment.optimization_config, _of_source(experiment, data, source))


_GLOBAL_STOPPING = BaseGlobalStoppingStrategy.should_stop_optimization.__code__
# What these call must see every reading, since it may fit our models.
_READ_DIRECTLY: dict[CodeType, Shown] = {
    get_best_raw_objective_point_with_trial_index.__code__: _for_best_trial,
    get_trace.__code__: _for_progress,
    BestPointMixin._get_trace_by_progression.__code__: _for_progress,
    BestPointMixin._get_hypervolume.__code__: _for_progress,
    BestPointMixin.get_improvement_over_baseline.__code__: _for_progress,
}
_READ_BY_HELPERS: dict[CodeType, Shown] = {
    maybe_extract_baseline_comparison_values.__code__: _for_baseline,
    _GLOBAL_STOPPING: _for_global_stopping,
    PercentileEarlyStoppingStrategy.should_stop_trials_early.__code__: _for_early_stopping,
}
