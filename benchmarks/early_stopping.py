"""How to learn from runs that were stopped early: `python -m benchmarks.early_stopping`.

Random configurations are trained under the median stopping rule, on real training curves. Each
method then predicts the final perplexity of the configurations that were not tried.
"""

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from ax_integration.data.curves import carried
from benchmarks import data
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.fit import Sampler

SEEDS, TRIALS, UNCHECKED_TRIALS, CHECKS, PICKS = 8, 24, 4, (5, 10, 20, 40), 3
SETTINGS = ["initial_lr", "model_size", "ff_num_hidden", "num_layers", "bpe"]
# The checkpoints of a whole run.
FULL = 100


def best_so_far():
    """Each configuration's first run, by checkpoint. One that stopped early keeps its value."""
    curves = data.training_curves()
    curves = curves[curves["run"] == curves.groupby(SETTINGS)["run"].transform("min")]
    table = curves.pivot(index=SETTINGS, columns="checkpoint", values="perplexity")
    return table.reindex(columns=range(1, FULL + 1)).cummin(axis=1).ffill(axis=1)


def last_steps(curves):
    """A run stops at the first check where it is worse than the median of the earlier ones."""
    steps = [FULL] * UNCHECKED_TRIALS
    for curve in curves[UNCHECKED_TRIALS:]:
        earlier, reached = curves[: len(steps)], np.array(steps)
        behind = (k for k in CHECKS if curve[k - 1] > np.median(earlier[reached >= k, k - 1]))
        steps.append(next(behind, FULL))
    return np.array(steps)


def predicted(X, y, X_new, **options):
    X, y, X_new = map(torch.tensor, (X, y, X_new))
    model = LatentVariableGP(X, y[:, None], fitter=Sampler(draws_per_chain=3), **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    return model.posterior(X_new[:, None]).mean.detach().flatten().numpy()


def scores(X, curves, seed):
    tried, new = np.split(np.random.default_rng(seed).permutation(len(X)), [TRIALS])
    steps = last_steps(curves[tried])
    last, ended = curves[tried, steps - 1], steps == FULL
    whole = curves[tried[ended]]
    ends = [carried(y, whole[:, [step - 1, -1]]) for y, step in zip(last, steps, strict=True)]
    with_step = np.c_[X[tried], steps / FULL], last, np.c_[X[new], np.ones(len(new))]
    methods = {
        "Left out": predicted(X[tried[ended]], last[ended], X[new]),
        "Last reading": predicted(X[tried], last, X[new]),
        "Step as fidelity": predicted(*with_step, fidelity_dim=X.shape[1], target_fidelity=1.0),
        "Carried to the end": predicted(X[tried], np.array(ends), X[new]),
    }
    truth = curves[new, -1]
    for method, mean in methods.items():
        regret = truth[mean.argsort()[:PICKS]].mean() - truth.min()
        yield {"method": method, "regret": regret, "error": np.abs(mean - truth).mean()}


if __name__ == "__main__":
    table = best_so_far().dropna()
    X = np.log(table.index.to_frame(index=False).to_numpy(float))
    X = (X - X.min(0)) / np.ptp(X, 0)
    found = pd.DataFrame(row for seed in range(SEEDS) for row in scores(X, table.to_numpy(), seed))
    print(found.groupby("method", sort=False).mean().round(1))
