"""What more money would buy."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.exceptions.core import DataRequiredError, UnsupportedError
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from torch import Tensor
from tqdm.auto import tqdm

from ax_integration.adapter.request import Request
from ax_integration.adapter.suspects import Suspects
from ax_integration.data.objectives import MetricObjectives
from ax_integration.reports.outlook import NEEDS_RESULTS, Outlook, client_outlook
from ax_integration.reports.tables import with_quantity
from ax_integration.settings import check_count, check_positive
from ax_integration.storage.access import reading
from ax_integration.strategy import trial_data_of
from botorch_gpplus.policy.budget import SLACK
from botorch_gpplus.policy.prospects import Prospects
from botorch_gpplus.policy.rollouts import Result, Rollouts

NUM_STEPS = 20
# The band leaves this share of the rollouts out at each end.
TAIL = 0.05
NUM_ROLLOUTS = 40
MIN_ROLLOUTS = 10


def forecast(
    client: Any,
    budget: float,
    *,
    rollouts: int = NUM_ROLLOUTS,
    progress: bool = True,
    name: str | None = None,
) -> pd.DataFrame:
    """What the campaign may find for a further `budget`, by `further_spend`. It changes nothing.

    The campaign's own policy is run on results that are drawn from the posterior.

    - `best`: the median of what `cost_trace` will call `best_value`. That is the best feasible
      reading of the target, or the hypervolume. It is NaN while most rollouts have none.
    - `lower` and `upper`: a band that holds the outcome about nine times in ten.
      An end is infinite if it may well be that nothing feasible is found.
    - `best_target_only`: the median if all of the money goes to the target.

    With tolerances, values and constraints are those of the designs as they are made.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        budget: The further spend. The strategy's own `budget` and `patience` do not limit it.
        rollouts: The number of simulated futures. With fewer than 19, the band is too narrow.
            The time grows with it, and with the trials that `budget` buys.
        progress: Whether to show a progress bar.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> plots.forecast(forecast(client, budget=100)).show()
    """
    check_positive("budget", budget)
    check_count("rollouts", rollouts, least=MIN_ROLLOUTS)
    client = reading(client, name)
    settings = trial_data_of(client).settings
    if settings.acquisition != "ei":
        raise UnsupportedError(f"forecast does not run acquisition={settings.acquisition!r}.")
    if (outlook := client_outlook(client)) is None:
        raise DataRequiredError(f"There is no model to forecast with yet. {NEEDS_RESULTS}")
    outlook.trial_data.opt_config.check_baseline()
    return forecast_of(outlook, budget, rollouts, progress)


def forecast_of(
    outlook: Outlook, budget: float, rollouts: int, progress: bool, compares: bool = True
) -> pd.DataFrame:
    """Unless it `compares`, no rollout runs on the target alone."""
    trial_data = outlook.trial_data
    campaign = trial_data.campaign
    policy = trial_data.settings.policy
    allowed = Request(trial_data, {}, outlook.candidates).allowed
    mixed = []
    alone = []
    with tqdm(desc="forecast", total=rollouts, leave=False, disable=not progress) as bar:
        futures = Rollouts(Prospects(campaign, allowed, outlook.surrogates.models))
        for world in futures.worlds(rollouts):
            mixed.append(futures.run(policy, world, budget, target_only=False))
            if compares and campaign.cheap_sources:
                alone.append(futures.run(policy, world, budget, target_only=True))
            bar.update()
    spends = np.linspace(0, float(budget), NUM_STEPS + 1)
    score = _Score(trial_data.opt_config, _gains_so_far(outlook), mixed)
    worst, best, luckiest = score.quantiles(mixed, spends)
    lower, upper = np.sort([worst, luckiest], axis=0)
    table = pd.DataFrame(
        {
            "best": best,
            "lower": lower,
            "upper": upper,
            "best_target_only": score.quantiles(alone or mixed, spends)[1],
        },
        pd.Index(spends, name="further_spend"),
    )
    medians = ["best", "best_target_only"]
    table[medians] = table[medians].where(np.isfinite(table[medians]))
    table.loc[np.isinf(luckiest), ["lower", "upper"]] = math.nan
    return with_quantity(table, trial_data)


@torch.no_grad()
def _gains_so_far(outlook: Outlook) -> Tensor:
    """`n x objectives`, of the results that count."""
    trial_data = outlook.trial_data
    opt_config = trial_data.opt_config
    results = trial_data.single_results(without=Suspects(trial_data, outlook.surrogates).records)
    if outlook.tolerances is not None and results:
        X = trial_data.encoder.encode([record.parameters for record in results])
        return _feasible_gains(opt_config, outlook.prospects.belief.marginals(X)[0])
    gains = [opt_config.gains(record.measurements) for record in results]
    return trial_data.encoder.tensor(gains).view(-1, len(opt_config.objectives))


def _feasible_gains(opt_config: MetricObjectives, readings: Tensor) -> Tensor:
    """Of those of the `n x m` readings that meet every constraint."""
    return opt_config.signed(readings[opt_config.is_feasible(readings)])


class _Score:
    """The best value, or the hypervolume, that a rollout has reached by some spend."""

    def __init__(
        self, opt_config: MetricObjectives, known: Tensor, futures: list[list[Result]]
    ) -> None:
        self.opt_config = opt_config
        self.known = known
        self.is_single = len(opt_config.objectives) == 1
        basis = known if len(known) else self._gains([r for future in futures for r in future])
        self.reference = None
        if not self.is_single and len(basis):
            self.reference = opt_config.reference_point(basis)

    def _gains(self, results: list[Result]) -> Tensor:
        if not results:
            return self.known
        readings = torch.stack([result.readings for result in results])
        return torch.cat([self.known, _feasible_gains(self.opt_config, readings)])

    def _reached(self, results: list[Result]) -> float:
        """More is better, and no feasible result is worst."""
        if not len(gains := self._gains(results)):
            return -math.inf
        if self.reference is None:
            return float(gains.max()) if self.is_single else 0.0
        return Hypervolume(self.reference).compute(gains[is_non_dominated(gains)])

    def quantiles(self, futures: list[list[Result]], spends: np.ndarray) -> np.ndarray:
        """`3 x spends` values in the user's terms: the band's bad end, the median, its good end."""
        curves = []
        for results in futures:
            counts = np.searchsorted([r.spend for r in results], spends * SLACK, "right")
            reached = {count: self._reached(results[:count]) for count in set(counts)}
            curves.append([reached[count] for count in counts])
        # Of n sorted rollouts, the k-th is above a new one with a chance of k / (n + 1).
        beyond = max(0, int(TAIL * (len(futures) + 1) * SLACK) - 1)
        values = np.sort(curves, axis=0)[[beyond, len(futures) // 2, -1 - beyond]]
        if not self.is_single:
            return values
        return (self.opt_config.signs[0] * values) ** self.opt_config.powers[0]
