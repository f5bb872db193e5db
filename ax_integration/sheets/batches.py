"""A full batch of trials, which may share some settings."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, compress
from typing import Any

from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import (
    AxOptimizationWarning,
    DataRequiredError,
    OptimizationComplete,
    SearchSpaceExhausted,
)
from ax.exceptions.model import ModelError

from ax_integration import hooks
from ax_integration.adapter.node import GPPlusStrategy, fitted_adapter, settings_of
from ax_integration.adapter.tolerances import tolerances_of
from ax_integration.data.records import BATCH, Record, State
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.outlook import outlook_of
from ax_integration.settings import SettingsError
from ax_integration.sheets import internals
from ax_integration.sheets.control import REASON, chosen_control, named_control
from ax_integration.space.encoder import Parameters
from ax_integration.strategy import trial_data_of
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.batches import WithoutWaiting, log_worth

# A whole batch is planned for each value of a shared setting that is compared, so they are few.
MAX_SHARED_OPTIONS = 4


def start_batch(
    client: Any, count: int, shared: Sequence[str], fixed: Mapping[str, Any], control: bool | int
) -> list[int]:
    """Start `count` trials, and return their indices. If there are fewer, a warning says why."""
    experiment = hooks.experiment_of(client)
    strategy = hooks.strategy_of(client)
    assert strategy is not None
    fixed, runs = _first_plan(client, count, shared, fixed, control)
    indices: list[int] = []
    while True:
        hooks.generator_runs(strategy).extend(runs)
        trials = [experiment.new_trial(run).mark_running(no_runner_required=True) for run in runs]
        indices += [trial.index for trial in trials]
        for trial in trials:
            trial.update_run_metadata({BATCH: indices[0]})
        internals.save_strategy(client)
        hooks.save_trials(client, [*trials])
        if len(indices) >= count:
            return indices
        try:  # a plan that ended early does not say why, and the next one does
            runs = _plan(client, count - len(indices), fixed)
        except (OptimizationComplete, DataRequiredError, ModelError) as stop:
            held = f" with {dict(fixed)}" if fixed else ""
            message = f"The batch has {len(indices)} of {count} trials{held}. {stop.message}"
            warnings.warn(message, AxOptimizationWarning, stacklevel=3)
            return indices


def _first_plan(
    client: Any, count: int, shared: Sequence[str], fixed: Mapping[str, Any], control: bool | int
) -> tuple[Mapping[str, Any], list[GeneratorRun]]:
    """All that the batch holds fixed, and its first trials."""
    repeated = None
    if not isinstance(control, bool):
        repeated = named_control(trial_data_of(client), control, fixed)
        fixed = {**fixed, **{n: v for n, v in repeated.parameters.items() if n in shared}}
        shared = [name for name in shared if name not in fixed]
    runs = _plan(client, count, fixed)
    if shared:
        fixed, runs = _sharing(client, count, shared, fixed, runs)
    if control is False:
        return fixed, runs
    trial_data = trial_data_of(client)
    planned = [run.arms[0].parameters for run in runs]
    repeated = repeated or chosen_control(trial_data, fixed, planned)
    if repeated is not None:
        return fixed, _with_control(client, trial_data, repeated, runs, count)
    if any(record.batch is not None for record in trial_data.records):
        message = f"The batch has no control: no earlier trial suits its source and {dict(fixed)}."
        warnings.warn(message, AxOptimizationWarning, stacklevel=4)
    return fixed, runs


def _with_control(
    client: Any, trial_data: TrialData, repeated: Record, runs: list[GeneratorRun], count: int
) -> list[GeneratorRun]:
    """The control, and as many of `runs` as the batch and the budget then have room for."""
    design = {n: v for n, v in repeated.parameters.items() if n in trial_data.encoder.names}
    (control,) = _plan(client, 1, design)
    assert control.gen_metadata is not None
    control.gen_metadata["reason"] = REASON.format(repeated.trial_index)
    others = [run for run in runs if run.arms[0].parameters != control.arms[0].parameters]
    runs = [control, *others[: count - 1]]
    spent = accumulate((run.gen_metadata or {})["cost"] for run in runs)
    return list(compress(runs, (cost <= trial_data.campaign.budget_state.left for cost in spent)))


def _plan(client: Any, count: int, fixed: Mapping[str, Any]) -> list[GeneratorRun]:
    """From one to `count` suggestions, of which the campaign keeps no trace."""
    strategy = hooks.strategy_of(client)
    assert isinstance(strategy, GPPlusStrategy)
    policy = WithoutWaiting(settings_of(strategy).policy)
    features = ObservationFeatures(dict(fixed)) if fixed else None
    return strategy.plan(hooks.experiment_of(client), policy, count, 1, features)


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
    experiment = hooks.experiment_of(client)
    adapter = fitted_adapter(experiment, hooks.strategy_of(client))
    trial_data = adapter.trial_data
    encoder = trial_data.encoder
    surrogates = adapter.generator.surrogates
    seeks_optimum = trial_data.settings.policy.rule.seeks_optimum
    if seeks_optimum and outlook_of(experiment, trial_data, surrogates):
        X = encoder.encode([run.arms[0].parameters for run in runs])
        allowed = Allowed(encoder.space(), tolerances=tolerances_of(trial_data))
        return log_worth(trial_data.campaign, allowed, surrogates.models, X)
    columns = encoder.columns(option)
    tried = trial_data.campaign.rows(*State)
    gaps = (tried[:, list(columns)] - tried.new_tensor(list(columns.values()))).abs()
    return float(gaps.clamp_max(1).sum(-1).min()) if len(tried) else 0.0
