"""The design that the evidence favours."""

import math
import warnings

import torch
from ax.exceptions.core import AxOptimizationWarning
from botorch.utils.probability.utils import ndtr

from ax_integration.adapter.surrogates import Surrogates
from ax_integration.adapter.suspects import Suspects
from ax_integration.adapter.tolerances import tolerances_of
from ax_integration.data.records import Record
from ax_integration.data.trial_data import TrialData
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.acquisition.tolerances import Tolerances, belief_of
from botorch_gpplus.models.multi_source import pair_moments
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.policy.models import NUMERICAL_ERRORS

# Without standard errors or replicates the results may be exact, and what the model calls noise
# just detail that it can't follow. It then overrules the best reading only if it is this sure,
MIN_CONFIDENCE = 0.75
# from this many results on, and if it finds noise of this share of their standard deviation.
MIN_RESULTS = 10
MIN_NOISE = 0.1


def recommended(trial_data: TrialData, surrogates: Surrogates) -> Record | None:
    """The best result for a single objective, by the posterior mean where there is noise.

    A suspect is none. With tolerances, the designs are compared as they are made.
    """
    if not trial_data.results():
        return None
    suspects = Suspects(trial_data, surrogates)
    suspects.warn_if_better()
    results = trial_data.results(without=suspects.records)
    if len(results) <= 1:
        return next(iter(results), None)
    (best_observed,) = trial_data.front(without=suspects.records)
    try:
        if (tolerances := tolerances_of(trial_data)) is not None:
            return _best_as_made(trial_data, surrogates, tolerances, results)
        is_confirmed = any(r.parameters == best_observed.parameters for r in suspects.confirmed)
        if is_confirmed or _goes_by_readings(trial_data, best_observed):
            return best_observed
        model = surrogates.of(trial_data, trial_data.opt_config.objectives[0])
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}); naming the best reading."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return best_observed
    may_be_exact = trial_data.campaign.is_noisy(trial_data.campaign.target) is None
    return _by_posterior(trial_data, model, results, best_observed, may_be_exact)


def why_no_best(trial_data: TrialData) -> str:
    if trial_data.results():
        return (
            "The other results contradict each feasible trial of the target. See "
            "campaign_status(client).suspects, and check their values or run them again."
        )
    target = trial_data.settings.target_source
    return trial_data.opt_config.awaits or (
        f"No trial{'' if target is None else f' of the target source ({target!r})'} has "
        f"finished{' with a feasible result' if trial_data.opt_config.limits else ''} "
        "inside today's search space."
    )


def _goes_by_readings(trial_data: TrialData, best: Record) -> bool:
    """Whether the target is known to be exact, or has too few results to show its noise."""
    noisy = trial_data.campaign.is_noisy(trial_data.campaign.target)
    if noisy is None:
        return sum(r.source == best.source for r in trial_data.training_trials) < MIN_RESULTS
    return not noisy


@torch.no_grad()
def _best_as_made(
    trial_data: TrialData, surrogates: Surrogates, tolerances: Tolerances, results: list[Record]
) -> Record:
    """The best of the results that are likely to be reliable, or else the likeliest."""
    opt_config = trial_data.opt_config
    X = trial_data.encoder.encode([record.parameters for record in results])
    belief = belief_of(surrogates.models.joint(trial_data.campaign), opt_config, tolerances)
    scales = Scales(belief.scales, X[:1])
    log_chance = opt_config.on(scales).log_feasibility(*belief.gaussians(X))
    is_reliable = log_chance > math.log(0.5)
    if not is_reliable.any():
        return results[int(log_chance.argmax())]
    gains = opt_config.signed(belief.marginals(X)[0])[:, 0]
    return results[int(gains.where(is_reliable, -math.inf).argmax())]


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
