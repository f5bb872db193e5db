"""A full batch of trials, which may share some settings."""

import sys
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import (
    AxOptimizationWarning,
    DataRequiredError,
    OptimizationComplete,
    SearchSpaceExhausted,
)
from ax.exceptions.model import ModelError
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration import hooks
from ax_integration.adapter.node import fitted_adapter
from ax_integration.data.records import State
from ax_integration.reports.outlook import outlook_of
from ax_integration.settings import SettingsError
from ax_integration.sheets import internals
from ax_integration.space.encoder import Parameters
from ax_integration.strategy import strategy_with, trial_data_of

# A whole batch is planned for each value of a shared setting that is compared, so they are few.
MAX_SHARED_OPTIONS = 4


def start_batch(
    client: Any, count: int, shared: Sequence[str], fixed: Mapping[str, Any]
) -> list[int]:
    """Start `count` trials, and return their indices. If there are fewer, a warning says why."""
    experiment, strategy = hooks.experiment_of(client), hooks.strategy_of(client)
    assert strategy is not None
    runs = _plan(client, count, fixed)
    if shared:
        fixed, runs = _sharing(client, count, shared, fixed, runs)
    indices: list[int] = []
    while True:
        hooks.generator_runs(strategy).extend(runs)
        trials = [experiment.new_trial(run).mark_running(no_runner_required=True) for run in runs]
        internals.save_strategy(client)
        hooks.save_trials(client, [*trials])
        indices += [trial.index for trial in trials]
        if len(indices) >= count:
            return indices
        try:  # a plan that ended early does not say why, and the next one does
            runs = _plan(client, count - len(indices), fixed)
        except (OptimizationComplete, DataRequiredError, ModelError) as stop:
            held = f" with {dict(fixed)}" if fixed else ""
            message = f"The batch has {len(indices)} of {count} trials{held}. {stop.message}"
            warnings.warn(message, AxOptimizationWarning, stacklevel=3)
            return indices


def _plan(client: Any, count: int, fixed: Mapping[str, Any]) -> list[GeneratorRun]:
    """From one to `count` suggestions, of which the campaign keeps no trace."""
    try:
        return _generate(client, hooks.strategy_of(client), count, fixed)
    except DataRequiredError as error:
        stop: Exception = error
    # The initial design is out and no result is in, so the design goes on. With nothing known,
    # that is best done cheaply, though not on a source that was given no initial design.
    trial_data = trial_data_of(client)
    settings, sources = trial_data.settings, trial_data.encoder.sources
    used = {trial_data.encoder.start_of(r.source) for r in trial_data.having(State.PENDING)}
    for source in sorted(sources, key=lambda s: (s not in used, trial_data.costs.usual_of(s))):
        sizes = [[other, sys.maxsize if other == source else 0] for other in sources]
        longer = replace(settings, initial=sizes if settings.source else sys.maxsize)
        try:
            return _generate(client, strategy_with(longer), count, fixed)
        except (DataRequiredError, OptimizationComplete) as error:
            stop = error if isinstance(error, OptimizationComplete) else stop
    raise stop


def _generate(
    client: Any, strategy: GenerationStrategy | None, count: int, fixed: Mapping[str, Any]
) -> list[GeneratorRun]:
    assert strategy is not None
    features = ObservationFeatures(dict(fixed)) if fixed else None
    planned = strategy.gen(
        hooks.experiment_of(client), n=1, num_trials=count, fixed_features=features
    )
    del hooks.generator_runs(strategy)[-len(planned) :]
    return [run for (run,) in planned]


def _sharing(
    client: Any,
    count: int,
    shared: Sequence[str],
    fixed: Mapping[str, Any],
    free: list[GeneratorRun],
) -> tuple[Parameters, list[GeneratorRun]]:
    """The best batch with one value of each `shared` parameter, and all that it holds fixed.

    The values to compare are those that the `free` batch asks for most, or first.
    """
    points = [run.arms[0].parameters for run in free]
    asked = Counter(tuple(point.get(name) for name in shared) for point in points)
    plans: list[tuple[Parameters, list[GeneratorRun]]] = []
    for values, times in asked.most_common():
        # A parameter that is inactive in a row has no value, and its branch is then left out.
        option = {name: v for name, v in zip(shared, values, strict=True) if v is not None}
        if len(option) < len(shared) and times < len(free):
            continue
        try:
            runs = free if times == len(free) else _plan(client, count, dict(fixed) | option)
        except (SearchSpaceExhausted, SettingsError):  # constraints or rules leave nothing else
            continue
        plans.append((option, runs))
        if sum(len(runs) >= len(free) for _, runs in plans) == MAX_SHARED_OPTIONS:
            break
    if not plans:
        raise SettingsError(f"No batch was found with one value of each of {list(shared)}.")
    # Candidates may be too few with some values, and a full batch comes first.
    size = min(len(free), max(len(runs) for _, runs in plans))
    plans = [plan for plan in plans if len(plan[1]) >= size]
    option, runs = plans[0] if len(plans) == 1 else max(plans, key=lambda p: _merit(client, *p))
    return dict(fixed) | option, runs


def _merit(client: Any, option: Parameters, runs: list[GeneratorRun]) -> float:
    """The log of a batch's summed acquisition values, each given the rows before it.

    Where no optimum can be predicted yet, or none is sought, it is how far the shared values lie
    from those of earlier trials.
    """
    adapter = fitted_adapter(hooks.experiment_of(client), hooks.strategy_of(client))
    trial_data, encoder = adapter.trial_data, adapter.trial_data.encoder
    is_learning = trial_data.settings.acquisition == "learn"
    if is_learning or outlook_of(trial_data, adapter.generator.surrogates) is None:
        columns, tried = encoder.columns(option), trial_data.inputs(*State)
        gaps = (tried[:, list(columns)] - tried.new_tensor(list(columns.values()))).abs()
        return float(gaps.clamp_max(1).sum(-1).min()) if len(tried) else 0.0
    acquisition = adapter.generator.acquisition_function(trial_data)
    acquisition.confine(encoder.space())  # so that every option has the same best to beat
    X, values = encoder.encode([run.arms[0].parameters for run in runs]), []
    with torch.no_grad():
        for i, row in enumerate(X.split(1)):
            if len(pending := torch.cat([trial_data.inputs(State.PENDING), X[:i]])):
                acquisition.set_X_pending(pending)
            values.append(acquisition.value(row))
    return float(torch.cat(values).logsumexp(0))
