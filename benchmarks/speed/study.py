"""Speed and memory, each against a peer in the same run."""

import gc
import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import torch
from botorch.models import MixedSingleTaskGP
from botorch.models.transforms import Normalize
from threadpoolctl import threadpool_limits

from ax_integration import gpplus_strategy, hooks, load_campaign, run_campaign, save_campaign
from ax_integration.storage.fits import FITS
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
from botorch_gpplus import CostAwareExpectedImprovement, optimize_acqf_multi_source, paper_defaults
from botorch_gpplus.analysis import prediction_scores
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.test_functions import BoreholeMixed

STARTS = 32
FIT_SEEDS = 5
PEER_SECONDS = 240
SLEEP_SECONDS = 4
Result = dict[str, Any]


def _seconds(call: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    call()
    return clock() - start


def _nrmse(split: Split, predict: peers.Predictor) -> float:
    return prediction_scores(split.test_Y, *predict(split.test_X))["nrmse"]


def objective(rows: int) -> Result:
    """The paper's model, per start of its 32, against a bare Cholesky and inverse."""
    density = Objective(our_model(single_source(BoreholeMixed(), rows, 0), **paper_defaults()))
    points = density.starts(STARTS, torch.Generator().manual_seed(0), spread=0.3)
    K = density.ensemble(density.X, density.y)[0][0].detach() + torch.eye(rows)
    calls = (
        lambda: density.value_and_gradient(points),
        lambda: [torch.cholesky_inverse(torch.linalg.cholesky(K)) for _ in range(STARTS)],
    )
    times = [[_seconds(call) / STARTS for call in calls] for _ in range(1 + 1500 // rows)]
    ours, peer = map(median, zip(*times, strict=True))
    return {"ours": ours, "peer": peer}


def small_fit(problem: Callable[[int], Split]) -> Result:
    """Means over some seeds, with the two models fitted in turn."""
    peers.fitted(our_model(smooth(12, 0)))  # a process's first fit also pays for imports
    results = []
    for seed in range(FIT_SEEDS):
        split, result = problem(seed), {}
        for name, score, fit in (
            ("ours", "our_nrmse", lambda split: peers.fitted(our_model(split))),
            ("peer", "peer_nrmse", peers.mixed),
        ):
            start = time.process_time()
            predict = fit(split)
            result |= {name: time.process_time() - start, score: _nrmse(split, predict)}
        results.append(result)
    return pd.DataFrame(results).mean().to_dict()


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
        return model, time.process_time() - start, _nrmse(split, predict) if rows == 150 else 0

    model, first, _ = fit(100)
    warm = 0.0
    for rows in range(101, 151):
        model, seconds, error = fit(rows, model)
        warm += seconds / 50
    _, last, cold_error = fit(150)
    return {"ours": warm, "peer": (first + last) / 2, "our_nrmse": error, "peer_nrmse": cold_error}


def _attach(client: Any, function: BoreholeMixed, row: torch.Tensor) -> None:
    point = {f"x{i}": int(v) if i in (0, 5) else v for i, v in enumerate(row.tolist())}
    client.complete_trial(client.attach_trial(point), {"y": float(function(row))})


def suggestion() -> Result:
    """Ten suggestions on Borehole-Mixed from 100 trials on, the cold first one included."""
    function, result = BoreholeMixed(), {}
    for name in ("ours", "peer"):
        client = make_client(function.bounds, {0: 5, 5: 5})
        for row in uniform(function, 100, torch.Generator().manual_seed(0)):
            _attach(client, function, row)
        if name == "ours":
            client.set_generation_strategy(gpplus_strategy(seed=0))
        else:
            client.configure_generation_strategy(initialize_with_center=False)
        start = time.process_time()
        for _ in range(10):
            ((index, point),) = client.get_next_trials(1).items()
            row = torch.tensor([point[f"x{i}"] for i in range(8)], dtype=torch.double)
            client.complete_trial(index, {"y": float(function(row))})
        result[name] = (time.process_time() - start) / 10
    return result


def batch() -> Result:
    """Three batches of 8 on Borehole-Mixed from 24 trials on, each against one suggestion."""
    function, seconds = BoreholeMixed(), {1: 0.0, 8: 0.0}
    clients = {size: make_client(function.bounds, {0: 5, 5: 5}) for size in seconds}
    for size, client in clients.items():
        client.set_generation_strategy(gpplus_strategy(seed=0))
        for count, row in enumerate(uniform(function, 27, torch.Generator().manual_seed(0)), 1):
            _attach(client, function, row)
            if count >= 24:
                gc.collect()  # a full collection takes as long as a suggestion
                start = time.process_time()
                trials = client.get_next_trials(size)
                seconds[size] += (count > 24) * (time.process_time() - start)  # the first is cold
                for index in trials:
                    client.mark_trial_abandoned(index)
    return {"ours": seconds[8] / 3, "peer": seconds[1] / 3}


def after_loading(rows: int, keep_fit: bool = True) -> Result:
    """Five suggestions on Borehole-Mixed, each by a loaded client and by the one that was saved."""
    function = BoreholeMixed()
    client = make_client(function.bounds, {0: 5, 5: 5})
    client.set_generation_strategy(gpplus_strategy(seed=0))
    for row in uniform(function, rows, torch.Generator().manual_seed(0)):
        _attach(client, function, row)
    trials = client.get_next_trials(1)
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(5):
            ((index, point),) = trials.items()
            row = torch.tensor([point[f"x{i}"] for i in range(8)], dtype=torch.double)
            client.complete_trial(index, {"y": float(function(row))})
            save_campaign(client, path := Path(folder, "campaign.json"))
            loaded = load_campaign(path)
            if not keep_fit:
                del hooks.properties(hooks.experiment_of(loaded))[FITS]
            gc.collect()
            ours = _seconds(partial(loaded.get_next_trials, 1))
            start = time.process_time()
            trials = client.get_next_trials(1)
            times.append({"ours": ours, "peer": time.process_time() - start})
    return pd.DataFrame(times).mean().to_dict()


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
    return time.process_time() - start, _nrmse(split, predict)


def _many_rows(as_candidates: bool) -> tuple[float, None]:
    model = our_model(single_source(BoreholeMixed(), 100, 0))
    peers.fitted(model)
    X = uniform(BoreholeMixed(), 100_000, torch.Generator().manual_seed(1))
    if as_candidates:
        return _seconds(
            lambda: optimize_acqf_multi_source(
                CostAwareExpectedImprovement(model, [1]), candidates=X
            )
        ), None
    return _seconds(lambda: model.posterior(X).variance), None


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
            result[name] = _seconds(call, time.monotonic)
    return result


SMALL: dict[str, Callable[[int], Split]] = {
    "one number and a label, 12 rows": partial(smooth, 12, numbers=1),
    "two numbers and a label, 30 exact rows": partial(smooth, 30, noise=0),
    "two numbers and a label, 100 rows": partial(smooth, 100),
    "four numbers and a label, 60 rows": partial(smooth, 60, numbers=4),
    "labels alone, 30 rows of NTA": lambda seed: split_table(data.nta(), 30, seed),
    "labels alone, 100 rows of NTA": PROBLEMS["NTA"],
    "labels alone, 150 rows of HOIP": PROBLEMS["HOIP"],
    "labels alone, 60 redoxmers": lambda seed: split_table(data.redoxmers("gsol"), 60, seed, 4),
}
CASES: dict[str, tuple[str, Callable[[], Result]]] = {
    **{
        f"Objective, {n} rows": ("Cholesky and inverse", partial(objective, n))
        for n in (100, 300, 1000)
    },
    **{f"Fit, {name}": ("MixedSingleTaskGP", partial(small_fit, p)) for name, p in SMALL.items()},
    "Warm refit": ("Cold fit", warm_start),
    "Ax suggestion": ("Stock Ax", suggestion),
    "Batch of 8": ("One suggestion", batch),
    "After loading, 30 trials": ("Warm suggestion", partial(after_loading, 30)),
    "After loading, 100 trials": ("Warm suggestion", partial(after_loading, 100)),
    "After loading without the fit": ("Warm suggestion", partial(after_loading, 100, False)),
    "Four workers": ("One worker", workers),
    "Fit, 120 levels, 300 rows": ("MixedSingleTaskGP", partial(large_fit, 300, True)),
    "Fit, 1000 rows": ("MixedSingleTaskGP", partial(large_fit, 1000)),
    "Predict 100,000 rows": ("none", partial(isolated, partial(_many_rows, False))),
    "Choose from 100,000 candidates": ("none", partial(isolated, partial(_many_rows, True))),
}


def jobs(seeds: int) -> Iterator[Job]:
    return ((name, peer, 0) for name, (peer, _) in CASES.items())


def run(problem: str, method: str, seed: int) -> Result:
    return CASES[problem][1]()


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
    table = results.set_index("problem").reindex(index=list(CASES), columns=list(names))
    table["ratio"] = table["ours"] / table["peer"]
    return {"speed": table.dropna(how="all").rename(columns=names)}


def compare_devices(device: torch.device) -> pd.DataFrame:
    """Wall seconds of the default fit on `device` and on the CPU."""
    seconds: dict[str, dict[int, float]] = {}
    for place in (device, torch.device("cpu")):
        for rows in (20, 100, 1000):  # the first only warms the device up
            split = single_source(BoreholeMixed(), rows, 0)
            model = our_model(
                replace(split, train_X=split.train_X.to(place), train_Y=split.train_Y.to(place))
            )
            seconds.setdefault(str(place), {})[rows] = _seconds(
                partial(peers.fitted, model), time.monotonic
            )
    return pd.DataFrame(seconds).iloc[1:].rename_axis("rows")
