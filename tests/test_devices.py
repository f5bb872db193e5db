"""The main paths on an emulated device, which refuses what CUDA refuses and counts its waits."""

import pandas as pd
import pytest
import torch
from torch.distributions import AffineTransform, Beta, Gamma, Normal, TransformedDistribution

from benchmarks import devices
from botorch_gpplus.calibration import population, posterior
from botorch_gpplus.modules.calibration import with_tensors
from tests.ax_integration.test_devices import CAMPAIGNS
from tests.models.test_data import whole_path

second_device = pytest.importorskip(
    "tests.second_device", reason="This torch has no backends in Python.", exc_type=ImportError
)
ROWS = 24
# For each path, about twice its waits.
WAITS = {
    devices.fit_and_predict: 250,
    devices.fit_and_suggest: 600,
    devices.calibrate: 400,
    devices.emulate: 250,
    devices.ask_ax: 900,
    devices.score_candidates: 400,
    devices.move_a_model: 100,
}
FIRST, *OTHERS = devices.LIMITS


@pytest.fixture
def device(quick_fits, monkeypatch):
    monkeypatch.setattr(population, "LADDER", population.LADDER[::20])
    monkeypatch.setattr(posterior, "SWEEPS", 2)
    monkeypatch.setattr(posterior, "MAX_ROUNDS", 2)
    monkeypatch.setattr(posterior, "MAX_DISAGREEMENT", 99)
    second_device.reads.clear()
    with second_device.emulated() as emulated:
        yield emulated


def test_the_device_refuses_a_tensor_of_the_host_and_counts_a_read(device):
    with pytest.raises(RuntimeError, match="one device"):
        torch.ones(2, device=device) + torch.ones(2)
    assert torch.ones(2, device=device).sum().item() == 2 and second_device.reads.total() == 1


@pytest.mark.parametrize(
    "path",
    [FIRST, *(pytest.param(p, marks=pytest.mark.slow) for p in OTHERS)],
)
def test_a_main_path_is_sound_and_seldom_waits(device, path):
    assert path(ROWS, device) < devices.LIMITS[path]
    assert 0 < second_device.reads.total() <= WAITS[path], second_device.reads.most_common(5)


@pytest.mark.slow
def test_the_models_test_for_cuda_passes_on_it(device):
    whole_path(device)


@pytest.mark.slow
@pytest.mark.parametrize("campaign", CAMPAIGNS)
def test_a_campaign_for_cuda_passes_on_it(device, campaign, tmp_path):
    campaign(device, tmp_path)


def test_the_check_of_a_gpu_stores_its_figures_and_can_fail(device, monkeypatch, tmp_path):
    with pytest.raises(SystemExit, match="'cuda:99' is not available"):
        devices.main(["cuda:99"])
    arguments = [str(device), "--rows", str(ROWS), "--store", str(tmp_path / "figures.csv")]
    monkeypatch.setattr(devices, "LIMITS", {devices.move_a_model: 1e-6})
    devices.main(arguments)
    assert pd.read_csv(tmp_path / "figures.csv")["sound"].tolist() == [True]
    monkeypatch.setattr(devices, "LIMITS", {devices.move_a_model: -1})
    with pytest.raises(SystemExit, match="wrong answers"):
        devices.main(arguments)


@pytest.mark.parametrize(
    "prior",
    [
        Gamma(torch.tensor([3.0]), torch.tensor([5.0])),
        Beta(2.0, 3.0),
        TransformedDistribution(Normal(0.0, 1.0), AffineTransform(torch.tensor([2.0]), 3.0)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_prior_is_copied_to_the_device(device, prior):
    x = torch.tensor([0.2, 0.7])
    moved = with_tensors(prior, lambda part: part.to(device))
    assert moved.log_prob(x.to(device)).tolist() == prior.log_prob(x).tolist()
