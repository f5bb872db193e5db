import pytest
import torch
from botorch.models.transforms import Normalize

from botorch_gpplus import (
    CostAwareExpectedImprovement,
    LatentVariableGP,
    MultiSourceGP,
    optimize_acqf_multi_source,
)
from botorch_gpplus.fit.objective import Objective
from tests.helpers import QUICK, fit, moments

MESH = {"fidelity_dim": 1, "target_fidelity": 200.0}
BOUNDS = torch.tensor([[0.0, 10], [1, 200]], dtype=torch.double)


def solve(X):
    x, cells = X.split(1, -1)
    return torch.sin(8 * x) + 15 / cells * torch.cos(3 * x)


def table():
    X = torch.rand(40, 2, dtype=torch.double)
    X[:, 1] = 10 + 60 * X[:, 1] ** 2
    X[-3:, 1] = 200
    return X, solve(X)


def test_the_bias_is_learnt_and_the_search_keeps_below_half_the_cost():
    model = fit(LatentVariableGP(*table(), **MESH))
    grid = torch.cartesian_prod(torch.linspace(0.05, 0.95, 9), torch.tensor([15.0, 200])).double()
    mean, variance = moments(model, grid)
    assert (mean - solve(grid)).abs().max() < 0.05
    assert ((mean - solve(grid)).abs() < 3 * variance.sqrt()).all()
    acquisition = CostAwareExpectedImprovement(model, {10: 1, 200: 20})
    assert acquisition.cost(grid[:2]).tolist() == pytest.approx([1.5, 20])
    chosen, _ = optimize_acqf_multi_source(acquisition, BOUNDS, q=3)
    assert ((chosen[:, 1] == 200) | (chosen[:, 1] <= 105)).all()
    forced, _ = optimize_acqf_multi_source(acquisition, BOUNDS, fixed_features={1: 150.0})
    assert forced[0, 1] == 150


def test_the_prior_gap_to_the_target_shrinks_to_nothing():
    X = torch.stack([torch.full((20,), 0.3), torch.linspace(10, 200, 20)], -1).double()
    K = LatentVariableGP(*table(), **MESH).covar_module(X).to_dense().detach()
    gap = K.diagonal() + K[-1, -1] - 2 * K[-1]
    assert (gap.diff() < 0).all() and gap[-1].abs() < 1e-12


def test_the_closed_form_gradient_is_autograds():
    X, Y = table()
    X = torch.cat([X, torch.arange(40).unsqueeze(-1) % 4], -1)
    known = torch.randn(5, 3).index_put((torch.tensor(0), torch.tensor(1)), torch.tensor(torch.nan))
    objective = Objective(LatentVariableGP(X, Y, cat_dims=[2], descriptors={2: known}, **MESH))
    for seed in range(2):  # the second replays the tape
        points = objective.starts(2, torch.Generator().manual_seed(seed), 0.5)
        expected = objective._autograd(points.clone())
        torch.testing.assert_close(objective.value_and_gradient(points), expected)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"target_fidelity": 1.0}, "needs fidelity_dim"),
        (MESH | {"input_transform": Normalize(2)}, "changes column 1"),
        ({"fidelity_dim": 4}, "there are 2 columns"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        LatentVariableGP(*table(), **options)


def test_data_fidelities_is_another_way_to_give_the_fidelity():
    X = torch.rand(12, 2, dtype=torch.double)
    Y = X.sum(-1, keepdim=True)
    swapped = fit(MultiSourceGP(X, Y, data_fidelities=[-1], fitter=QUICK), seed=0)
    own = fit(LatentVariableGP(X, Y, fidelity_dim=1, fitter=QUICK), seed=0)
    assert torch.equal(swapped.posterior(X).mean, own.posterior(X).mean)
    assert (swapped.at_source(X)[:, 1] == 1).all()
    for options, message in [({}, "source_dim or"), ({"data_fidelities": [0, 1]}, "one column")]:
        with pytest.raises(ValueError, match=message):
            MultiSourceGP(X, Y, **options)
