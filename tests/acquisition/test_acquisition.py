import copy
import functools

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.analytic import _log_ei_helper
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from scipy.stats import norm
from torch.testing import assert_close

from botorch_gpplus import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LatentVariableGP,
    MultiSourceGP,
)
from botorch_gpplus import optimize_acqf_multi_source as optimize
from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.acquisition.costs import cost_from
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.fit import Sampler
from tests.helpers import BOUNDS, QUICK, fit, inputs, moments, multi_source, training_data

COSTS = [10.0, 2.0]
KINDS = [CompositeAcquisition, CostAwareExpectedImprovement]


@functools.cache
def _problem():
    torch.manual_seed(2)
    X, Y = training_data(14)
    return fit(multi_source(X, Y)), fit(multi_source(X, X[:, :1] - Y)), X, Y


@pytest.fixture
def problem():
    return copy.deepcopy(_problem())


def marginals(model, X):
    mean, variance = moments(model, X)
    return mean[:, 0].numpy(), variance[:, 0].sqrt().numpy()


@pytest.mark.parametrize("maximize", [True, False])
def test_composite_is_the_published_rule(problem, maximize):
    model, _, X, Y = problem
    test, pick = inputs(30), max if maximize else min
    expected = []
    for row, mean, std in zip(test, *marginals(model, test), strict=True):
        best = pick(Y[X[:, 3] == row[3], 0].tolist())
        exploit = (mean - best if maximize else best - mean) / 10
        expected.append(std * norm.pdf((best - mean) / std) / 2 if row[3] else exploit)
    values = CompositeAcquisition(model, COSTS, maximize=maximize)(test.unsqueeze(1))
    assert values.numpy() == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients(problem, kind):
    acquisition, X = kind(problem[0], COSTS, X_pending=inputs(2)), inputs(4, 1)
    numeric = X[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: acquisition(torch.cat([x, X[..., 2:]], -1)), numeric, atol=1e-4
    )


@pytest.mark.usefixtures("trusting")
def test_the_default_is_the_targets_improvement_times_the_share_explained(problem):
    model, other, X, _ = problem
    lead = inputs(200)
    lead[:, 3] = 1
    lead = lead[moments(model, model.at_source(lead))[0].argmin(0)]
    model = model.condition_on_observations(lead, moments(model, lead)[0])
    other, X = other.condition_on_observations(lead, moments(other, lead)[0]), torch.cat([X, lead])
    bests = [moments(model, rows)[0].min() for rows in (X[X[:, 3] == 0], model.at_source(X))]
    assert bests[1] < bests[0]
    acquisition = CostAwareExpectedImprovement(model, COSTS, maximize=False)
    for row in inputs(12, 1):
        target, source = model.at_source(row), int(row[0, 3])
        after = model.condition_on_observations(row, X.new_zeros(1, 1))
        share = 1 - moments(after, target)[1] / moments(model, target)[1]
        gain = LogExpectedImprovement(model, bests[source], maximize=False)(target)
        gain = gain + source * share[0].log() - np.log(COSTS[source])
        assert_close(acquisition(row), gain, atol=1e-5, rtol=1e-5)
    test = model.at_source(inputs(5))
    mean, std = marginals(other, test)
    limits = {1: (-50.0, 2.5)}
    limited = CostAwareExpectedImprovement(
        ModelListGP(model, other), COSTS, maximize=False, constraints=limits
    )
    gap = limited(test.unsqueeze(1)) - acquisition(test.unsqueeze(1))
    assert gap.numpy() == pytest.approx(norm.logcdf((2.5 - mean) / std), abs=1e-6)


def test_screening_is_a_sources_improvement_over_its_own_results(problem):
    model, _, X, _ = problem
    test, X[:, 3] = model.at_source(inputs(10, 1), 1), 1
    lowest = ObjectivesAndConstraints(1, False, {}, None)
    belief = Belief(model).with_target(3, 1)
    formula = ImprovementPerCost(belief, cost_from(COSTS, model.layout), lowest, X)
    expected = LogExpectedImprovement(model, moments(model, X)[0].min(), maximize=False)
    assert_close(formula.value(test[:, 0]), expected(test) - np.log(COSTS[1]))


def test_several_objectives_use_botorchs_hypervolume_improvement():
    X, Y = training_data(12)
    Y = torch.cat([Y, X[:, :1] - Y], -1)
    model, test = fit(LatentVariableGP(X, Y, cat_dims=[2, 3], fitter=QUICK)), inputs(10, 1)
    partition = FastNondominatedPartitioning(X.new_tensor([-1, -3]), moments(model, X)[0])
    expected = ExpectedHypervolumeImprovement(model, [-1, -3], partition)(test)
    ours = CostAwareExpectedImprovement(model, [1], maximize=[True, True], ref_point=[-1, -3])
    assert_close(ours(test).exp(), expected, atol=1e-7, rtol=1e-4)
    with pytest.raises(ValueError, match="one direction for each"):
        CostAwareExpectedImprovement(model, [1])
    with pytest.raises(ValueError, match="takes one output"):
        CompositeAcquisition(model, [1])


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimiser_beats_a_dense_random_search(problem, kind):
    acquisition = kind(problem[0], COSTS)
    point, value = optimize(acquisition, BOUNDS)
    assert_close(acquisition(point), value)
    assert value >= acquisition(inputs(4000, 1)).max() - 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_batches_constraints_and_fixed_features(problem, kind):
    pending = inputs(1)
    acquisition = kind(problem[0], COSTS, X_pending=pending)
    limit = (torch.tensor([0, 1]), -torch.ones(2).double(), -0.5)
    X, _ = optimize(
        acquisition,
        BOUNDS,
        3,
        inequality_constraints=[limit],
        fixed_features={-1: 1},
        discrete_dims={1: [0, 0.2, 0.9]},
    )
    assert len(X) == 3 and torch.pdist(X).min() > 1e-3 and (X[:, 3] == 1).all()
    assert (X[:, :2].sum(-1) <= 0.5 + 1e-8).all() and set(X[:, 1].tolist()) <= {0, 0.2}
    assert torch.equal(acquisition.X_pending, pending)


def test_candidates_run_out_and_failures_are_avoided(problem):
    model, _, X, _ = problem
    acquisition, rows = CostAwareExpectedImprovement(model, COSTS), inputs(4)
    chosen, _ = optimize(acquisition, q=9, candidates=torch.cat([X, rows, rows]), X_failed=rows[:1])
    assert sorted(chosen.tolist()) == sorted(rows[1:].tolist())
    first, _ = optimize(acquisition, BOUNDS, seed=0)
    second, _ = optimize(acquisition, BOUNDS, seed=0, X_failed=first)
    assert (first - second).abs().max() > 0.1


def test_a_failure_also_rules_out_nearby_integers_and_an_optimum_may_lie_on_a_constraint(problem):
    acquisition = CompositeAcquisition(problem[0], COSTS)
    options = {"fixed_features": {2: 1, 3: 0}, "seed": 0}
    grid = {"discrete_dims": dict.fromkeys([0, 1], np.linspace(0, 1, 501))}
    first, _ = optimize(acquisition, BOUNDS, **options, **grid)
    second, _ = optimize(acquisition, BOUNDS, X_failed=first, **options, **grid)
    gap, to_success = (second - first).abs().max(), (second - problem[2]).abs().amax(-1).min()
    assert gap > 0.1 or gap >= to_success
    limit = (torch.tensor([0, 1]), -torch.ones(2).double(), -0.3)
    point, _ = optimize(acquisition, BOUNDS, inequality_constraints=[limit], **options)
    assert 0.2999 < point[0, :2].sum() <= 0.3


def test_the_budget_is_kept_and_ends_on_the_target(problem):
    X, _ = optimize(CostAwareExpectedImprovement(problem[0], COSTS, budget=15), BOUNDS, q=9)
    assert sum(COSTS[int(source)] for source in X[:, 3]) <= 15 and X[-1, 3] == 0


@pytest.mark.usefixtures("trusting")
@pytest.mark.parametrize(
    "costs, budget, limit",
    [
        ([1e4, 1], None, 6),
        ([1e4, 1], 1e6, 20),
        ([1, 0.1], 50, 20),
        ([1, 0.1], 3.55, 15),  # one more would not leave enough for the target
    ],
)
def test_the_target_is_due_after_a_streak_of_cheap_samples(problem, costs, budget, limit):
    model = problem[0]
    cheap = model.at_source(inputs(limit + 1), 1)
    pending = torch.cat([model.at_source(inputs(1)), cheap[:limit]])
    for waiting, allowed in ((pending[:-1], True), (pending, False)):
        acquisition = CostAwareExpectedImprovement(model, costs, budget=budget, X_pending=waiting)
        assert acquisition.rule.allowed(cheap[-1:]) == allowed
        assert acquisition.rule.allowed(model.at_source(cheap[-1:]))


@pytest.mark.parametrize("correlation, is_asked", [(0.82, True), (0.8, False), (-0.9, True)])
def test_a_source_is_asked_only_while_it_is_trusted(problem, correlation, is_asked):
    draws = torch.tensor([[[1], [correlation]]], dtype=torch.double)
    problem[0].source_correlations = lambda X: draws[:, X[:, 3].long()]
    acquisition = CostAwareExpectedImprovement(problem[0], COSTS)
    assert acquisition.trust.tolist() == pytest.approx([1, correlation**2])
    X = problem[0].at_source(inputs(1), 1)
    assert acquisition.rule.allowed(X) == is_asked and acquisition.rule.allowed(
        problem[0].at_source(X)
    )


def test_only_the_last_target_evaluation_collects(problem):
    X = inputs(20, 1)
    free, two_more, last = (
        CostAwareExpectedImprovement(problem[0], COSTS, budget=budget).rule.formula.value(X[:, 0])
        for budget in (None, 20, 19)
    )
    assert_close(two_more, free)
    model, on_target = problem[0], X[:, 0, 3] == 0
    assert_close(last[~on_target], free[~on_target])
    mean, std = marginals(model, X[on_target, 0])
    best = moments(model, problem[2][problem[2][:, 3] == 0])[0].max().item()
    wide, narrow = (
        _log_ei_helper(torch.tensor((mean - best) / s)) + torch.tensor(s).log()
        for s in (std, 0.3 * std)
    )
    assert_close((free - last)[on_target], wide - narrow)


def test_the_best_so_far_is_the_best_in_the_given_context(problem):
    model, _, X, _ = problem
    context = {"fixed_features": {2: 2, 3: 0}, "seed": 0}
    point, value = optimize(CostAwareExpectedImprovement(model, COSTS), BOUNDS, **context)
    best = moments(model, X[(X[:, 2] == 2) & (X[:, 3] == 0)])[0].max()
    assert_close(value, LogExpectedImprovement(model, best)(point) - np.log(COSTS[0]))


def test_a_cost_model_shifts_the_value(problem):
    X, cost = problem[0].at_source(inputs(5, 1)), AffineFidelityCostModel({0: 4.0}, fixed_cost=1.0)
    flat, sloped = (CostAwareExpectedImprovement(problem[0], costs)(X) for costs in ([1, 1], cost))
    assert_close(flat - sloped, (1 + 4 * X[:, 0, 0]).log())


@pytest.mark.parametrize("kind", KINDS)
def test_a_users_cost_is_called_at_every_step_of_the_search(problem, kind):
    calls = []

    def cost(X):
        calls.append(X.requires_grad)
        return X.new_tensor(1 + 50 * np.sin(3 * X.detach().numpy()[..., 0]) ** 2)

    optimize(kind(problem[0], cost), BOUNDS, fixed_features={2: 0, 3: 0})
    assert sum(calls) > 2  # a tape would run it once to record it, and once to check that


@pytest.mark.parametrize("related", [True, False])
@pytest.mark.parametrize("budget", [None, 100])
def test_only_a_related_source_is_sampled(related, budget):
    x = torch.rand(14, 2, dtype=torch.double)
    X = torch.cat([torch.cat([x, torch.full_like(x[:, :1], source)], -1) for source in (0, 1)])
    y = torch.sin(7 * x[:, :1]) * torch.cos(5 * x[:, 1:])
    Y = torch.cat([y, 3 * y - 20 if related else torch.randn_like(y)])
    model = fit(
        MultiSourceGP(X.flip(0), Y.flip(0), source_dim=2, fitter=Sampler(num_transitions=15))
    )
    point, _ = optimize(
        CostAwareExpectedImprovement(model, [10, 1], budget=budget), BOUNDS[:, [0, 1, 3]]
    )
    assert point[0, 2] == related


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chained", [False, True])
def test_a_transform_that_multiplies_points_is_refused(kind, chained):
    X = torch.rand(6, 1, dtype=torch.double)
    transform = InputPerturbation(X[:3] / 10)
    if chained:
        transform = ChainedInputTransform(scale=Normalize(1), errors=transform)
    with pytest.raises(ValueError, match="one point into many"):
        kind(LatentVariableGP(X, X, input_transform=transform), [1])


def test_sixty_four_million_combinations():
    X = torch.cat([torch.randint(20, (30, 6)), torch.arange(30).view(-1, 1) % 2], -1).double()
    options = {"cat_dims": range(6), "num_levels": dict.fromkeys(range(6), 20), "fitter": QUICK}
    model = fit(MultiSourceGP(X, X.sum(-1, True), source_dim=6, **options))
    acquisition = CostAwareExpectedImprovement(model, COSTS)
    _, value = optimize(acquisition, torch.tensor([[0] * 7, [19] * 6 + [1]]))
    assert (
        value
        > acquisition(X.roll(1, 0).index_copy(1, torch.tensor([0]), X[:, :1]).unsqueeze(1)).max()
    )


@pytest.mark.parametrize(
    "costs, message",
    [
        ([1], "one entry for each"),
        ([1, 0], r"costs\[1\] must be positive"),
        ([1, np.nan], "positive"),
    ],
)
def test_bad_costs(problem, costs, message):
    with pytest.raises(ValueError, match=message):
        CompositeAcquisition(problem[0], costs)
    with pytest.raises(TypeError, match="MultiSourceGP"):
        CompositeAcquisition(SingleTaskGP(*problem[2:]), COSTS)


@pytest.mark.parametrize("share, bounds", [(1, (0.95, 1)), (-1, (-1, -0.95)), (0, (-0.4, 0.4))])
def test_the_correlation_is_found_in_any_units(share, bounds):
    x = torch.rand(25, 2, dtype=torch.double)
    X = torch.cat([torch.cat([x, torch.full_like(x[:, :1], source)], -1) for source in (0, 1)])
    y, other = torch.sin(7 * x[:, :1]) * torch.cos(5 * x[:, 1:]), torch.sin(11 * x.sum(-1, True))
    model = fit(
        MultiSourceGP(X, torch.cat([y, 500 * (share * y if share else other)]), source_dim=2)
    )
    assert bounds[0] <= model.source_correlations(X[-1:]).mean() <= bounds[1]
