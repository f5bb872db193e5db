"""The improvement of many objectives, against the exact hypervolume."""

import pytest
import torch
from scipy.stats import spearmanr

from botorch_gpplus.acquisition import improvement
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from tests.acquisition.test_set_points import Scale


def on_a_sphere(rows, count):
    """Designs on a front, in units that differ a thousandfold."""
    Y = torch.rand(rows, count, dtype=torch.double) + 0.1
    return Y / Y.norm(dim=-1, keepdim=True) * torch.logspace(0, 3, count)


def log_gains(Y, mean, std):
    count = Y.shape[-1]
    objectives = ObjectivesAndConstraints(count, [True] * count, {}, [0] * count)
    scale = Scale(True)
    found = improvement.Improvement(objectives, scale, Y, Y, Y)
    return found(scale.from_results(mean), std / 3), found.cells


@pytest.mark.parametrize("seed", range(3))
def test_directions_rank_designs_as_the_hypervolume_does(seed, monkeypatch):
    torch.manual_seed(seed)
    Y = on_a_sphere(10, 5)
    mean = on_a_sphere(200, 5) * (0.6 + 0.6 * torch.rand(200, 1))
    std = 0.1 * torch.logspace(0, 3, 5).double().expand_as(mean)
    ours, cells = log_gains(Y, mean, std)
    assert not (Y.unsqueeze(1) > cells[0] * (1 + 1e-9)).all(-1).any()
    monkeypatch.setattr(improvement, "MAX_EXACT_OBJECTIVES", 5)
    exact, _ = log_gains(Y, mean, std)
    assert spearmanr(ours, exact).statistic > 0.9


def test_twenty_objectives_take_no_more_cells_than_five():
    Y = on_a_sphere(30, 20)
    values, cells = log_gains(Y, Y, Y / 10)
    assert cells.shape == (2, improvement.NUM_DIRECTIONS, 20) and values.isfinite().all()
