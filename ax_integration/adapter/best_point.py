"""The design that the evidence favours."""

import warnings
from itertools import compress

import torch
from ax.exceptions.core import AxOptimizationWarning
from botorch.utils.probability.utils import ndtr

from ax_integration.adapter.surrogates import Surrogates, discounted
from ax_integration.data.records import Record
from ax_integration.data.trial_data import TrialData
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.acquisition.belief import evaluated_inputs
from botorch_gpplus.acquisition.outlier_check import SETTLED
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.models.multi_source import pair_moments
from botorch_gpplus.outcomes.outliers import MIN_VALUES
from botorch_gpplus.policy.models import NUMERICAL_ERRORS

# Without standard errors or replicates the results may be exact, and what the model calls noise
# just detail that it can't follow. It then overrules the best reading only if it is this sure,
MIN_CONFIDENCE = 0.75
# from this many results on, and if it finds noise of this share of their standard deviation.
MIN_RESULTS = 10
MIN_NOISE = 0.1
# The usual three standard deviations of the noise, beyond which a lead is no luck.
BEYOND_LUCK = 3


def recommended(trial_data: TrialData, surrogates: Surrogates) -> Record | None:
    """The best result for a single objective, by the posterior mean where there is noise."""
    if not trial_data.results():
        return None
    (best_observed,) = trial_data.front()
    objective = trial_data.opt_config.objectives[0]
    on_target = sum(record.source == best_observed.source for record in trial_data.training_trials)
    noisy = trial_data.campaign.is_noisy(trial_data.campaign.target)
    is_exact = noisy is False and objective.read(best_observed.measurements)[1] == 0
    if is_exact or len(trial_data.results()) == 1 or (not noisy and on_target < MIN_VALUES):
        return best_observed
    try:
        model = surrogates.of(trial_data, objective)
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}); naming the best reading."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return best_observed
    outliers = discounted(trial_data, objective, model)
    refuted = _refuted(trial_data, model, outliers)
    best_observed = next(iter(trial_data.front(without=refuted)), best_observed)
    if any(r is best_observed for r in outliers) and _stands_out(
        trial_data, model, best_observed, outliers
    ):
        message = (
            f"Trial {best_observed.trial_index} is the best, but the other results contradict it. "
            "It is a typing error or a narrow optimum: check its value, or run the design again."
        )
        warnings.warn(message, OutlierWarning, stacklevel=3)
        return best_observed
    if noisy is False or (noisy is None and on_target < MIN_RESULTS):
        return best_observed
    results = trial_data.results(without=outliers) or [best_observed]
    return _by_posterior(trial_data, model, results, best_observed, may_be_exact=noisy is None)


@torch.no_grad()
def _stands_out(
    trial_data: TrialData, model: LatentVariableGP, best: Record, outliers: list[Record]
) -> bool:
    """Whether a reading beats every sound one by more than luck would explain."""
    gain, *sound = (
        trial_data.opt_config.gains(record.measurements)[0]
        for record in [best, *trial_data.front(without=outliers)]
    )
    noise = model.observation_variance(trial_data.encoder.encode([best.parameters])).sqrt()
    return not sound or gain - sound[0] > BEYOND_LUCK * float(noise)


def _refuted(
    trial_data: TrialData, model: LatentVariableGP, outliers: list[Record]
) -> list[Record]:
    """The discounted results that a sound one of the target, at or beside them, has belied."""
    X = evaluated_inputs(model)
    sound = X[model.layout.on_target(X) & ~model.discounted]
    near = (
        trial_data.encoder.space().distance(X[model.discounted], sound, exact_steps=False)
        <= SETTLED
    )
    return list(compress(outliers, near.tolist()))


@torch.no_grad()
def _by_posterior(
    trial_data: TrialData,
    model: LatentVariableGP,
    results: list[Record],
    best_observed: Record,
    may_be_exact: bool,
) -> Record:
    opt_config = trial_data.opt_config
    encoder = trial_data.encoder
    X = encoder.encode([record.parameters for record in results])
    leader = results[int(opt_config.signed(model.posterior(X.unsqueeze(-2)).mean).argmax())]
    if not may_be_exact or leader.trial_index == best_observed.trial_index:
        return leader
    pair = encoder.encode([leader.parameters, best_observed.parameters])
    mean, variance, covariance = pair_moments(model, pair)
    if opt_config.set_points:  # on opposite sides of one, an error that they share counts twice
        covariance = covariance * (mean - opt_config.set_points[0]).sign().prod(0)
    gains = opt_config.signed(mean.view(2, 1))
    lead = (gains[0] - gains[1]) / (variance.sum(0) - 2 * covariance).clamp_min(0).sqrt()
    values = X.new_tensor([opt_config.gains(record.measurements)[0] for record in results])
    noise = model.observation_variance(pair[1:]).sqrt()
    is_sure = ndtr(lead) > MIN_CONFIDENCE and noise > MIN_NOISE * values.std()
    return leader if is_sure else best_observed
