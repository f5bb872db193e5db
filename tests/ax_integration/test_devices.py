"""Campaigns on a device, with their reports and a save. The emulated device runs them too."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.exceptions.core import AxOptimizationWarning

from ax_integration import (
    attach_results,
    best_trial,
    campaign_status,
    cost_trace,
    forecast,
    load_campaign,
    pareto_front,
    save_campaign,
    suggest_batch,
)
from ax_integration.adapter.node import settings_of
from ax_integration.hooks import strategy_of
from tests.ax_integration.loop import SINGLE, X, make_client, measure, run


def two_sources(device, folder):
    client = make_client(device=device, budget=100)
    points = run(client, 7)
    best = min(measure(point)["y"] for point in points if point["method"] == "lab")
    assert cost_trace(client).best_value.iloc[-1] == best
    assert best_trial(client).parameters["method"] == "lab"
    save_campaign(client, folder / "campaign.json")
    assert len(run(load_campaign(folder / "campaign.json"), 1)) == 1


def limits_and_verdicts(device, folder):
    options = SINGLE | {"device": device, "outcome_bounds": {"y": (0, 100)}}
    client = make_client([X], "y", ["tar <= 5", "stable >= 0.5"], **options)
    x = np.linspace(0, 1, 13)
    tar = ["<4" if value < 4 else value for value in 10 * x]
    results = {"x": x, "y": (130 * x).clip(0, 100), "tar": tar, "stable": x < 0.7}
    attach_results(client, pd.DataFrame(results))
    assert best_trial(client).parameters["x"] <= 0.5
    assert campaign_status(client).best.value <= 65
    assert suggest_batch(client, 2).y_upper.max() <= 100


def two_objectives(device, folder):
    client = make_client([X], "y, z", **SINGLE | {"device": device})
    x = np.linspace(0, 1, 6)
    attach_results(client, pd.DataFrame({"x": x, "y": x, "z": 1 - x**2}))
    assert forecast(client, budget=1, rollouts=10, progress=False).best.is_monotonic_increasing
    assert set(pareto_front(client).x) <= set(x)
    assert cost_trace(client).best_value.is_monotonic_increasing


CAMPAIGNS = [two_sources, limits_and_verdicts, two_objectives]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
@pytest.mark.parametrize("campaign", CAMPAIGNS)
def test_on_cuda(campaign, tmp_path):
    campaign("cuda", tmp_path)


def test_a_campaign_from_a_gpu_goes_on_without_one_and_keeps_its_device(quick_fits, tmp_path):
    client = make_client()
    run(client, 7)
    best = best_trial(client)
    settings_of(strategy_of(client)).device = "cuda:99"
    save_campaign(client, tmp_path / "campaign.json")
    with pytest.warns(AxOptimizationWarning, match="'cuda:99' is not here, so the CPU is used"):
        loaded = load_campaign(tmp_path / "campaign.json")
        assert best_trial(loaded) == best
        assert len(run(loaded, 1)) == 1
    assert settings_of(strategy_of(loaded)).device == "cuda:99"
