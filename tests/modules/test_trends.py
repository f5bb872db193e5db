"""What the kernel makes of a search's bounds."""

import pytest
import torch
from torch.testing import assert_close

from botorch_gpplus import LatentVariableGP, MultiSourceGP
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.modules import LatentKernel
from botorch_gpplus.modules.numeric import WarpedFeatures
from tests.helpers import fit, moments


def boxed(dims):
    return LatentKernel(numeric=WarpedFeatures(torch.tensor([[0.0] * dims, [1.0] * dims]).double()))


@pytest.mark.parametrize(
    "values, expected",
    [
        ([0.3, 0.8], [0, 1]),
        ([0.4, 0.5], [0.3, 0.6]),  # as when the candidates fill little of the range
        ([0.4, 0.4], [0, 1]),
        ([-1.0, 0.5], [-1, 1]),  # as after the bounds were narrowed
    ],
)
def test_the_inputs_range_is_widened_towards_the_bounds(values, expected):
    X = torch.tensor(values).double().unsqueeze(-1)
    numeric = LatentVariableGP(X, X, covar_module=boxed(1)).covar_module.numeric
    ends = [float(numeric.centre + side * numeric.scale) for side in (-1, 1)]
    assert ends == pytest.approx(expected, abs=1e-6)


@pytest.fixture
def two_sources():
    X = torch.rand(12, 3, dtype=torch.double)
    X[:2, :2], X[:, 2] = torch.eye(2), torch.arange(12) % 2
    Y = torch.randn(12, 1, dtype=torch.double)
    return X, [MultiSourceGP(X, Y, source_dim=2, covar_module=k) for k in (None, boxed(3))]


def test_the_covariance_gains_a_shared_bowl_and_each_sources_own_slopes(two_sources):
    X, (plain, model) = two_sources
    kernel, source, unit = model.covar_module, X[:, 2].long(), 2 * X[:, :2] - 1
    relation, trends = kernel.discrepancy, kernel.trends
    scale = relation.spread * (relation.scale_doubt * relation.raw_scale).exp()
    shared, own = ((scale * f(relation.angles())).flatten()[source] for f in (torch.cos, torch.sin))
    bowl = shared * (3 * unit.square().mean(-1) - 1)
    slopes = own.outer(own) * (source[:, None] == source) * (3 / 2 * unit @ unit.T)
    added = trends.log_bowl_variance.exp() * bowl.outer(bowl)
    added = kernel.log_variance.exp() * (added + trends.log_slope_variance.exp() * slopes)
    assert_close(kernel(X).to_dense() - plain.covar_module(X).to_dense(), added[0])


def test_the_closed_form_gradient_covers_the_trends(two_sources):
    objective = Objective(two_sources[1][1], sampling=True)
    points = objective.starts(3, torch.Generator().manual_seed(0))
    assert_close(objective.value_and_gradient(points), objective._autograd(points.clone()))


def test_poor_corners_mark_down_the_corners_that_are_untried():
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0]).double()] * 6)[torch.randperm(64)]
    X = torch.cat([corners[:4], 0.2 + 0.6 * torch.rand(6, 6, dtype=torch.double)])
    Y = (X - 0.5).square().sum(-1, keepdim=True)
    errors = [
        (moments(fit(LatentVariableGP(X, Y, covar_module=kernel)), corners[4:])[0] - 1.5).abs()
        for kernel in (None, boxed(6))
    ]
    assert errors[1].mean() < 0.2 * errors[0].mean()
