"""Whether intervals are honest for a small target beside thousands of cheap rows."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
import torch
from botorch.test_functions import SyntheticTestFunction
from botorch.test_functions.multi_fidelity import BoreholeMultiFidelity, WingWeightMultiFidelity

from benchmarks.emulation import peers
from benchmarks.emulation.ours import our_model
from benchmarks.emulation.problems import multi_source
from benchmarks.runner import Job
from botorch_gpplus.analysis import prediction_scores

# The widening of the intervals was chosen on the seeds below this one.
FIRST_SEED = 5
TEST_ROWS = 500


class Wave(SyntheticTestFunction):
    """A sum of effects on different length scales. The last input is 0 on the target."""

    dim, continuous_inds, discrete_inds = 5, [0, 1, 2, 3], [4]
    _bounds = [(0.0, 1.0)] * 5

    def _evaluate_true(self, X: torch.Tensor) -> torch.Tensor:
        a, b, c, d, source = X.unbind(-1)
        shared = 5 * torch.sin(4 * a) + 6 * b**2 + 3 * c * d
        return shared + (1 - source) * (1.5 * torch.cos(5 * b) + 2 * a * c)


_wing = partial(multi_source, WingWeightMultiFidelity(), noise=[1, 1])
_wave = partial(multi_source, Wave(), noise=[0.1, 0.1])
_two_boreholes = partial(multi_source, BoreholeMultiFidelity(), noise=[2, 2])
SPLITS = {
    "Wing, 15 target and 2,500 cheap rows": partial(_wing, [15, 2500]),
    "Wing, 15 target and 20,000 cheap rows": partial(_wing, [15, 20_000]),
    "Borehole, 10 target and 2,500 cheap rows": partial(_two_boreholes, [10, 2500]),
    "Wave, 12 target and 2,500 cheap rows": partial(_wave, [12, 2500]),
}


def jobs(seeds: int) -> Iterator[Job]:
    yield from ((name, "GP+", FIRST_SEED + seed) for seed in range(seeds) for name in SPLITS)


def run(problem: str, method: str, seed: int) -> dict[str, float]:
    split = SPLITS[problem](seed=seed)
    predict = peers.fitted(our_model(split))
    return prediction_scores(split.test_Y[:TEST_ROWS], *predict(split.test_X[:TEST_ROWS]))


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    scores = {
        "Fits": ("coverage", "size"),
        "Mean coverage": ("coverage", "mean"),
        "Least coverage": ("coverage", "min"),
        "Median NRMSE": ("nrmse", "median"),
    }
    return {"small-targets": results.groupby("problem").agg(**scores)}
