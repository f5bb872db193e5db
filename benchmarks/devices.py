"""Time the main paths on the CPU and on another device: `python -m benchmarks.devices cuda`."""

import argparse
import time
from itertools import product
from pathlib import Path

import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.distributions import Uniform

from ax_integration import attach_results, gpplus_strategy
from botorch_gpplus import (
    CalibrationGP,
    CostAwareExpectedImprovement,
    Emulator,
    MultiSourceGP,
    optimize_acqf_multi_source,
)
from botorch_gpplus.analysis import calibration_summary
from botorch_gpplus.limits import available_device
from botorch_gpplus.linalg import EXACT_ROWS

# The response peaks at this value of both inputs, and the calibration's parameter has it too.
TRUTH = 0.6


def response(X):
    return -(X[:, :2] - TRUTH).square().sum(-1, keepdim=True)


def data(rows):
    """Two inputs and a source. Every fourth row is the target's, and the rest are biased."""
    X = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(rows, dtype=torch.double)
    X[:, 2] = torch.arange(rows) % 4 > 0
    return X, response(X) + 0.3 * X[:, 2:]


def table(rows):
    X, _ = data(rows)
    return pd.DataFrame(torch.cat([X[:, :2], response(X)], -1).numpy(), columns=["a", "b", "y"])


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    return model


def fit_and_predict(rows, device):
    """The largest error of the target's mean."""
    X, Y = (part.to(device) for part in data(rows))
    posterior = fitted(MultiSourceGP(X, Y, source_dim=2)).posterior(X * X.new_tensor([1, 1, 0]))
    return (posterior.mean - response(X)).abs().max().item()


def fit_and_suggest(rows, device):
    """The regret of the better of two suggestions."""
    X, Y = (part.to(device) for part in data(rows))
    acquisition = CostAwareExpectedImprovement(fitted(MultiSourceGP(X, Y, source_dim=2)), [5, 1])
    bounds = X.new_tensor([[0, 0, 0], [1, 1, 1]])
    return -response(optimize_acqf_multi_source(acquisition, bounds, 2, seed=0)[0]).max().item()


def calibrate(rows, device):
    """The error of the parameter's mean."""
    X, _ = data(rows)
    X[::4, 1] = TRUTH
    Y = (3 * X[:, :1] * X[:, 1:2]).sin()
    X[::4, 1] = torch.nan
    priors = {1: Uniform(*torch.tensor([0.0, 1.0], device=device))}
    model = CalibrationGP(X.to(device), Y.to(device), source_dim=2, calibration_priors=priors)
    return abs(calibration_summary(fitted(model))["mean"][1] - TRUTH)


def emulate(rows, device):
    """The largest error at rows that it has not seen."""
    known, unseen = table(rows), table(2 * rows)[rows:]
    predicted = Emulator.fit(known, "y", device=device, seed=0).predict(unseen[["a", "b"]])
    return (predicted["mean"] - unseen["y"]).abs().max()


def ask_ax(rows, device):
    """The regret of the better of two suggestions, under a rule and a limit on a second metric."""
    client = Client()
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in "ab"])
    client.configure_optimization("y", ["total <= 1.5"])
    client.set_generation_strategy(gpplus_strategy(device=device, seed=0, forbid=["a * b > 1"]))
    attach_results(client, table(rows).assign(total=lambda known: known["a"] + known["b"]))
    points = client.get_next_trials(2).values()
    return -response(torch.tensor([[point["a"], point["b"]] for point in points])).max().item()


def score_candidates(rows, device):
    """The regret of the best of a hundred candidates for each row."""
    X, Y = (part.to(device) for part in data(rows))
    acquisition = CostAwareExpectedImprovement(fitted(MultiSourceGP(X, Y, source_dim=2)), [5, 1])
    candidates = data(101 * rows)[0][rows:].to(device)
    return -response(optimize_acqf_multi_source(acquisition, candidates=candidates)[0]).item()


def move_a_model(rows, device):
    """The largest change in a mean or a variance when a model that the CPU fitted is moved."""
    X, Y = data(rows)
    model = fitted(MultiSourceGP(X, Y, source_dim=2))
    unseen = data(rows + 64)[0][rows:].unsqueeze(-2)
    before = model.posterior(unseen)
    after = model.to(device).posterior(unseen.to(device))
    gaps = [before.mean - after.mean.cpu(), before.variance - after.variance.cpu()]
    return torch.cat(gaps).abs().max().item()


# For each path, the largest error that is still a sound answer.
LIMITS = {
    fit_and_predict: 0.1,
    fit_and_suggest: 0.05,
    calibrate: 0.05,
    emulate: 0.1,
    ask_ax: 0.05,
    score_candidates: 0.05,
    move_a_model: 1e-6,
}
# Up to this many rows the CPU is quickest on one thread.
ONE_THREAD_ROWS = 200
# Only this path runs on a table that takes the approximate solver.
BIG_PATH = emulate
# No further path starts after this, so that the whole check ends within ten minutes.
MAX_SECONDS = 300


def compare(device, sizes):
    """Yields seconds and errors. Each path ends by reading a number, so the device has finished."""
    deadline = time.perf_counter() + MAX_SECONDS
    threads = torch.get_num_threads()
    for rows, path in product(sizes, LIMITS):
        if rows > EXACT_ROWS and path is not BIG_PATH:
            continue
        if rows != sizes[0] and time.perf_counter() > deadline:
            print(f"There was no time for {path.__name__} on {rows} rows.")
            continue
        torch.set_num_threads(1 if rows <= ONE_THREAD_ROWS else threads)
        found = {"path": path.__name__, "rows": rows, "threads": torch.get_num_threads()}
        for name, place in (("CPU", torch.device("cpu")), ("device", device)):
            if rows == sizes[0]:
                path(rows, place)  # the first call loads kernels and libraries
            start = time.perf_counter()
            found[f"{name} error"] = float(path(rows, place))
            found[f"{name} (s)"] = time.perf_counter() - start
        found["speedup"] = found["CPU (s)"] / found["device (s)"]
        found["sound"] = all(found[f"{name} error"] < LIMITS[path] for name in ("CPU", "device"))
        torch.set_num_threads(threads)
        yield found


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help="such as cuda or cuda:1")
    parser.add_argument("--rows", type=int, nargs="+", default=[40, 200, 1000, 20_000])
    parser.add_argument("--store", type=Path, metavar="CSV", help="write the figures there")
    options = parser.parse_args(arguments)
    try:
        device = available_device(options.device)
    except ValueError as error:
        raise SystemExit(str(error)) from None
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    machine = {"device": name, "torch": torch.__version__}
    rows = []
    for found in compare(device, options.rows):
        rows.append(found)
        figures = pd.DataFrame(rows)
        if options.store:  # after each path, so that a run that is stopped keeps its figures
            figures.assign(**machine).to_csv(options.store, index=False, float_format="%.3g")
    print(figures.to_string(index=False, float_format="%.3g"))
    if not figures["sound"].all():
        raise SystemExit(f"These gave wrong answers: {set(figures.path[~figures['sound']])}")


if __name__ == "__main__":
    main()
