"""The design that the evidence favours."""

import warnings
from itertools import compress

import torch
from ax.exceptions.core import AxOptimizationWarning
from botorch.utils.probability.utils import ndtr

from ax_integration.generation.ledger import Ledger
from ax_integration.generation.records import Record
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates, discounted
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.acquisition.base import evaluated_inputs
from botorch_gpplus.acquisition.checks import SETTLED
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.fit.table import MIN_VALUES
from botorch_gpplus.models.multi_source import pair_moments

# Without standard errors or replicates the results may be exact, and what the model calls noise
# just detail that it can't follow. It then overrules the best reading only if it is this sure,
MIN_CONFIDENCE = 0.75
# from this many results on, and if it finds noise of this share of their standard deviation.
MIN_RESULTS = 10
MIN_NOISE = 0.1


def favoured(ledger: Ledger, surrogates: Surrogates) -> Record | None:
    """The best result for a single objective, by the posterior mean where there is noise."""
    if not ledger.results():
        return None
    (luckiest,), objective = ledger.front(), ledger.aim.objectives[0]
    on_target = sum(record.source == luckiest.source for record in ledger.lessons)
    noisy = ledger.is_noisy(luckiest.source)
    is_exact = noisy is False and objective.read(luckiest.measurements)[1] == 0
    if is_exact or len(ledger.results()) == 1 or (not noisy and on_target < MIN_VALUES):
        return luckiest
    try:
        model = surrogates.of(ledger, objective)
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}); naming the best reading."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return luckiest
    doubted = discounted(ledger, objective, model)
    refuted = _refuted(ledger, model, doubted)
    luckiest = next(iter(ledger.front(without=refuted)), luckiest)
    if any(r is luckiest for r in doubted) and _stands_out(ledger, model, luckiest, doubted):
        message = (
            f"Trial {luckiest.trial_index} is the best, but the other results contradict it. It "
            "is a slip or a narrow optimum: check its value, or run the design again."
        )
        warnings.warn(message, OutlierWarning, stacklevel=3)
        return luckiest
    if noisy is False or (noisy is None and on_target < MIN_RESULTS):
        return luckiest
    results = ledger.results(without=doubted) or [luckiest]
    return _by_posterior(ledger, model, results, luckiest, may_be_exact=noisy is None)


@torch.no_grad()
def _stands_out(
    ledger: Ledger, model: LatentVariableGP, best: Record, doubted: list[Record]
) -> bool:
    """Whether a reading beats every sound one by more than luck would explain."""
    sound = [ledger.aim.gains(record.measurements)[0] for record in ledger.front(without=doubted)]
    noise = model.observation_variance(ledger.coder.encode([best.parameters])).sqrt()
    return not sound or ledger.aim.gains(best.measurements)[0] - sound[0] > 3 * float(noise)


def _refuted(ledger: Ledger, model: LatentVariableGP, doubted: list[Record]) -> list[Record]:
    """The discounted results that a sound one of the target, at or beside them, has belied."""
    X = evaluated_inputs(model)
    sound = X[model.layout.on_target(X) & ~model.discounted]
    near = ledger.coder.space().distance(X[model.discounted], sound, exact_steps=False) <= SETTLED
    return list(compress(doubted, near.tolist()))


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
