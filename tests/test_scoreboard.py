"""The scoreboard's problems, methods and arithmetic."""

from dataclasses import replace
from math import exp, log

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from benchmarks.runner import read
from benchmarks.scoreboard import __main__ as command
from benchmarks.scoreboard import methods, scores
from benchmarks.scoreboard.campaign import Campaign
from benchmarks.scoreboard.comparison import KINDS, Comparison
from benchmarks.scoreboard.direct import with_policy
from benchmarks.scoreboard.fits import comparison as fits
from benchmarks.scoreboard.fits import problems as tables
from benchmarks.scoreboard.ours import through_ax
from benchmarks.scoreboard.pairing import compare, cpu_ratio, ratio
from benchmarks.scoreboard.peers.space import Space, initial_rows
from benchmarks.scoreboard.problem import hypervolume
from benchmarks.scoreboard.problems import PROBLEMS, load

# Its target trials end at costs of 4, 5.5 and 6.5, and it leaves 5.5 unspent.
LATE = {
    "budget": 12,
    "blind": 1.99,
    "costs": [3, 1, 0.5, 1, 1],
    "regrets": [None, 0.99, None, 3.0, 0.09],
}


def steady(regret, **fields):
    """A campaign whose score is log(regret)."""
    trials = {"costs": [1], "regrets": [regret - scores.FLOOR]}
    return {"budget": 2, "blind": 9, "seconds": 1, "commit": "a"} | trials | fields


def test_a_campaign_is_scored_on_the_second_half_of_its_budget():
    assert [scores.regret_at(LATE, share) for share in (0.3, 1 / 3, 0.5, 1)] == [
        1.99,
        0.99,
        0.99,
        0.09,
    ]
    assert scores.score(LATE) == pytest.approx((log(1) + 6 * log(0.1)) / 7)
    assert scores.cheap_share(LATE) == pytest.approx(3.5 / 12)
    assert scores.cost_to_match(LATE, steady(0.5)) == pytest.approx(6.5 / 12)
    assert scores.cost_to_match(LATE, steady(0.05)) == np.inf
    assert scores.log_cost_to_optimum(LATE) == pytest.approx(log(12))
    found = {"budget": 9, "costs": [1, 0.5, 1, 1], "regrets": [0.3, None, 0, 0]}
    assert scores.log_cost_to_optimum(found) == pytest.approx(log(2.5))


def test_a_recommendation_costs_a_target_trial():
    result = LATE | {"recommended": [None, 0.5, 0.7, 0.7, None, None, None, 0.02]}
    found = [scores.regret_at(result, twelfths / 12) for twelfths in (4, 6, 7, 8, 12)]
    assert found == [0.99, 0.5, 0.7, 0.09, 0.02]


def test_ratios_pair_on_shared_seeds_and_weigh_problems_alike():
    ours = {("p", 0): 1, ("p", 1): 5, ("p", 2): 99, ("q", 0): 0, ("q", 1): 2, ("q", 2): 4}
    other = {("p", 0): 2, ("p", 1): 4, ("p", 3): 99, ("q", 0): 4, ("q", 1): 6, ("q", 2): 8}
    # The differences are -1 and 1, and three times -4. With one degree of freedom, t is 12.706.
    found = compare(ours, other, ["p", "q", "absent"], float)
    assert np.log([found.value, found.lower, found.upper]) == pytest.approx(
        [-2, -2 - 12.706 / 2, -2 + 12.706 / 2], abs=1e-3
    )
    assert found.seeds == (2, 3)
    assert str(ratio([[log(2)]])) == "2.00, n=1" and str(ratio([[]])) == "-"


def test_cpu_times_are_compared_only_if_one_machine_took_both():
    machines = [{"machine": "a"}, {"machine": "a"}, {}], [{"machine": "a"}, {"machine": "b"}, {}]
    ours = {("p", seed): steady(1, **fields) for seed, fields in enumerate(machines[0])}
    other = {("p", seed): steady(1, seconds=4 + seed, **f) for seed, f in enumerate(machines[1])}
    assert str(cpu_ratio(ours, other, ["p"])) == "0.25, n=1"


def test_the_summary_finds_each_problems_best_peer_and_ignores_another_commit():
    stored = {
        "new": {("Currin", 0): steady(0.2), ("HOIP", 0): steady(0.9)},
        "new-target-only": {("HOIP", 0): steady(0.3, commit="b")},
        "optuna": {("Currin", 0): steady(0.4), ("HOIP", 0): steady(0.45)},
        "gibbon": {("Currin", 0): steady(0.8), ("HOIP", 0): steady(0.1)},
    }

    def summary():
        comparison = Comparison(lambda name: stored.get(name, {}), "new", "optuna")
        return comparison.summary(["Currin", "HOIP"])

    assert summary()["Regret over each problem's best peer"].value == pytest.approx(4.5**0.5)
    assert summary()["The same, at worst"] == "9.00 (HOIP)"
    assert summary()["Misleading tables: the same, at worst"] == "-"
    assert summary()["The same, at worst of the functions with a cheap source"] == "0.50 (Currin)"
    stored["new-target-only"]["HOIP", 0]["commit"] = "a"
    assert summary()["Misleading tables: the same, at worst"] == "3.00 (HOIP)"


def test_one_bad_fit_in_ten_shows_in_the_worst_tenth():
    def fit(error):
        return {"nrmse": error, "nis": 1, "coverage": 0.9, "seconds": 1, "commit": "a"}

    ours = {("NTA", seed): fit(0.2) for seed in range(10)}
    ours |= {("NTA, mistyped", seed): fit(0.6 if seed == 4 else 0.2) for seed in range(10)}
    comparison = fits.Comparison(lambda name: ours if name == "new" else {}, "new", "old")
    row = comparison.mistyped_row("NTA, mistyped")
    assert row["Error over clean"].value == pytest.approx(exp(log(3) / 10))
    assert row["Its worst tenth"] == pytest.approx(3)


def test_typing_errors_touch_only_a_few_training_results():
    clean, mistyped = (tables.load(name, 0) for name in ("Wing-4", "Wing-4, mistyped"))
    assert len(clean.train_Y) == 135 and (clean.train_Y != mistyped.train_Y).sum() == 5
    assert torch.equal(clean.train_X, mistyped.train_X)
    assert torch.equal(clean.test_Y, mistyped.test_Y)


@pytest.mark.parametrize(
    ("name", "values"),
    [  # from smt-optim 0.1.3, and the last two from mf2
        ("Forrester", [-0.015577, -7.007788]),
        ("Rastrigin", [2.038594, 2.290239, 2.039134]),
        ("Heterogeneous", [0.252012, -0.118354]),
        ("Spring-mass", [0.763893, 0.742052]),
        ("Paciorek", [0.758893, 2.224128]),
        ("Currin", [-6.210229, -6.200503]),
    ],
)
def test_functions_agree_with_other_implementations(name, values):
    problem = load(name)
    lower, upper = problem.bounds
    X = np.tile(lower + (upper - lower) * [0.3, 0.8, 0.6, 0.1][: problem.dim], (len(values), 1))
    assert problem.truth(X, np.arange(len(values))) == pytest.approx(values, abs=1e-6)


def test_the_optima_that_are_searched_for_are_the_known_ones():
    known = {"Forrester": -6.0207, "Rastrigin": 0, "Paciorek": -1, "Spring-mass": -1}
    assert {name: load(name).optimum for name in known} == pytest.approx(known, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if PROBLEMS[name].kind in KINDS[:4]])
def test_a_problem_is_of_its_stated_kind(name):
    problem = load(name)
    correlations = []
    for source in range(1, len(problem.costs)):
        X = initial_rows(problem, source, 500, seed=1)[:, :-1]
        if problem.pool is not None:
            X = X[(X[:, None] == problem.designs(0)).all(-1).any(-1)]
        correlations.append(np.corrcoef(problem.truth(X, 0), problem.truth(X, source))[0, 1])
    best = max(correlations, default=None)
    least = 0.4 if problem.pool is None else 0.35  # a real table's is a sample's correlation
    kinds = {0.9: "good", least: "partly related", -1: "misleading"}
    assert problem.kind == (
        "one source" if best is None else next(kinds[low] for low in kinds if best >= low)
    )
    rows, space = initial_rows(problem, len(problem.costs) - 1, 50, seed=2), Space(problem)
    assert problem.truth(initial_rows(problem, 0, 500, 3)[:, :-1], 0).min() >= problem.optimum
    assert np.array([space.decode(u) for u in space.encode(rows)]) == pytest.approx(rows)


def test_cheap_trials_do_not_move_the_noise_and_the_budget_holds():
    problem, target = replace(load("Paciorek"), budget=1.1), np.array([0.5, 0.5, 0])
    one, other = Campaign(problem, 0), Campaign(problem, 0)
    other.evaluate(np.array([0.5, 0.5, 1]))
    assert one.evaluate(target) == other.evaluate(target) != Campaign(problem, 1).evaluate(target)
    assert other.record()["regrets"] == [None, pytest.approx((np.sin(4) + 1) / problem.std, 1e-3)]
    with pytest.raises(ValueError, match="exceed the budget"):
        other.evaluate(np.array([0.5, 0.5, 1]))


@pytest.mark.parametrize(
    "name", ["single-fidelity", "optuna", "by-hand", "funnel", "ei-correlation", "gibbon"]
)
def test_a_peer_spends_its_budget_and_ends_on_the_target(name):
    if name == "optuna":
        pytest.importorskip("optuna")
    campaign = Campaign(replace(load("Forrester"), costs=(1, 0.4), budget=4.4), 0)
    methods.PEERS[name](campaign)
    assert 0 <= campaign.left < 1 and campaign.rows[-1, -1] == 0
    assert campaign.rows[:, -1].any() == (name not in ("single-fidelity", "optuna"))
    assert bool(campaign.recommended) == (name == "gibbon")


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize("use_cheap", [True, False])
def test_our_strategy_gets_a_continuous_fidelity_the_right_way_round(use_cheap):
    campaign = Campaign(replace(load("AugmentedHartmann"), budget=3), 0)
    through_ax(campaign, use_cheap)
    assert (campaign.rows[:, -1] == 0).any() and campaign.rows[:, -1].any() == use_cheap


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("Currin", {"costs": (1, 0.3), "budget": 7}),
        ("AugmentedHartmann", {"budget": 3.5}),
        ("Hartmann-3", {"budget": 9, "batch": 3}),
        pytest.param("Gramacy", {"costs": (1, 0.3), "budget": 4}, marks=pytest.mark.slow),
        pytest.param("Convex-front", {"costs": (1, 0.3), "budget": 4}, marks=pytest.mark.slow),
        pytest.param("Pyridine-history", {"budget": 3}, marks=pytest.mark.slow),
        pytest.param("Halides", {"budget": 5, "batch": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_policy_suggests_the_same_trials_with_ax_and_without(name, changes):
    with_ax, without = (Campaign(replace(load(name), **changes), 1) for _ in range(2))
    through_ax(with_ax)
    with_policy(without, methods.policy_named("current"))
    assert without.rows == pytest.approx(with_ax.rows, abs=1e-6)


def test_a_file_of_its_own_is_all_that_a_policy_needs():
    assert methods.policy_named("published").rule.__name__ == "PublishedRule"


@pytest.mark.parametrize("name", ["Cantilever", "Gramacy", "Column", "Truss"])
def test_a_constrained_problem_has_its_published_optimum(name):
    problem = load(name)

    def outputs(x):
        return problem.several(x[None], 0)[0]

    limits = {"type": "ineq", "fun": lambda x: 1 - outputs(x)[1:]}
    runs = [
        minimize(lambda x: outputs(x)[0], start, bounds=problem.bounds.T, constraints=limits)
        for start in initial_rows(problem, 0, 16, 0)[:, :-1]
    ]
    assert min(run.fun for run in runs if run.success) == pytest.approx(problem.optimum, rel=1e-3)


def test_a_design_that_breaks_a_limit_is_no_result():
    campaign = Campaign(load("Gramacy"), 0)
    for row in ([0, 0, 0], [0.2, 0.41, 0]):
        campaign.evaluate(np.array(row))
    record = campaign.record()
    assert record["regrets"][0] == record["blind"] > 1 and record["regrets"][1] < 0.05
    assert campaign.ranked()[0, 0] == 0.2


def test_the_hypervolume_is_that_of_a_union_of_boxes():
    volume = hypervolume(np.array([[0.5, 1], [1, 0.5]]), (2, 2))
    assert volume == pytest.approx((1.5 + 1.5 - 1) / 4, abs=1e-3)


def test_the_command_hides_what_is_set_aside_and_marks_what_is_stale(tmp_path, monkeypatch, capsys):
    def run(*arguments, commit):
        monkeypatch.setattr(command, "library_commit", lambda: commit)
        command.main(["--results", str(tmp_path), "--seeds", "1", *arguments])
        return capsys.readouterr().out

    monkeypatch.setattr(methods, "run", lambda *_: steady(0.5, commit="a"))
    assert "Wing-4 †" in run("--name", "baseline", "--set-aside", commit="a")
    assert len(read(tmp_path / "campaigns", "baseline")) == len(PROBLEMS)
    printed = run("--name", "baseline", "--report", commit="a")
    assert "Currin" in printed and "Wing-4" not in printed and "NOT the work" not in printed
    assert "NOT the work tree's" in run("--name", "baseline", "--report", commit="a+edit")
    with pytest.raises(SystemExit, match="delete its files"):
        run("--name", "baseline", commit="b")
    with pytest.raises(SystemExit):
        run("--problems", "Wing-4", commit="a")


@pytest.mark.slow
def test_two_workers_share_a_run(tmp_path):
    options = ["--problems", "Two target rows", "--seeds", "2", "--workers", "2"]
    command.main(["fits", *options, "--results", str(tmp_path)])
    assert sorted(read(tmp_path / "fits", "current")) == [("Two target rows", s) for s in (0, 1)]
