"""The problems. `load(name)` builds one. Never choose a default on those that are set aside."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch.test_functions import Ackley, Branin, Hartmann, Shekel
from botorch.test_functions import multi_fidelity as mf
from botorch.test_functions.base import BaseTestProblem
from botorch.utils.multi_objective import is_non_dominated
from scipy.optimize import minimize

from benchmarks import data
from benchmarks.scoreboard import designs, functions, pools
from benchmarks.scoreboard.problem import Kind, Problem, hypervolume, sobol_designs
from botorch_gpplus.test_functions import MixedHartmannMultiSource

Fields = dict[str, Any]


def _box(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    bounds: Any,
    optimum: float | None = None,
    levels: dict[int, int] | None = None,
) -> Fields:
    bounds, levels = np.array(bounds, dtype=float), levels or {}

    def truth(X: np.ndarray, source: np.ndarray | float) -> np.ndarray:
        return function(X, np.broadcast_to(source, len(X)).astype(float))

    X = sobol_designs(bounds, levels, 4096, seed=0)
    y = truth(X, 0)
    if optimum is None:
        lower, width = bounds[0], bounds[1] - bounds[0]
        optimum = min(
            minimize(lambda u: truth(lower + width * u[None], 0)[0], u, bounds=[(0, 1)]).fun
            for u in (X[y.argsort()[:4]] - lower) / width
        )
    moments = {"optimum": float(optimum), "mean": float(y.mean()), "std": float(y.std())}
    return {"truth": truth, "bounds": bounds, "levels": levels, **moments}


def _cube(function: Callable[..., np.ndarray], lower: float, upper: float, dim: int) -> Fields:
    return _box(function, [[lower] * dim, [upper] * dim])


def _evaluate(function: BaseTestProblem, *columns: np.ndarray) -> np.ndarray:
    rows = torch.tensor(np.column_stack(columns)).clamp(*function.bounds)
    return function.evaluate_true(rows).numpy()


def _sources(function: BaseTestProblem, **known: Any) -> Fields:
    """A BoTorch function whose last input is the source."""
    return _box(partial(_evaluate, function), function.bounds[:, :-1].numpy(), **known)


def _augmented(function: BaseTestProblem) -> Fields:
    """A BoTorch function whose last input is a fidelity, with the target at 1."""
    bounds = function.bounds[:, :-1].numpy()
    fields = _box(lambda X, s: _evaluate(function, X, 1 - s), bounds, function.optimal_value)
    return fields | {"continuous": True}


def _among(function: BaseTestProblem, dim: int) -> Fields:
    """A function of a few evenly spaced columns of the unit cube. The others do nothing."""
    active = (np.arange(function.dim) * dim + dim // 2) // function.dim
    lower, upper = function.bounds.numpy()
    return _box(
        lambda X, _: _evaluate(function, lower + (upper - lower) * X[:, active]),
        [[0] * dim, [1] * dim],
        function.optimal_value,
    )


def _off_centre(function: BaseTestProblem) -> Fields:
    """A function whose optimum is at the origin, on a box that does not have it in the middle."""
    bounds = [[-5] * function.dim, [10] * function.dim]
    return _box(lambda X, _: _evaluate(function, X), bounds, function.optimal_value)


def _pool(table: pd.DataFrame, labels: Sequence[int] = ()) -> Fields:
    values = table.drop_duplicates(list(table.columns[:-1])).to_numpy(dtype=float)
    rows, y = values[:, :-1], values[:, -1]
    lookup = dict(zip(map(tuple, rows.tolist()), y, strict=True))

    def truth(X: np.ndarray, source: np.ndarray | float) -> np.ndarray:
        asked = np.column_stack([X, np.broadcast_to(source, len(X))])
        return np.array([lookup[tuple(row)] for row in asked.tolist()])

    bounds, target = np.stack([rows.min(0), rows.max(0)])[:, :-1], y[rows[:, -1] == 0]
    levels = {column: int(bounds[1, column]) + 1 for column in labels}
    moments = {"optimum": target.min(), "mean": target.mean(), "std": target.std()}
    return {"truth": truth, "bounds": bounds, "levels": levels, "pool": rows, **moments}


def _several(function: Callable[..., np.ndarray], bounds: Any, levels: dict[int, int]) -> Fields:
    def several(X: np.ndarray, source: np.ndarray | float) -> np.ndarray:
        return function(X, np.broadcast_to(source, len(X)).astype(float))

    fields = {"several": several, "truth": lambda X, source: several(X, source)[:, 0]}
    return fields | {"bounds": np.array(bounds, dtype=float), "levels": levels}


def _constrained(
    function: Callable[..., np.ndarray],
    bounds: Any,
    limits: tuple[float, ...],
    optimum: float,
    levels: dict[int, int] | None = None,
) -> Fields:
    """Its spread is that of the feasible designs, and `mean` is the worst of them."""
    fields = _several(function, bounds, levels or {})
    Y = fields["several"](sobol_designs(fields["bounds"], fields["levels"], 128, seed=0), 0)
    feasible = Y[(Y[:, 1:] <= limits).all(1), 0]
    moments = {"optimum": optimum, "mean": feasible.max(), "std": feasible.std()}
    return fields | moments | {"limits": limits}


def _design(exact: Callable[[np.ndarray], np.ndarray], bounds: Any, optimum: float) -> Fields:
    """A formula whose loads must be at most 1, with a coarse model of those."""
    lower, upper = np.array(bounds, dtype=float)

    def function(X: np.ndarray, source: np.ndarray) -> np.ndarray:
        return designs.coarse(exact(X), (X - lower) / (upper - lower), source)

    return _constrained(function, bounds, (1,) * (exact(upper[None]).shape[1] - 1), optimum)


def _objectives(function: Callable[..., np.ndarray], dim: int, reference: tuple) -> Fields:
    """Regret is the share of the best hypervolume that is missing."""
    fields = _several(function, [[0] * dim, [1] * dim], {})
    X = sobol_designs(fields["bounds"], {}, 2048, seed=0)
    on_front = np.column_stack([X[:256, 0], np.full((256, dim - 1), 0.3)])  # as `zdt` has it
    Y = fields["several"](np.vstack([X, on_front]), 0)
    best = hypervolume(Y[is_non_dominated(torch.tensor(-Y)).numpy()], reference)
    return fields | {"reference": reference, "optimum": -best, "mean": 0.0, "std": best}


def _paired(name: str, sign: int = 1) -> Callable[[], Fields]:
    return lambda: _pool(*pools.paired(name, sign))


def _halides(target: str, other: str, **fields: Any) -> Callable[[], Fields]:
    return lambda: _pool(pools.halides(target, other), range(3)) | fields


def _dearer_to_one_side(X: np.ndarray) -> np.ndarray:
    """From 0.5 to 1.5 across the first input of the unit cube."""
    return 0.5 + X[:, 0]


class Entry(NamedTuple):
    """What is known of a problem without its data. `noise` is a share of the target's deviation."""

    kind: Kind
    build: Callable[[], Fields]
    costs: tuple[float, ...]
    budget: float
    noise: float = 0.0
    batch: int = 1
    set_aside: bool = False


_good, _partly = partial(Entry, "good"), partial(Entry, "partly related")
_misleading, _single = partial(Entry, "misleading"), partial(Entry, "one source")
_limited, _pareto = partial(Entry, "constrained"), partial(Entry, "objectives")
_history, _learnt = partial(Entry, "history"), partial(Entry, "learnt costs")
_batches = partial(Entry, "batches")
_BRACKET = [[20, 8, 3, 0], [60, 40, 12, 2]]
_CF3 = "4-(trifluoromethyl)benzene"
_MIXED = {"optimum": MixedHartmannMultiSource().optimal_value, "levels": {4: 4, 5: 5}}

# A good source correlates with the target by 0.9 or more, and a misleading one by under 0.4.
PROBLEMS: dict[str, Entry] = {
    "Currin": _good(lambda: _cube(functions.currin, 0, 1, 2), (1, 0.1), 6),
    "Borehole-5": _good(
        lambda: _sources(mf.BoreholeMultiFidelity()), (1, 0.1, 0.01, 0.1, 0.01), 6, noise=0.02
    ),
    "AugmentedHartmann": _good(lambda: _augmented(mf.AugmentedHartmann()), (1, 0.2), 15),
    "Mixed-Hartmann": _good(
        lambda: _sources(MixedHartmannMultiSource(), **_MIXED), (1, 0.3, 0.1), 15, batch=4
    ),
    "COFs": _good(lambda: _pool(pools.cofs()), (1, 0.065), 10),
    "FPGA-logic": _good(lambda: _pool(pools.fpga("fir", "logic")), (1, 0.05), 8),
    "Rastrigin": _good(lambda: _cube(functions.rastrigin, -0.1, 0.2, 2), (1, 1 / 3, 0.1), 15),
    "Wing-4": _good(
        lambda: _sources(mf.WingWeightMultiFidelity()), (1, 0.2, 0.05, 0.01), 6, set_aside=True
    ),
    "Data-mixtures": _good(lambda: _pool(pools.data_mixtures()), (1, 1 / 60), 6, set_aside=True),
    "Spring-mass": _good(
        lambda: _cube(functions.spring_mass, 1, 4, 4), (1, 1 / 60), 8, set_aside=True
    ),
    "Heterogeneous": _good(
        lambda: _cube(functions.heterogeneous, 0, 1, 2), (1, 0.2), 12, set_aside=True
    ),
    "Forrester": _partly(lambda: _cube(functions.forrester, 0, 1, 1), (1, 0.1), 8),
    "Training": _partly(lambda: _pool(pools.training()), (1, 0.04), 8),
    "Halides": _partly(
        lambda: _pool(pools.halides("3-bromopyridine", "1-iodo-4-methoxybenzene"), range(3)),
        (1, 0.2),
        15,
    ),
    "AugmentedBranin": _partly(
        lambda: _augmented(mf.AugmentedBranin()), (1, 0.2), 10, set_aside=True
    ),
    "Paciorek": _misleading(lambda: _cube(functions.paciorek, 0.3, 1, 2), (1, 0.1), 8, noise=0.05),
    "HOIP": _misleading(lambda: _pool(data.hoip(), range(3)), (1, 0.25, 0.025), 25),
    "FPGA-time": _misleading(lambda: _pool(pools.fpga("spmv", "time")), (1, 0.05), 15),
    "Halides-unrelated": _misleading(
        lambda: _pool(pools.halides("2-iodopyridine", "1-chloro-4-methoxybenzene"), range(3)),
        (1, 0.1),
        15,
        set_aside=True,
    ),
    "Hartmann-6-of-25": _single(lambda: _among(Hartmann(6), 25), (1,), 40),
    "Hartmann-3": _single(lambda: _among(Hartmann(3), 3), (1,), 20, noise=0.1),
    "Arylation": _single(lambda: _pool(pools.arylation(), range(3)), (1,), 24, batch=4),
    "Branin-2-of-30": _single(lambda: _among(Branin(), 30), (1,), 25, set_aside=True),
    "Redoxmers": _single(lambda: _pool(pools.redoxmers(), range(4)), (1,), 15, set_aside=True),
    "Intermetallics": _good(_paired("intermetallics"), (1, 0.05), 15),
    "Photoswitches": _good(_paired("photoswitches", -1), (1, 0.05), 15, set_aside=True),
    "x264": _partly(_paired("x264_time"), (1, 0.05), 15),
    "Binding-FEP": _partly(_paired("binding_fep"), (1, 0.1), 15),
    "LCBench-adult": _partly(_paired("lcbench_adult", -1), (1, 0.05), 15),
    "Halides-CF3": _partly(_halides(f"1-bromo-{_CF3}", f"1-chloro-{_CF3}"), (1, 0.05), 15),
    "LCBench-fashion": _partly(_paired("lcbench_fashion", -1), (1, 0.05), 15, set_aside=True),
    "Concrete": _partly(_paired("concrete", -1), (1, 0.036), 15, set_aside=True),
    "Halides-pyridine": _partly(
        _halides("3-chloropyridine", "3-bromopyridine"), (1, 0.05), 15, set_aside=True
    ),
    "Binding-docking": _misleading(_paired("binding_docking"), (1, 0.02), 15),
    "FPGA-dct": _misleading(lambda: _pool(pools.fpga("dct", "time")), (1, 0.05), 15),
    "FPGA-sort": _misleading(lambda: _pool(pools.fpga("mergesort", "time")), (1, 0.05), 15),
    "Bracket": _limited(
        lambda: _constrained(designs.mesh, _BRACKET, (1, 1.5), 106.8, {3: 3}), (1, 0.1), 6
    ),
    "Cantilever": _limited(
        lambda: _design(designs.cantilever, [[1.5] * 5, [9] * 5], 1.33995), (1, 0.1), 10
    ),
    "Gramacy": _limited(lambda: _design(designs.gramacy, [[0, 0], [1, 1]], 0.5997), (1, 0.1), 8),
    "Column": _limited(
        lambda: _design(designs.column, [[2, 0.2], [14, 0.8]], 26.531), (1, 0.1), 6, set_aside=True
    ),
    "Truss": _limited(
        lambda: _design(designs.truss, [[0.3, 0.1], [1, 1]], 263.895), (1, 0.1), 8, set_aside=True
    ),
    "Convex-front": _pareto(
        lambda: _objectives(partial(functions.zdt, power=0.5), 4, (1.1, 1.5)), (1, 0.1), 10
    ),
    "Six-objectives": _pareto(
        lambda: _objectives(partial(functions.distances, count=6), 4, (1,) * 6), (1,), 14
    ),
    "Concave-front": _pareto(
        lambda: _objectives(partial(functions.zdt, power=2), 3, (1.1, 1.5)),
        (1, 0.1),
        10,
        set_aside=True,
    ),
    "Pyridine-history": _history(
        _halides("2-iodopyridine", "2-bromopyridine", history_rows=100), (1,), 10
    ),
    "CF3-history": _history(
        _halides(f"1-iodo-{_CF3}", f"1-bromo-{_CF3}", history_rows=100), (1,), 10, set_aside=True
    ),
    "Currin-costs": _learnt(
        lambda: _cube(functions.currin, 0, 1, 2) | {"cost_factor": _dearer_to_one_side}, (1, 0.1), 6
    ),
    "Hartmann-3-costs": _learnt(
        lambda: _among(Hartmann(3), 3) | {"cost_factor": _dearer_to_one_side},
        (1,),
        15,
        set_aside=True,
    ),
    "Hartmann-6-by-12": _batches(lambda: _among(Hartmann(6), 6), (1,), 60, batch=12),
    "Shekel-by-24": _batches(lambda: _among(Shekel(5), 4), (1,), 96, noise=0.05, batch=24),
    "Arylation-by-12": _batches(lambda: _pool(pools.arylation(), range(3)), (1,), 36, batch=12),
    "Ackley-by-16": _batches(lambda: _off_centre(Ackley(4)), (1,), 64, batch=16, set_aside=True),
}


@cache
def load(name: str) -> Problem:
    """Raises `MissingDataError` if the problem's table is not in GPPLUS_DATA."""
    entry = PROBLEMS[name]._asdict()
    fields = entry.pop("build")() | entry
    return Problem(name=name, **fields | {"noise": fields["noise"] * fields["std"]})
