"""The private parts of Ax and of the executors that stores and `run_campaign` use.

tests/ax_integration/storage/test_internals.py pins each one.
"""

import copy
from typing import Any

from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.types import TParameterization


def without_trials(experiment: Experiment) -> Experiment:
    """A view for encoding the problem alone."""
    bare = copy.copy(experiment)
    bare._trials = {}
    bare._trials_have_ttl = False
    bare.data = Data()
    return bare


def inherit(experiment: Experiment, saved: Experiment) -> None:
    """Give `experiment` the age of `saved`, and the properties that only it has."""
    experiment._time_created = saved.time_created
    experiment._properties = saved._properties | experiment._properties


def set_baseline(experiment: Experiment, arm: Arm, backfill: TParameterization) -> None:
    """Ax's setter would rename the arm, once it has the values of parameters added since."""
    experiment._status_quo = Arm(backfill | arm.parameters, name=arm.name)


def move_trial(trial: BaseTrial, experiment: Experiment, index: int) -> None:
    """Ax's `clone_to` would lose the trial's index and times."""
    trial._experiment = experiment
    trial._index = index
    experiment._trials[trial.index] = trial
    experiment._trial_indices_by_status[trial.status].add(trial.index)
    experiment._trials_have_ttl |= trial.ttl_seconds is not None
    for arm in trial.arms:
        experiment._register_arm(arm)


def copy_status(source: BaseTrial, trial: BaseTrial) -> None:
    trial._status = source.status
    trial._status_reason = source.status_reason
    trial._time_run_started = source.time_run_started
    trial._time_completed = source.time_completed


def reopen(trial: BaseTrial) -> None:
    """Ax's own call leaves the reason and the time of the trial's end."""
    trial.mark_running(no_runner_required=True, unsafe=True)
    trial._status_reason = None
    trial._time_completed = None


def copy_keys(stored: BaseTrial, trial: BaseTrial) -> None:
    """Tell `trial` its rows in the client's database, or Ax's next save would add them again."""
    from ax.storage.sqa_store.save import _copy_db_ids_if_possible  # needs SQLAlchemy

    _copy_db_ids_if_possible(new_obj=stored, obj=trial)


def pool_size(executor: Any) -> int | None:
    return getattr(executor, "_max_workers", None)


def is_process_pool(executor: Any) -> bool:
    """The standard library's, or one modelled on it such as loky's."""
    return hasattr(executor, "_call_queue")


def pool_arguments(pool: Any) -> tuple[Any, ...]:
    return pool._max_workers, pool._mp_context, pool._initializer, pool._initargs


def dask_behind(executor: Any) -> tuple[Any, dict[str, Any]] | None:
    """The Dask client that `executor` is or stands for, and the options it submits with."""
    if hasattr(executor, "nthreads"):
        return executor, {}
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return executor._client, executor._kwargs
    return None


def result_delay(job: Any) -> float:
    """How many seconds submitit gives a shared disk to show a finished job's result."""
    return job._results_timeout_s
