"""Running a campaign to its stop."""

import contextlib
from collections.abc import Callable
from typing import Any

from ax.api.client import Client
from tqdm.auto import tqdm

from ax_integration import hooks
from ax_integration.running.checkpoints import checkpoint
from ax_integration.running.driver import Driver
from ax_integration.running.executors.evaluation import CampaignError
from ax_integration.running.executors.time_limit import job_time_limit
from ax_integration.running.executors.workers import Workers
from ax_integration.running.progress import quiet_ax
from ax_integration.settings import SettingsError, check_count, check_positive
from ax_integration.storage.access import Location, is_location, opened, reading
from ax_integration.strategy import settings_of, trial_data_of
from botorch_gpplus.progress import shown

__all__ = ["CampaignError", "run_campaign"]


def run_campaign(
    client: Client | Location,
    evaluate: Callable[[dict[str, Any]], Any],
    budget: float | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    save_to: Location | None = None,
    max_trials: int | None = None,
    max_failures: int = 10,
    progress: bool = True,
    name: str | None = None,
) -> str:
    """Suggest, evaluate and record trials until the strategy stops; return the reason it did.

    An evaluation that raises, gives no finite objective, times out or kills its worker becomes a
    failed trial. Trials that are running when the call starts are settled first, by evaluating
    them again or, with submitit, by finding their jobs. If suggesting or saving raises, the
    evaluations under way are recorded before the error is passed on.

    Args:
        client: With its `gpplus_strategy` set. Or the location of a saved campaign, which then
            goes on there, with no `save_to`.
        evaluate: Maps parameters to the objective's value, or to a dict of metrics. A value may be
            a pair of mean and standard error, a limit such as "<0.5", or a verdict such as True.
        budget: The total cost, of earlier trials too. It replaces the strategy's.
        executor: A `concurrent.futures` executor, a Dask client or a submitit executor.
            Evaluations run in this process if None.
        workers: How many trials to keep under way. By default, as many as the executor has workers.
        timeout: Seconds of running, not of waiting, after which an evaluation counts as failed.
        save_to: A `.json` file, any other file for SQLite, or a database URL. It is written after
            every result, and the campaign resumes from it if it exists. One call at a time may
            use it.
        max_trials: Stop at this many trials in the experiment.
        max_failures: Raise `CampaignError` after this many failures in a row.
        progress: Show a progress bar.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> run_campaign(client, evaluate, budget=500, save_to="campaign.json")
    """
    if not (isinstance(client, Client) or is_location(client)) or not callable(evaluate):
        raise TypeError(
            "run_campaign takes an ax.api.client.Client or a location, and a function to evaluate."
        )
    if is_location(client) and save_to is not None:
        raise SettingsError("A campaign at a location is saved there: drop save_to.")
    for argument, value in (("budget", budget), ("timeout", timeout), ("max_trials", max_trials)):
        if value is not None:
            check_positive(argument, value)
    check_count("max_failures", max_failures, least=1)
    with contextlib.ExitStack() as stack:
        store = None
        if isinstance(client, Client):
            reading(client, name)  # which refuses another campaign's name
        else:
            store, client = stack.enter_context(opened(client, name, for_a_run=True))
        settings = trial_data_of(client).settings
        has_own_stop = settings.budget or settings.patience or settings.candidates
        if not (budget or max_trials or has_own_stop):
            raise SettingsError("Nothing would stop this campaign: give a budget or max_trials.")
        stack.enter_context(job_time_limit(executor, timeout))
        pool = Workers(executor, workers, timed=timeout is not None)
        stack.callback(pool.close)
        if save_to is not None:
            store = stack.enter_context(checkpoint(client, save_to))
        stack.enter_context(quiet_ax)
        if not progress:
            stack.enter_context(shown("", hide=True))
        bar = stack.enter_context(tqdm(disable=not progress, bar_format="starting"))
        if budget is not None:
            settings_of(hooks.strategy_of(client)).budget = float(budget)
        return Driver(client, evaluate, pool, store, timeout, bar).run(max_trials, max_failures)
