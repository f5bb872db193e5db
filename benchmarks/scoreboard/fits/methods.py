"""Which model a name stands for, and the tables that it is fitted to. Any other name is ours."""

import time
from collections.abc import Callable, Collection
from functools import partial

from botorch.exceptions import ModelFittingError

from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import CATEGORICAL, MULTI_SOURCE, Split
from benchmarks.emulation.problems import PROBLEMS as PAPER
from benchmarks.runner import Result
from benchmarks.scoreboard.fits.problems import MISTYPED, PROBLEMS, TABLES, load
from botorch_gpplus import paper_defaults
from botorch_gpplus.analysis import prediction_scores

STOCK, STOCK_LOG, PURSUIT = "stock", "stock-log", "relevance-pursuit"
# By the number of sources. The first set falls with each source's error, and the second evenly.
BY_ERROR = {4: [1, 0.96, 0.83, 0.49], 5: [1, 0.49, 0.8, 0.83, 0.86]}
EVEN = {4: [1, 0.75, 0.5, 0.25], 5: [1, 0.8, 0.6, 0.4, 0.2]}
PEERS: dict[str, tuple[Callable[[Split], peers.Predictor], Collection[str]]] = {
    STOCK: (peers.stock, [*TABLES, *PAPER]),
    STOCK_LOG: (peers.stock_on_log, [name for name in TABLES if TABLES[name].kind == "skewed"]),
    PURSUIT: (peers.relevance_pursuit, [name + MISTYPED for name in TABLES]),
    "integer-codes": (peers.single_task, CATEGORICAL + MULTI_SOURCE),
    "one-hot": (peers.one_hot, CATEGORICAL + MULTI_SOURCE),
    "stmf-by-error": (partial(peers.multi_fidelity, fidelities=BY_ERROR), MULTI_SOURCE),
    "stmf-even": (partial(peers.multi_fidelity, fidelities=EVEN), MULTI_SOURCE),
    "stock-on-target": (peers.target_only, MULTI_SOURCE),
    "multi-task": (peers.multi_task, MULTI_SOURCE),
    "smt": (peers.smt, PAPER),
    "gpplus": (peers.authors_package, PAPER),
}
# After one of our names, this means our model with neither outliers nor a warp.
PLAIN = "-plain"
# Our model with the published settings.
PUBLISHED = "paper-defaults"


def companions(name: str) -> list[str]:
    return [] if name in (*PEERS, PUBLISHED) or name.endswith(PLAIN) else [name + PLAIN]


def applies(problem: str, method: str) -> bool:
    if method in PEERS:
        return problem in PEERS[method][1]
    if method.endswith(PLAIN):
        return problem in TABLES and PROBLEMS[problem].kind != "fusion"
    return method != PUBLISHED or problem in PAPER


def _fit(split: Split, method: str) -> tuple[peers.Predictor, Result]:
    """The predictor and, for our model, the number of rows that it discounted."""
    if method in PEERS:
        return PEERS[method][0](split), {}
    if method.endswith(PLAIN):
        model = our_model(split, robust=False, learn_warp=False)
    else:
        model = our_model(split, **(paper_defaults() if method == PUBLISHED else {}))
    return peers.fitted(model), {"discounted": int(model.discounted.sum())}


def run(problem: str, method: str, seed: int) -> Result:
    split = load(problem, seed)
    start = time.process_time()
    try:
        predict, counts = _fit(split, method)
    except ModelFittingError:
        if method not in PEERS:
            raise
        return {"failed": True}
    seconds = time.process_time() - start
    scores = prediction_scores(split.test_Y, *predict(split.test_X)) | {"seconds": seconds}
    return {name: float(f"{value:.4g}") for name, value in scores.items()} | counts
