"""A mistyped result in a campaign."""

import io

import numpy as np
import pytest
from tqdm import tqdm

from ax_integration import CampaignOverview, best_trial, campaign_status, cost_trace, hooks
from ax_integration.data.trial_data import TrialData
from ax_integration.running import progress
from botorch_gpplus.fit import OutlierWarning
from tests.ax_integration.loop import SINGLE, X, make_client, run, tell


def bowl(point):
    return {"y": 5 + 4 * (point["x"] - 0.3) ** 2}


def with_a_wild_best(**options):
    client = make_client((X,), **SINGLE, **options)
    client.mark_trial_abandoned(client.attach_trial({"x": 0.01}))  # so rows are not trial indices
    for i, x in enumerate(np.linspace(0, 1, 12).tolist()):
        tell(client, {"x": x}, y=bowl({"x": x})["y"] / (10 if i == 9 else 1))
    return client


@pytest.mark.filterwarnings("ignore:Trial 10 would be better")
@pytest.mark.filterwarnings("ignore:The other results contradict")
def test_it_is_named_left_out_and_checked():
    client = with_a_wild_best()
    with pytest.warns(OutlierWarning) as caught:
        assert best_trial(client).trial_index == 4
    said = " ".join(str(warning.message) for warning in caught)
    assert "'y' in trial 10" in said and "a typing error or a narrow optimum" in said
    assert campaign_status(client).suspects == [10]
    assert cost_trace(client).best_value.iloc[-1] == best_trial(client).value
    (page,) = client.compute_analyses([CampaignOverview()], display=False)
    (card,) = (card for card in page.flatten() if card.name == "DiscountedResults")
    assert card.df["trial_index"].tolist() == [10]
    assert card.df["expected"].item() == pytest.approx(bowl({"x": 9 / 11})["y"], abs=0.05)
    (point,) = run(client, 1, bowl)
    assert point["x"] == pytest.approx(9 / 11, abs=0.02)
    assert best_trial(client).parameters["x"] == pytest.approx(3 / 11)
    assert client.get_best_parameterization()[0]["x"] == pytest.approx(3 / 11)


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_a_narrow_optimum_is_confirmed_and_kept():
    def well(point):
        return {"y": bowl(point)["y"] * (1 - 0.9 * np.exp(-(((point["x"] - 9 / 11) / 0.025) ** 2)))}

    client = with_a_wild_best()
    run(client, 3, well)
    assert best_trial(client).value < 0.7
    assert cost_trace(client).best_value.iloc[-1] < 0.7


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_a_repeat_confirms_it():
    client = with_a_wild_best()
    wild = hooks.experiment_of(client).trials[10].arm.parameters
    tell(client, wild, y=bowl(wild)["y"] / 10)
    assert best_trial(client).trial_index == 10 and campaign_status(client).suspects == []


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_a_mistyped_constraint_makes_no_design_feasible():
    client = make_client((X,), "y", ["w <= 25.5"], **SINGLE)
    for i, x in enumerate(np.linspace(0, 1, 11).tolist()):
        tell(client, {"x": x}, y=x, w=(20 + 10 * x) / (10 if i == 8 else 1))
    assert best_trial(client).trial_index == client.get_best_parameterization()[2] == 5


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_a_suspect_does_not_renew_the_patience():
    client = make_client((X,), **SINGLE | {"initial": 0, "patience": 2})
    for x in np.linspace(0, 1, 11).tolist():  # one of them is the optimum
        tell(client, {"x": x}, **bowl({"x": x}))
    run(client, 1, lambda point: {"y": bowl(point)["y"] / 10})
    assert len(run(client, 5, bowl)) == 1


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_patience_lasts_until_a_suspect_is_checked(monkeypatch):
    monkeypatch.setattr(TrialData, "guided", property(lambda self: self.records[10:11]))
    client = with_a_wild_best(patience=1)
    (check,) = run(client, 5, bowl)
    assert check["x"] == pytest.approx(9 / 11, abs=0.02)


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_the_progress_bar_leaves_it_out():
    with tqdm(file=io.StringIO()) as bar:
        progress.show(bar, with_a_wild_best())
        assert bar.postfix == "best 5.003, trials: 12, suspects: 1"
