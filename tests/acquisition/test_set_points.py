"""The improvement towards a set point, against averages over many draws."""

import pytest
import torch
from botorch.utils.multi_objective.hypervolume import Hypervolume

from botorch_gpplus.acquisition.improvement import Improvement
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints


class Scale:
    """Stands for a `Scales`: a line, or an exponential."""

    def __init__(self, is_linear):
        self.is_linear = is_linear
        self.to_results = (lambda z: 3 * z + 1) if is_linear else torch.exp
        self.from_results = (lambda y: (y - 1) / 3) if is_linear else torch.log


def improvement(scale, results, maximize, ref_point=None):
    results = torch.tensor(results, dtype=torch.double)
    opt_config = ObjectivesAndConstraints(len(maximize), maximize, {}, ref_point, {0: 4.0})
    return Improvement(opt_config, scale, results, results, torch.ones_like(results))


def draws(scale, mean, std, count):
    unit = torch.quasirandom.SobolEngine(len(mean), True, 0).draw(count, dtype=torch.double)
    return scale.to_results(mean + std * torch.special.ndtri(unit))


@pytest.mark.parametrize("scale", [Scale(True), Scale(False)], ids=["line", "curve"])
@pytest.mark.parametrize("mean, std", [(1.2, 0.01), (1.0, 0.3), (0.2, 0.4), (2.0, 3.0)])
def test_it_is_the_expected_fall_in_distance(scale, mean, std):
    mean, std = torch.tensor([[mean], [std]], dtype=torch.double)
    expected = (0.9 - (draws(scale, mean, std, 2**16) - 4).abs()).clamp_min(0).mean()
    found = improvement(scale, [[2.0], [4.9]], [False])(mean[None], std[None]).exp()
    assert float(found) == pytest.approx(float(expected), rel=0.02)


def test_beside_another_objective_it_is_the_expected_gain_in_hypervolume():
    scale, results = Scale(True), [[3.0, 2.0], [6.0, 5.0]]
    mean, std = torch.tensor([[1.2, 1.0], [0.4, 0.5]], dtype=torch.double)
    volume, front = Hypervolume(mean.new_tensor([-3, 0])), mean.new_tensor([[-1, 2], [-2, 5]])
    gains = draws(scale, mean, std, 512)
    gains[:, 0] = -(gains[:, 0] - 4).abs()
    expected = sum(volume.compute(torch.cat([front, gain[None]])) for gain in gains) / 512
    found = improvement(scale, results, [False, True], [3, 0])(mean[None], std[None]).exp()
    assert float(found) == pytest.approx(expected - volume.compute(front), rel=0.02)


@pytest.mark.parametrize("best", [4.0, 4.5])
def test_far_away_it_still_points_to_the_set_point(best):
    mean = torch.tensor([[-40.0], [40.0]], dtype=torch.double, requires_grad=True)
    value = improvement(Scale(True), [[best]], [False])(mean, torch.full_like(mean, 0.01))
    value.sum().backward()
    assert value.isfinite().all() and mean.grad[0] > 0 > mean.grad[1]
