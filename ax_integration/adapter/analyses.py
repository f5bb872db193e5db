"""Keeping Ax's best-point calls and cards on the design that `best_trial` names.

Ax gives a `TorchAdapter` its sensitivity, slice and contour plots. But if cross-validation of such
an adapter is poor, Ax names the best raw reading, however lucky. From any other adapter it takes
the best arm that the last generator run holds. So the strategy shows a `TorchAdapter` except where
that would make Ax name the wrong trial, and a model so poor has little to plot.
"""

import numpy as np
from ax.adapter.base import Adapter
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.exceptions.core import AxError, DataRequiredError
from ax.service.utils.best_point import get_best_raw_objective_point_with_trial_index
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.utils.stats.model_fit_stats import DIAGNOSTIC_FNS, FISHER_EXACT_TEST_P

from ax_integration import hooks
from ax_integration.adapter.base import GPPlusAdapter, best_arm
from ax_integration.adapter.best_point import why_no_best
from ax_integration.adapter.generator import GPPlusGenerator
from ax_integration.adapter.surrogates import measuring
from ax_integration.adapter.target import TargetAdapter
from ax_integration.data.objectives import Outcome

# Ax trusts a fit if Fisher's test gives at most this.
SIGNIFICANCE = 0.1


def prepare_for_analyses(experiment: Experiment, generator: GPPlusGenerator) -> Adapter:
    """Leave on the experiment what Ax will look for there, and return the adapter to show it."""
    adapter = TargetAdapter(experiment, generator)
    if adapter.is_moo_problem:
        return adapter
    raw_arm = _raw_best(experiment)
    if adapter.best is None and _would_name_a_trial(bool(adapter.trial_data.training_trials)):
        raise DataRequiredError(why_no_best(adapter.trial_data))
    hooks.set_best_arm(experiment, best_arm(experiment, adapter.best))
    agrees = raw_arm == (adapter.best and adapter.best.arm_name)
    can_validate = all(map(adapter.predictor.can_validate, adapter.trial_data.opt_config.metrics))
    if can_validate and (agrees or _fits_well(adapter)):
        return adapter
    return GPPlusAdapter(experiment=experiment, generator=generator)


def _would_name_a_trial(has_readings: bool) -> bool:
    """Whether the adapter is being fetched by a best-point call that must come up with a trial.

    Given no best arm, Ax ranks the raw readings, and it asks the strategy nothing on the way.
    `predict` and the cards fetch the same property, so only the caller tells them apart. Without
    any reading to rank, an `AxClient` returns None, which is right.
    """
    callers = {frame.f_code for frame in hooks.callers()}
    if has_readings:
        return BestPointMixin._get_best_trial.__code__ in callers
    return Client.get_best_parameterization.__code__ in callers


def _raw_best(experiment: Experiment) -> str | None:
    try:
        index, parameters, _ = get_best_raw_objective_point_with_trial_index(experiment)
    except (ValueError, AxError):  # Ax's ways of saying that there is none
        return None
    arms = experiment.trials[index].arms
    return next(arm.name for arm in arms if arm.parameters == parameters)


def _ranks(values: list[float], against: list[float]) -> np.ndarray:
    return np.lexsort(np.array([np.negative(against), values])).argsort()


def _fits_well(adapter: TargetAdapter) -> bool:
    """Ax's verdict, without its copy of the data for each fold."""
    for metric in {name for o in adapter.trial_data.opt_config.objectives for name, _ in o.weights}:
        observed = []
        predicted = []
        records = measuring(adapter.trial_data.training_trials, Outcome.of(metric))
        for arm in dict.fromkeys(record.arm_name for record in records):
            held = [record for record in records if record.arm_name == arm]
            points = [record.parameters for record in held]
            observed += [record.measurements[metric][0] for record in held]
            predicted += adapter.predictor.without({arm}, metric, points, noisy=True)[0].tolist()
        # The test uses ranks, and Ax breaks ties by chance, so break them for the worst.
        y_obs = _ranks(observed, predicted)
        y_pred = _ranks(predicted, observed)
        test = DIAGNOSTIC_FNS[FISHER_EXACT_TEST_P]
        if not test(y_obs=y_obs, y_pred=y_pred, se_pred=np.zeros_like(y_obs)) <= SIGNIFICANCE:
            return False
    return True
