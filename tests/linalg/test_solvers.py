"""The approximate solver, at a size where the exact one can check it."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths

from ax_integration import attach_results, best_trial
from botorch_gpplus import Emulator, LatentVariableGP, analysis, linalg, progress
from botorch_gpplus.fit import effort, initialize, refine
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import maximize
from botorch_gpplus.fit.widening import widen
from botorch_gpplus.linalg import BlockSolver, ExactSolver, blocks, subsets
from botorch_gpplus.outcomes.contamination import training_table
from botorch_gpplus.outcomes.warp_search import STRENGTH_PRIOR, WarpSearch
from tests.ax_integration.loop import make_client, measure, run
from tests.helpers import fit, inputs, moments, multi_source, response


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(linalg, "EXACT_ROWS", 100)
    monkeypatch.setattr(subsets, "GROUP_ROWS", 50)
    monkeypatch.setattr(blocks, "NUM_INDUCING", 60)
    monkeypatch.setattr(blocks, "CELL_ROWS", 60)


def lopsided(rows=300):
    X = inputs(rows)
    X[:, 3] = torch.arange(rows) >= 8
    return X, response(X) + 0.05 * torch.randn(rows, 1, dtype=torch.double)


def both(model):
    solver = model.mixture.solver
    assert isinstance(solver, BlockSolver)
    return solver, ExactSolver(solver.ensemble, solver.X, solver.y, solver.outlier_mask)


def test_it_agrees_with_the_exact_solver_on_a_target_of_few_rows():
    model = fit(multi_source(*lopsided()))
    test_X, pair = model.at_source(inputs(50)), both(model)
    found, exact = (solver(test_X.unsqueeze(-2)) for solver in pair)
    std = exact.covariance[..., 0].sqrt()
    assert ((found.shift - exact.shift) / std).square().mean().sqrt() < 0.2
    assert (found.covariance[..., 0].sqrt() / std).log().abs().mean() < 0.05
    found, exact = (solver.held_out(model.discounted) for solver in pair)
    assert ((found.error - exact.error) / exact.variance.sqrt()).abs().mean() < 0.1
    assert (moments(model, test_X)[0] - response(test_X)).abs().mean() < 0.2
    paths = draw_matheron_paths(model, torch.Size([200]))(test_X[:5]).detach()
    errors = paths.mean(0) - moments(model, test_X[:5])[0][:, 0]
    assert (errors.abs() < 5 * paths.std(0) / 200**0.5).all()


def test_with_one_cell_it_is_exact(monkeypatch):
    monkeypatch.setattr(blocks, "CELL_ROWS", 1000)
    X, Y = lopsided(120)
    pair, groups = both(multi_source(X, Y)), inputs(4, 3)
    torch.testing.assert_close(*(solver(groups) for solver in pair))
    outlier_mask = torch.arange(120) % 50 == 9
    torch.testing.assert_close(*(solver.held_out(outlier_mask) for solver in pair))


def test_the_low_rank_density_is_the_gaussian_of_its_dense_covariance(monkeypatch):
    monkeypatch.setattr(BlockSolver, "rows_at_once", 16)
    model, inducing = multi_source(*lopsided(40)), torch.arange(3, 40, 4)
    X, ensemble = model.train_inputs[0], model.ensemble
    K, noise, residual = (part[0] for part in ensemble(X, model.train_targets))
    Q = K[:, inducing] @ torch.linalg.solve(K[inducing][:, inducing], K[inducing])
    dense = torch.distributions.MultivariateNormal(0 * noise, Q + (K - Q + noise).diag().diag())
    value, _ = blocks.low_rank_density(ensemble, ensemble.terms(X), inducing, noise, residual)
    assert value.item() == pytest.approx(dense.log_prob(residual).item(), rel=1e-6)


def test_the_whole_table_shows_an_effect_that_is_too_weak_for_the_groups(monkeypatch):
    monkeypatch.setattr(subsets, "RUN_LENGTHS", (1, 1))
    monkeypatch.setattr(refine, "RANK", 40)
    monkeypatch.setattr(initialize, "PILOT_ROWS", 50)
    X = torch.rand(4500, 2, dtype=torch.double)
    weak = 0.004 * torch.sin(4 * X[:, 1:])
    truth = torch.sin(3 * X[:, :1]) + weak
    Y = truth + 0.01 * torch.randn_like(truth)
    model = fit(LatentVariableGP(X[:4000], Y[:4000], robust=False, learn_warp=False))
    assert (moments(model, X[4000:])[0] - truth[4000:]).std() < 0.6 * weak.std()


def test_the_whole_table_does_not_take_uneven_noise_for_detail(monkeypatch):
    monkeypatch.setattr(subsets, "RUN_LENGTHS", (1, 1, 1, 1))
    monkeypatch.setattr(refine, "RANK", 8)
    monkeypatch.setattr(initialize, "PILOT_ROWS", 50)
    X = torch.rand(1500, 1, dtype=torch.double)
    noise = (0.003 + 0.3 * X**4) * torch.randn_like(X)
    model = fit(LatentVariableGP(X, torch.sin(3 * X) + noise, robust=False, learn_warp=False))
    noisy = model.posterior(X[:50], observation_noise=True).variance
    learnt = (noisy - model.posterior(X[:50]).variance).mean().sqrt()
    assert 0.5 < learnt / noise.std() < 2


def test_dropping_a_cap_that_the_groups_do_not_bear_out_leaves_the_first_bend():
    X = torch.rand(300, 1, dtype=torch.double)
    model = LatentVariableGP(X, (2 * X + 0.2 * torch.randn_like(X)).exp())
    X, y, zero = training_table(model)
    search = WarpSearch(X, y, model.discounted, zero, model.sides).bind(model.layout)
    objective = Objective(model, sampling=True, search=search)
    point = objective.current().masked_fill(objective.entries_of("search.strength"), 1)
    is_cap = objective.entries_of("search.cap")
    capped = point.masked_fill(is_cap, 6)
    assert objective.strengths(capped)[..., 0] < 0
    no_gain = objective.value_and_gradient(point.masked_fill(is_cap, initialize.NO_CAP))[0]
    kept = initialize._strengths(objective, capped, no_gain)
    assert kept.flatten().tolist() == pytest.approx([STRENGTH_PRIOR, 0], abs=0.01)


def test_a_small_target_gets_one_group_and_several_chains():
    model = multi_source(*lopsided())
    (group,) = subsets.likelihood_groups(model.train_inputs[0], model.layout)
    assert len(group.unique()) == 50 and set(range(8)) <= set(group.tolist())
    assert effort.effort_of(model).chains > 1


def test_many_rows_at_once_are_predicted_as_a_few_with_gradients_are():
    model, X = fit(multi_source(*lopsided(30))), inputs(150, 1)
    slow = model.posterior(X.clone().requires_grad_())
    model.mixture.solver.rows_at_once = 50
    torch.testing.assert_close(moments(model, X), (slow.mean, slow.variance))


def big_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(200), "metal": np.resize(["Fe", "Cu", "Ni"], 200)})
    table["method"] = np.where(table.index < 6, "lab", "cheap")
    return table.assign(y=[measure(row)["y"] + rng.normal(0, 0.01) for _, row in table.iterrows()])


def test_an_emulator_finds_a_slip_shows_progress_and_is_saved(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    table = big_table()
    table.loc[77, "y"] *= 10
    with pytest.warns(Warning, match=r"rows \[77\]"):
        emulator = Emulator.fit(table, source="method", target_source="lab", seed=0)
    assert emulator.model.is_approximate and "Fitting the emulator" in capsys.readouterr().err
    assert analysis.suspect_rows(emulator).index[0] == 77
    assert analysis.source_table(emulator).loc["cheap", "bias"] == pytest.approx(-5, abs=0.05)
    emulator.save(tmp_path / "big.json")
    loaded = Emulator.load(tmp_path / "big.json")
    pd.testing.assert_frame_equal(loaded.predict(table), emulator.predict(table))


def test_a_campaign_uses_it():
    client = make_client()
    attach_results(client, big_table())
    run(client, 2, batch=2, fixed_parameters={"method": "lab"})
    assert best_trial(client).value < 0.01


def test_too_narrow_intervals_of_a_big_warped_table_are_widened_to_hold_new_rows(monkeypatch):
    monkeypatch.setattr(subsets, "RUN_LENGTHS", (1, 1, 1, 1))
    X = torch.rand(1600, 2, dtype=torch.double)
    Y = (4 * X[:, :1] + X[:, 1:] + 0.3 * torch.randn_like(X[:, :1])).exp()
    model = LatentVariableGP(X[:600], Y[:600], robust=False)
    search = WarpSearch(*training_table(model)[:2], model.discounted, Y.new_zeros(()), model.sides)
    search.bind(model.layout).guess()
    model.response.set_warp(search.warp(search.strengths()))
    model.adapt()
    objective = Objective(model, sampling=True)
    samples = maximize(objective, objective.current(), 30)[0]
    objective.store(samples)
    for part in model.ensemble.parts():
        part.widen(Y.new_full((1, 1, 1), 0.6))

    def coverage():
        posterior = model.posterior(X[600:].unsqueeze(1), observation_noise=True)
        lower, upper = (posterior.quantile(torch.tensor(q)).view(-1, 1) for q in (0.025, 0.975))
        return ((lower <= Y[600:]) & (upper >= Y[600:])).double().mean()

    assert coverage() < 0.87
    model.train()
    widen(objective, samples)
    assert 0.9 < coverage() < 0.99
