"""The design that the evidence favours."""

import warnings

import torch
from ax.exceptions.core import AxOptimizationWarning
from botorch.utils.probability.utils import ndtr

from ax_integration.generation.ledger import Ledger
from ax_integration.generation.records import Record
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.models.multi_source import pair_moments

# Without standard errors or replicates the results may be exact, and what the model calls noise
# just detail that it can't follow. It then overrules the best reading only if it is this sure,
MIN_CONFIDENCE = 0.75
# from this many results on, and if it finds noise of this share of their standard deviation.
MIN_RESULTS = 10
MIN_NOISE = 0.1


def favoured(ledger: Ledger, surrogates: Surrogates) -> Record | None:
    """The best result for a single objective, by the posterior mean where there is noise."""
    results, noisy = ledger.results(), ledger.is_noisy(ledger.settings.target_source)
    if not results:
        return None
    (luckiest,) = ledger.front()
    on_target = sum(record.source == luckiest.source for record in ledger.lessons)
    if len(results) == 1 or noisy is False or (noisy is None and on_target < MIN_RESULTS):
        return luckiest
    try:
        model = surrogates.of(ledger, ledger.aim.objectives[0])
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}); naming the best reading."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return luckiest
    return _by_posterior(ledger, model, results, luckiest, may_be_exact=noisy is None)


@torch.no_grad()
def _by_posterior(
    ledger: Ledger,
    model: LatentVariableGP,
    results: list[Record],
    luckiest: Record,
    may_be_exact: bool,
) -> Record:
    X = ledger.coder.encode([record.parameters for record in results])
    sign = 1 if ledger.aim.maximize[0] else -1
    leader = results[int((sign * model.posterior(X.unsqueeze(-2)).mean).argmax())]
    if not may_be_exact or leader.trial_index == luckiest.trial_index:
        return leader
    pair = ledger.coder.encode([leader.parameters, luckiest.parameters])
    mean, variance, covariance = pair_moments(model, pair)
    lead = sign * (mean[0] - mean[1]) / (variance.sum(0) - 2 * covariance).clamp_min(0).sqrt()
    values = X.new_tensor([ledger.aim.values(record.measurements)[0] for record in results])
    noise = model.observation_variance(pair[1:]).sqrt()
    return leader if ndtr(lead) > MIN_CONFIDENCE and noise > MIN_NOISE * values.std() else luckiest
