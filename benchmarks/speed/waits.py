"""The calls at which people wait. Each gives its CPU seconds, and those of a yardstick."""

import gc
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client

from ax_integration import gpplus_strategy
from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import Split, smooth, uniform
from benchmarks.runner import Result
from benchmarks.scoreboard.campaign import Campaign
from benchmarks.scoreboard.methods import OPTUNA, PEERS, SINGLE
from benchmarks.scoreboard.ours import make_client, through_ax
from benchmarks.scoreboard.problems import load
from botorch_gpplus.analysis import prediction_scores
from botorch_gpplus.test_functions import BoreholeMixed

CAMPAIGN_SEEDS = 2


def seconds(call: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    gc.collect()  # a full collection takes as long as a suggestion
    start = clock()
    call()
    return clock() - start


def nrmse(split: Split, predict: peers.Predictor) -> float:
    return prediction_scores(split.test_Y, *predict(split.test_X))["nrmse"]


class Borehole:
    """A client on Borehole-Mixed with some random trials, and with our strategy or Ax's own."""

    def __init__(self, trials: int, ours: bool = True, candidates: int = 0) -> None:
        self.function = BoreholeMixed()
        self.generator = torch.Generator().manual_seed(0)
        self.client = make_client(self.function.bounds, {0: 5, 5: 5})
        for _ in range(trials):
            self.add_result()
        if not ours:
            self.client.configure_generation_strategy(initialize_with_center=False)
            return
        listed = self._designs(candidates) if candidates else None
        self.client.set_generation_strategy(gpplus_strategy(seed=0, candidates=listed))
        self.time_of(1)  # the first fit is cold

    def _designs(self, count: int) -> pd.DataFrame:
        table = pd.DataFrame(uniform(self.function, count, self.generator).numpy())
        return table.astype({0: int, 5: int}).add_prefix("x")

    def add_result(self) -> None:
        (point,) = self._designs(1).to_dict("records")
        value = self.function(torch.tensor(list(point.values()), dtype=torch.double))
        self.client.complete_trial(self.client.attach_trial(point), {"y": float(value)})

    def time_of(self, count: int) -> float:
        """That of a batch, which is then abandoned."""
        trials: dict[int, Any] = {}
        spent = seconds(lambda: trials.update(self.client.get_next_trials(count)))
        assert len(trials) == count
        for index in trials:
            self.client.mark_trial_abandoned(index)
        return spent


@cache
def warm(count: int, repeats: int) -> float:
    """The mean time of some batches from 25 trials on, each after one more result."""
    borehole = Borehole(24)
    times = []
    for _ in range(repeats):
        borehole.add_result()
        times.append(borehole.time_of(count))
    return float(np.mean(times))


def after_loading() -> Result:
    """Three suggestions from 100 trials on, by a loaded client and by the one that was saved."""
    borehole = Borehole(100)
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(3):
            borehole.add_result()
            borehole.client.save_to_json_file(path := str(Path(folder, "campaign.json")))
            loaded = Client.load_from_json_file(path)
            ours = seconds(partial(loaded.get_next_trials, 1))
            times.append({"ours": ours, "peer": borehole.time_of(1)})
    return pd.DataFrame(times).mean().to_dict()


def campaigns(problem: str, peer: str, **changes: Any) -> Result:
    """Means over some seeds, of ours through Ax and of one peer."""
    changed = replace(load(problem), **changes)
    plays = {"ours": through_ax, "peer": PEERS[peer]}
    for play in plays.values():  # a first campaign also pays for imports
        play(Campaign(replace(load("Hartmann-3"), budget=6), 0))
    times = [
        {name: seconds(partial(play, Campaign(changed, seed))) for name, play in plays.items()}
        for seed in range(CAMPAIGN_SEEDS)
    ]
    return pd.DataFrame(times).mean().to_dict()


def small_fit(problem: Callable[[int], Split], seeds: int = 3) -> Result:
    """Means over some seeds, with the two models fitted in turn."""
    peers.fitted(our_model(smooth(12, 0)))  # a process's first fit also pays for imports
    results = []
    for seed in range(seeds):
        split = problem(seed)
        result = {}
        for name, score, fit in (
            ("ours", "our_nrmse", lambda split: peers.fitted(our_model(split))),
            ("peer", "peer_nrmse", peers.mixed),
        ):
            torch.manual_seed(seed)
            start = time.process_time()
            predict = fit(split)
            result |= {name: time.process_time() - start, score: nrmse(split, predict)}
        results.append(result)
    return pd.DataFrame(results).mean().to_dict()


def ten_objectives() -> Result:
    """The first suggestion after 20 results. Each objective is a distance from its own centre."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(size=(20, 4))).add_prefix("x")
    centres = random.uniform(size=(10, 4))
    losses = {f"y{k}": ((table - centre) ** 2).sum(axis=1) for k, centre in enumerate(centres)}
    result = {}
    for name in ("ours", "peer"):
        Borehole(12, ours=name == "ours").time_of(1)  # it pays for the imports
        client = make_client(np.array([[0.0] * 4, [1.0] * 4]), {})
        client.configure_optimization(", ".join(f"-{metric}" for metric in losses))
        if name == "ours":
            client.set_generation_strategy(gpplus_strategy(seed=0))
        else:
            client.configure_generation_strategy(initialize_with_center=False)
        results = pd.DataFrame(losses).to_dict("records")
        for point, values in zip(table.to_dict("records"), results, strict=True):
            client.complete_trial(client.attach_trial(point), values)
        result[name] = seconds(partial(client.get_next_trials, 1))
    return result


@cache
def from_list(candidates: int) -> dict[int, float]:
    """The times of one suggestion and of a batch of 8, after 30 trials."""
    borehole = Borehole(30, candidates=candidates)
    times = {}
    for count in (1, 8):
        borehole.add_result()
        times[count] = borehole.time_of(count)
    return times


# For each call, what it is held against, and the function that times both.
WAITS: dict[str, tuple[str, Callable[[], Result]]] = {
    "A batch of 8": ("One suggestion", lambda: {"ours": warm(8, 4), "peer": warm(1, 4)}),
    "A batch of 96": ("A batch of 8", lambda: {"ours": warm(96, 1), "peer": warm(8, 4)}),
    "The first suggestion after loading": ("One suggestion", after_loading),
    "A campaign with outcome constraints": ("Stock BoTorch", partial(campaigns, "Gramacy", SINGLE)),
    "A campaign of 45 trials with one source": (
        "Optuna",
        partial(campaigns, "Hartmann-3", OPTUNA, budget=45),
    ),
    "A fit of 100 exact rows": (
        "MixedSingleTaskGP",
        partial(small_fit, partial(smooth, 100, noise=0), seeds=8),
    ),
    "A batch of 8 from 100,000 candidates": (
        "One from them",
        lambda: {"ours": from_list(100_000)[8], "peer": from_list(100_000)[1]},
    ),
    "The same batch": (
        "8 from 10,000",
        lambda: {"ours": from_list(100_000)[8], "peer": from_list(10_000)[8]},
    ),
    "A suggestion with ten objectives": ("Stock Ax", ten_objectives),
}
