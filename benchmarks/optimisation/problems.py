"""Problems for the optimisation study, all stated as minimisation, with source 0 as the target."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from botorch.test_functions import Hartmann
from botorch.test_functions.base import BaseTestProblem
from botorch.test_functions.multi_fidelity import (
    AugmentedBranin,
    BoreholeMultiFidelity,
    WingWeightMultiFidelity,
)
from torch import Tensor

from benchmarks import data
from botorch_gpplus.test_functions import MixedHartmannMultiSource


@dataclass
class Problem:
    """`truth` maps rows, with the source last, to noise-free values."""

    truth: Callable[[Tensor], Tensor]
    bounds: Tensor
    costs: list[float]
    initial: list[int]
    budget: float
    noise: list[float]
    optimum: float
    levels: dict[int, int] = field(default_factory=dict)
    candidates: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.bounds.shape[-1] - 1

    def observe(self, X: Tensor, generator: np.random.Generator) -> Tensor:
        error = torch.tensor(generator.normal(size=len(X)))
        return self.truth(X) + X.new_tensor(self.noise)[X[:, -1].long()] * error


def _analytic(
    function: BaseTestProblem,
    costs: list[float],
    initial: list[int],
    budget: float,
    noise: list[float],
) -> Problem:
    levels = {i: int(function.bounds[1, i]) + 1 for i in function.categorical_inds[:-1]}
    return Problem(
        function.evaluate_true,
        function.bounds,
        costs,
        initial,
        budget,
        noise,
        function.optimal_value,
        levels,
    )


def _hartmann(related: bool, dim: int = 6) -> Problem:
    target = Hartmann(dim=dim)

    def truth(X: Tensor) -> Tensor:
        x = X[:, :-1]
        if related:
            cheap = 0.9 * target.evaluate_true((x + 0.02).clamp_max(1)) + 0.1 * x[:, 0] - 0.3
        else:
            cheap = target.evaluate_true(1 - x.roll(3, -1))
        return torch.where(X[:, -1] == 0, target.evaluate_true(x), cheap)

    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.double).repeat(1, dim + 1)
    return Problem(truth, bounds, [1, 0.1], [5, 14], 30, [0, 0], target.optimal_value)


def _branin() -> Problem:
    """`AugmentedBranin` at its two ends."""
    function = AugmentedBranin()

    def truth(X: Tensor) -> Tensor:
        return function.evaluate_true(torch.cat([X[:, :-1], 1 - X[:, -1:]], -1))

    return Problem(truth, function.bounds, [1, 0.25], [2, 4], 11, [0, 0], function.optimal_value)


def _table(
    table: pd.DataFrame,
    costs: list[float],
    initial: list[int],
    budget: float,
    categorical: bool = False,
) -> Problem:
    inputs = [name for name in table.columns if name != "y"]
    values = torch.tensor(table.drop_duplicates(inputs).to_numpy(dtype=float))
    X, y = values[:, :-1], values[:, -1]
    lookup = dict(zip(map(tuple, X.tolist()), y.tolist(), strict=True))
    bounds = torch.stack(X.aminmax(dim=0))
    levels = {i: int(top) + 1 for i, top in enumerate(bounds[1, :-1])} if categorical else {}

    def truth(rows: Tensor) -> Tensor:
        return rows.new_tensor([lookup[tuple(row)] for row in rows.tolist()])

    optimum = float(y[X[:, -1] == 0].min())
    return Problem(truth, bounds, costs, initial, budget, [0] * len(costs), optimum, levels, X)


def _cofs(shuffle_seed: int | None) -> Problem:
    table = data.cofs()
    table["y"] = -table["y"]
    if shuffle_seed is not None:
        cheap = table["source"] == 1
        table.loc[cheap, "y"] = np.random.default_rng(shuffle_seed).permutation(table.y[cheap])
    return _table(table, [1, 0.065], [3, 20], 20)


def _paired(inputs: pd.DataFrame, *responses: pd.Series) -> pd.DataFrame:
    inputs = inputs.set_axis([f"x{i}" for i in range(inputs.shape[1])], axis=1)
    parts = [inputs.assign(source=code, y=y.to_numpy()) for code, y in enumerate(responses)]
    return pd.concat(parts, ignore_index=True)


def _halides(target: str, cheap: str) -> Problem:
    """The yield of one aryl halide, with another's as a stand-in at a tenth of the cost."""
    yields = data.aryl_halides().pivot_table("y", ["base", "ligand", "additive"], "aryl_halide")
    yields = yields[[target, cheap]].dropna()
    codes = pd.DataFrame(np.transpose(yields.index.codes))
    table = _paired(codes, -yields[target], -yields[cheap])
    return _table(table, [1, 0.1], [3, 15], 18, categorical=True)


def _training() -> Problem:
    """The best log perplexity of a whole run, or of its first twelve checkpoints."""
    curves = data.training_curves()
    settings = ["initial_lr", "model_size", "ff_num_hidden", "num_layers", "bpe"]
    whole, early = (
        np.log(rows.groupby(settings)["perplexity"].min())
        for rows in (curves, curves[curves["checkpoint"] <= 12])
    )
    table = _paired(np.log(whole.index.to_frame(index=False)), whole, early)
    return _table(table, [1, 12 / curves.groupby("run")["checkpoint"].max().mean()], [2, 10], 9)


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "Borehole-5": lambda _: _analytic(
        BoreholeMultiFidelity(), [1000, 100, 10, 100, 10], [3, 3, 15, 3, 15], 16000, [2, 0, 0, 0, 0]
    ),
    "Wing-4": lambda _: _analytic(
        WingWeightMultiFidelity(), [1000, 100, 10, 1], [3, 5, 10, 20], 16000, [1] * 4
    ),
    "Mixed": lambda _: _analytic(MixedHartmannMultiSource(), [20, 4, 1], [4, 5, 20], 500, [0] * 3),
    "Hartmann-good": lambda _: _hartmann(related=True),
    "COFs": lambda _: _cofs(None),
    "Hartmann-unrelated": lambda _: _hartmann(related=False),
    "COFs-shuffled": _cofs,
    "HOIP": lambda _: _table(data.hoip(), [40, 10, 1], [15, 20, 15], 1800, categorical=True),
    "Branin": lambda _: _branin(),
    "Hartmann-3": lambda _: replace(_hartmann(True, 3), costs=[1, 0.25], initial=[2, 4], budget=11),
    "Halides": lambda _: _halides("2-iodopyridine", "2-bromopyridine"),
    "Training": lambda _: _training(),
    "Halides-unrelated": lambda _: _halides("2-iodopyridine", "1-chloro-4-methoxybenzene"),
}
# No default was chosen on these.
UNSEEN = ["Branin", "Hartmann-3", "Halides", "Training", "Halides-unrelated"]
MISLEADING = ["Hartmann-unrelated", "COFs-shuffled", "HOIP", "Halides-unrelated"]
GOOD = [name for name in PROBLEMS if name not in MISLEADING]
