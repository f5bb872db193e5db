from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from benchmarks.optimisation import baselines, comparison, scores, study
from benchmarks.optimisation.methods import (
    GANTZLER,
    GIBBON,
    METHODS,
    OURS,
    PUBLISHED,
    SINGLE,
    TIMING,
)
from benchmarks.optimisation.problems import PROBLEMS
from benchmarks.optimisation.scaled import Scaled


def result(sources, regrets, method=OURS, seed=0, guesses=()):
    fields = {"prices": [10, 1], "budget": 60, "initial": 1, "guesses": guesses}
    return {"method": method, "seed": seed, "sources": sources, "regrets": regrets, **fields}


def test_regret_counts_only_the_target():
    run = result([0, 1, 0], [3.0, -9.0, 1.0])
    assert [scores.regret_at(run, cost / 60) for cost in (11, 20, 21)] == [3, 3, 1]


def test_a_last_guess_is_paid_for():
    run = result([0, 0, 0], [9.0, 7.0, 1.0], guesses=[[5, 4.0]])
    assert [scores.regret_at(run, share) for share in (1 / 3, 1 / 2, 1)] == [7, 4, 1]


def test_the_tables_pair_the_seeds():
    runs = [result([0, 1, 1, 1, 0, 0], [9.0, 0, 0, 0, 2, 1], seed=seed) for seed in range(3)]
    runs += [result([0] * 6, [9.0, 8, 7, 6, 4, 3], SINGLE, seed) for seed in range(3)]
    runs += [result([0, 0], [9.0, last], GIBBON, seed) for seed, last in enumerate([0.0, 0.5])]
    runs += [{"method": TIMING, "seed": 0, "times": {OURS: 0.5, GIBBON: 2.0}}]
    results = pd.DataFrame([run | {"problem": name} for run in runs for name in ("COFs", "HOIP")])
    tables = study.tables(results)
    assert list(tables["suggestion-seconds"].loc["COFs"]) == [0.5, 2]
    assert list(tables["good-sources"].loc["COFs"]) == [3, 1, 3, 23 / 60]
    assert list(tables["misleading-sources"].loc["HOIP"]) == pytest.approx([3, 1, 3, 4, 0.06, 0.05])
    assert list(tables["at-the-whole"].loc["COFs"]) == [1, "+2 ± 0", "**-0.75 ± 0.25**"]
    assert list(tables["ahead-level-behind"]["The whole"]) == ["2, 0, 0", "0, 0, 2"]
    lines = [line for line in comparison.regret_curves(results).data if line.name == SINGLE]
    assert list(lines[0].y[[0, -1]]) == [9, 3]


def test_gantzlers_rule_is_improvement_times_correlation_over_cost():
    problem = PROBLEMS["Hartmann-3"](0)
    X = torch.cat([torch.rand(12, 3).double(), (torch.arange(12) % 2).unsqueeze(-1)], -1)
    space, Y = Scaled(problem), -problem.truth(X).unsqueeze(-1)
    model = baselines._multi_fidelity_model(space, X, Y, linear_truncated=False)
    pair = space.encode(X.new_tensor([[0.3, 0.5, 0.8, 0], [0.3, 0.5, 0.8, 1]]))
    with torch.no_grad():
        joint = model.posterior(pair).distribution
        values = baselines.CorrelatedImprovement(model, space, Y.mean())(pair.unsqueeze(1)).exp()
    gain, (std, cheap_std) = float(joint.mean[0] - Y.mean()), joint.stddev.tolist()
    improvement = gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)
    correlation = float(joint.covariance_matrix[0, 1]) / std / cheap_std
    assert values.tolist() == pytest.approx([improvement, improvement * correlation / 0.25], 1e-5)


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize("method", [OURS, SINGLE, GANTZLER, PUBLISHED, GIBBON])
def test_a_method_spends_its_budget_and_no_more(method):
    problem = replace(PROBLEMS["Branin"](0), budget=4.5)
    run = study.summary(problem, METHODS[method](problem, 0))
    spent = scores.costs(run).sum() + (method == GIBBON)  # its last guess is still to be paid for
    assert 3.5 < spent <= 4.5 and np.isfinite(scores.regret_at(run, 1))
