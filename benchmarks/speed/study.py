"""Speed and memory, each against a peer in the same run."""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import pandas as pd
import torch
from botorch.models import MixedSingleTaskGP
from botorch.models.transforms import Normalize
from threadpoolctl import threadpool_limits

from ax_integration import gpplus_strategy, run_campaign
from benchmarks import data
from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import (
    PROBLEMS,
    Split,
    single_source,
    smooth,
    split_table,
    uniform,
)
from benchmarks.runner import Job
from benchmarks.scoreboard.ours import make_client
from benchmarks.speed.waits import WAITS, Borehole, nrmse, seconds, small_fit
from botorch_gpplus import CostAwareExpectedImprovement, optimize_acqf_multi_source, paper_defaults
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.test_functions import BoreholeMixed

STARTS = 32
PEER_SECONDS = 240
SLEEP_SECONDS = 4
Result = dict[str, Any]


def objective(rows: int) -> Result:
    """The paper's model, per start of its 32, against a bare Cholesky and inverse."""
    density = Objective(our_model(single_source(BoreholeMixed(), rows, 0), **paper_defaults()))
    points = density.starts(STARTS, torch.Generator().manual_seed(0), spread=0.3)
    K = density.ensemble(density.X, density.y)[0][0].detach() + torch.eye(rows)
    calls = (
        lambda: density.value_and_gradient(points),
        lambda: [torch.cholesky_inverse(torch.linalg.cholesky(K)) for _ in range(STARTS)],
    )
    times = [[seconds(call) / STARTS for call in calls] for _ in range(1 + 1500 // rows)]
    ours, peer = map(median, zip(*times, strict=True))
    return {"ours": ours, "peer": peer}


def warm_start() -> Result:
    """Fifty refits, each after one more row, against cold fits at the first and last size."""
    split = single_source(BoreholeMixed(), 150, 0)

    def fit(rows: int, previous: Any = None) -> tuple[Any, float, float]:
        model = our_model(
            replace(split, train_X=split.train_X[:rows], train_Y=split.train_Y[:rows])
        )
        start = time.process_time()
        if previous is not None:
            model.load_state_dict(previous.state_dict())
        predict = peers.fitted(model)
        return model, time.process_time() - start, nrmse(split, predict) if rows == 150 else 0

    model, first, _ = fit(100)
    warm = 0.0
    for rows in range(101, 151):
        model, spent, error = fit(rows, model)
        warm += spent / 50
    _, last, cold_error = fit(150)
    return {"ours": warm, "peer": (first + last) / 2, "our_nrmse": error, "peer_nrmse": cold_error}


def suggestion() -> Result:
    """Three suggestions on Borehole-Mixed from 100 trials on, each after one more result."""
    result = {}
    for name in ("ours", "peer"):
        borehole = Borehole(100, ours=name == "ours")
        times = []
        for _ in range(3):
            borehole.add_result()
            times.append(borehole.time_of(1))
        result[name] = mean(times)
    return result


def _many_levels(rows: int) -> Split:
    generator = torch.Generator().manual_seed(0)
    X = torch.randint(20, (rows + 1000, 6), generator=generator)
    hidden = torch.randn(20, 6, generator=generator, dtype=torch.double).gather(0, X)
    Y = hidden.sum(-1, True) + hidden[:, :1] * hidden[:, 1:2]
    X = X.double()
    return Split(X[:rows], Y[:rows], X[rows:], Y[rows:], dict.fromkeys(range(6), 20))


def _large_fit(rows: int, many_levels: bool, ours: bool) -> tuple[float, float]:
    split = (
        _many_levels(rows) if many_levels else single_source(BoreholeMixed(noise_std=0.5), rows, 0)
    )
    start = time.process_time()
    if ours:
        predict = peers.fitted(our_model(split))
    else:
        scaling = Normalize(8, indices=split.numeric) if split.numeric else None
        model = MixedSingleTaskGP(
            split.train_X, split.train_Y, list(split.levels), input_transform=scaling
        )
        predict = peers.fitted(model, optimizer_kwargs={"timeout_sec": PEER_SECONDS})
    return time.process_time() - start, nrmse(split, predict)


def _many_rows(as_candidates: bool) -> tuple[float, None]:
    model = our_model(single_source(BoreholeMixed(), 100, 0))
    peers.fitted(model)
    X = uniform(BoreholeMixed(), 100_000, torch.Generator().manual_seed(1))
    if as_candidates:
        return seconds(
            lambda: optimize_acqf_multi_source(
                CostAwareExpectedImprovement(model, [1]), candidates=X
            )
        ), None
    return seconds(lambda: model.posterior(X).variance), None


def _with_peak(call: Callable[[], tuple[float, Any]]) -> tuple[float, Any, float]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with threadpool_limits(1):
        result = call()
    # Not `ru_maxrss`, which a new process inherits from its parent. Linux only.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return *result, int(peak[1]) / 2**20


def isolated(ours: Callable[..., Any], peer: Callable[..., Any] | None = None) -> Result:
    """Each in a new process, so that its peak memory is its own."""
    result = {}
    for keys, call in (
        (["ours", "our_nrmse", "our_gb"], ours),
        (["peer", "peer_nrmse", "peer_gb"], peer),
    ):
        if call is not None:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                result |= dict(zip(keys, pool.submit(_with_peak, call).result(), strict=True))
    return result


def large_fit(rows: int, many_levels: bool = False) -> Result:
    return isolated(*(partial(_large_fit, rows, many_levels, ours) for ours in (True, False)))


def workers() -> Result:
    """Wall time of 24 sleeping evaluations with four workers, against one."""

    def evaluate(point: dict[str, Any]) -> float:
        time.sleep(SLEEP_SECONDS)
        return (point["x0"] - 0.3) ** 2 + point["x1"] - point["x2"]

    result = {}
    for name, count in (("ours", 4), ("peer", 1)):
        client = make_client(torch.tensor([[0.0, 0, 0], [1, 1, 1]]), {2: 2})
        client.set_generation_strategy(gpplus_strategy("x2", 0, {0: 5, 1: 1}, seed=0))
        with ThreadPoolExecutor(count) as pool:
            call = partial(
                run_campaign, client, evaluate, executor=pool, max_trials=24, progress=False
            )
            result[name] = seconds(call, time.monotonic)
    return result


SMALL: dict[str, Callable[[int], Split]] = {
    "one number and a label, 12 rows": partial(smooth, 12, numbers=1),
    "two numbers and a label, 100 rows": partial(smooth, 100),
    "four numbers and a label, 60 rows": partial(smooth, 60, numbers=4),
    "labels alone, 30 rows of NTA": lambda seed: split_table(data.nta(), 30, seed),
    "labels alone, 100 rows of NTA": PROBLEMS["NTA"],
    "labels alone, 150 rows of HOIP": PROBLEMS["HOIP"],
    "labels alone, 60 redoxmers": lambda seed: split_table(data.redoxmers("gsol"), 60, seed, 4),
}
CASES: dict[str, tuple[str, Callable[[], Result]]] = {
    "Objective, 300 rows": ("Cholesky and inverse", partial(objective, 300)),
    **{f"Fit, {name}": ("MixedSingleTaskGP", partial(small_fit, p)) for name, p in SMALL.items()},
    "Warm refit": ("Cold fit", warm_start),
    "Ax suggestion": ("Stock Ax", suggestion),
    "Four workers": ("One worker", workers),
    "Fit, 120 levels, 300 rows": ("MixedSingleTaskGP", partial(large_fit, 300, True)),
    "Fit, 1000 rows": ("MixedSingleTaskGP", partial(large_fit, 1000)),
    "Predict 100,000 rows": ("none", partial(isolated, partial(_many_rows, False))),
    "Choose from 100,000 candidates": ("none", partial(isolated, partial(_many_rows, True))),
}


def jobs(seeds: int) -> Iterator[Job]:
    return ((name, peer, 0) for name, (peer, _) in (WAITS | CASES).items())


def run(problem: str, method: str, seed: int) -> Result:
    return (WAITS | CASES)[problem][1]()


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = {
        "method": "Peer",
        "ours": "Ours, s",
        "peer": "Peer, s",
        "ratio": "Ratio",
        "our_nrmse": "Our NRMSE",
        "peer_nrmse": "Peer's NRMSE",
        "our_gb": "Our GB",
        "peer_gb": "Peer's GB",
    }
    table = results.set_index("problem").reindex(columns=list(names))
    table["ratio"] = table["ours"] / table["peer"]
    table = table.rename(columns=names)
    waits = table.reindex(list(WAITS)).dropna(how="all").iloc[:, :4]
    return {"waits": waits, "speed": table.reindex(list(CASES)).dropna(how="all")}


def compare_devices(device: torch.device) -> pd.DataFrame:
    """Wall seconds of the default fit on `device` and on the CPU."""
    times: dict[str, dict[int, float]] = {}
    for place in (device, torch.device("cpu")):
        for rows in (20, 100, 1000):  # the first only warms the device up
            split = single_source(BoreholeMixed(), rows, 0)
            model = our_model(
                replace(split, train_X=split.train_X.to(place), train_Y=split.train_Y.to(place))
            )
            times.setdefault(str(place), {})[rows] = seconds(
                partial(peers.fitted, model), time.monotonic
            )
    return pd.DataFrame(times).iloc[1:].rename_axis("rows")
