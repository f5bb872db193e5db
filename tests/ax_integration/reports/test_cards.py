"""Ax's own analyses and best-point calls, and `CampaignOverview`."""

import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.torch import TorchAdapter
from ax.analysis.best_trials import BestTrials
from ax.analysis.healthcheck.baseline_improvement import BaselineImprovementAnalysis
from ax.analysis.plotly.utility_progression import UtilityProgressionAnalysis
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.analysis_card import ErrorAnalysisCard
from ax.exceptions.core import DataRequiredError
from plotly.offline import get_plotlyjs

from ax_integration import (
    CampaignOverview,
    CostTracePlot,
    attach_results,
    best_trial,
    hooks,
    load_campaign,
    pareto_front,
    save_campaign,
    write_overview,
)
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, measure, run, tell

pytestmark = pytest.mark.usefixtures("quick_fits")
Z = RangeParameterConfig("z", (1, 100), "float", scaling="log")
# Ax's centre of this choice is the cheap source.
CHEAP_LAST = ChoiceParameterConfig("method", ["lab", "cheap"], "str", is_ordered=False)


def filled(objective="-y", limits=None, rows=24):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(rows), "z": 100 ** rng.random(rows)})
    table["metal"] = np.resize(METAL.values, rows)
    table["method"] = np.resize(["lab", "cheap"], rows)
    table["y"] = 2 * table.x + np.log10(table.z) * table.x - 5 * (table.method == "cheap")
    client = make_client([CHEAP_LAST, X, Z, METAL], objective, limits)
    attach_results(client, table.assign(w=table.x + 3 * (table.method == "cheap")))
    return client


def cards_of(client, *analyses):
    (page,) = client.compute_analyses(list(analyses) or None, display=False)
    cards = page.flatten()
    assert [card.subtitle for card in cards if isinstance(card, ErrorAnalysisCard)] == []
    return {name: [c for c in cards if c.name == name] for name in {card.name for card in cards}}


@pytest.mark.filterwarnings("ignore:The other results contradict '.' in trial 12")
@pytest.mark.slow
def test_axs_default_page_is_drawn_for_the_target():
    client = filled(limits=["w >= 0.1"], rows=12)
    cards = cards_of(client)
    shares = cards["SensitivityAnalysisPlot"][0].df.set_index("parameter_name").sensitivity
    assert shares.idxmax() == "x" and not shares.index.str.contains("method").any()
    for card in cards["SlicePlot"] + cards["ContourPlot"]:
        assert "y_mean" not in card.df or card.df.y_mean.min() > -1
    (frontier,) = cards["ObjectivePFeasibleFrontierPlot"]
    assert frontier.df[frontier.df.arm_name.str.startswith("frontier")].y_mean.min() > -1
    (raw,) = cards["BestTrials"]
    assert list(raw.df.method) == ["lab"]


@pytest.mark.parametrize("location", [None, "c.json", "c.db"])
@pytest.mark.parametrize("first", ["lab", "cheap"])
def test_ax_ranks_only_the_targets_trials(first, location, tmp_path):
    client = make_client([X, METHOD])
    for x, method, y in [(0.1, first, 4), (0.2, "cheap", -9), (0.3, "lab", 2), (0.4, "lab", 3)]:
        tell(client, {"x": x, "method": method}, y=float(y))
    if location:
        save_campaign(client, tmp_path / location)
        client = load_campaign(tmp_path / location)
    analyses = [BestTrials(), UtilityProgressionAnalysis(), BaselineImprovementAnalysis()]
    best, trace, baseline = client.compute_analyses(analyses, display=False)
    assert list(best.df.trial_index) == [2]
    assert list(trace.df.utility) == ([4, 2, 2] if first == "lab" else [2, 2])
    assert ("improved 50.00%" if first == "lab" else "Not Available") in (
        baseline.subtitle + baseline.title
    )
    assert client.get_best_parameterization(use_model_predictions=False)[2] == 2
    assert list(client.summarize().y) == [4, -9, 2, 3]


def test_one_source_and_one_metric():
    client, x = make_client([X], **SINGLE), np.linspace(0, 1, 6)
    attach_results(client, pd.DataFrame({"x": x, "y": 1 - 2 * x}))
    cards = cards_of(client)
    assert list(cards["SensitivityAnalysisPlot"][0].df.sensitivity) == [-1]
    curve = cards["SlicePlot"][0].df
    assert list(curve.y_mean) == pytest.approx(list(1 - 2 * curve.x), abs=0.1)


@pytest.mark.slow
def test_with_several_objectives_no_card_shows_the_cheap_source():
    client = filled("-y, w", rows=12)
    cards, front = cards_of(client), pareto_front(client)
    assert set(cards["BestTrials"][0].df.trial_index) == set(front.index)
    assert {point["method"] for point, *_ in client.get_pareto_frontier()} == {"lab"}
    assert "SensitivityAnalysisPlot" in cards and "SlicePlot" not in cards
    own = cards_of(client, CampaignOverview())
    assert all(card.df.y_mean.min() > -1 for card in own["SlicePlot"] if "y_mean" in card.df)
    assert list(own["BestResult"][0].df.trial_index) == list(front.index)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:The other results contradict 'y' in trial 1")
def test_axs_best_is_ours_however_poor_the_fit(seed):
    rng, client = np.random.default_rng(seed), make_client([X, METHOD])
    for i in range(2 + 2 * seed):
        method = ["lab", "cheap"][i % 2]
        tell(client, {"x": rng.random(), "method": method}, y=-9.0 if i == 1 else rng.normal())
    assert client.get_best_parameterization()[2] == best_trial(client).trial_index


def test_ax_names_no_best_while_the_target_has_no_feasible_result(tmp_path):
    client = make_client([X, METHOD], limits=["w <= 1"])
    tell(client, {"x": 0.5, "method": "lab"}, y=1.0, w=2.0)
    with pytest.raises(DataRequiredError, match=r"'lab'.*feasible"):
        client.get_best_parameterization()
    for x in (0.1, 0.4, 0.7, 0.9):
        tell(client, {"x": x, "method": "cheap"}, y=x, w=x)
    with pytest.raises(DataRequiredError, match=r"'lab'.*feasible"):
        client.get_best_parameterization()
    assert client.predict([{"x": 0.4, "method": "cheap"}])[0]["y"][0] == pytest.approx(0.4, abs=0.2)
    assert "CostTracePlot" in cards_of(client, CostTracePlot())
    client.save_to_json_file(str(tmp_path / "campaign.json"))
    tell(client, {"x": 0.2, "method": "lab"}, y=3.0, w=0.5)
    assert client.get_best_parameterization()[2] == 5


def test_a_fold_is_the_model_without_that_design():
    client = filled(rows=12)
    twin = hooks.experiment_of(client).trials[0].arm.parameters
    tell(client, twin, y=1.0, w=0.5)
    adapter = hooks.strategy_of(client).adapter
    assert isinstance(adapter, TorchAdapter)
    trial_data, folds = adapter.trial_data, cross_validate(adapter, use_posterior_predictive=True)
    assert len(folds) == 13 and client.get_best_parameterization()[0]["method"] == "lab"
    for fold in folds:
        kept = [r for r in trial_data.training_trials if r.arm_name != fold.observed.arm_name]
        model = adapter.predictor.fold("y", {fold.observed.arm_name})
        assert len(model.train_targets) == len(kept)
        rows = trial_data.encoder.encode([fold.observed.features.parameters])
        expected = model.posterior(rows, observation_noise=True)
        # A fold of one row also reweights the samples to forget it, which moves it a little.
        slack = 1e-4 if len(kept) == 11 else float(expected.variance.sqrt())
        assert fold.predicted.means_dict["y"] == pytest.approx(expected.mean.item(), abs=slack)


def test_the_overview():
    client = filled()
    hooks.experiment_of(client).search_space["metal"].set_values(["Fe", "Ni"])
    cards = cards_of(client, CampaignOverview())
    assert cards["BestResult"][0].df.trial_index[0] == best_trial(client).trial_index
    assert len(cards["CostTracePlot"][0].df) == len(cards["SourceHistoryPlot"][0].df) == 24
    trust = cards["SourceTrust"][0].df.set_index("source")
    assert trust.bias["cheap"] == pytest.approx(-5, abs=0.3) and trust.correlation["cheap"] > 0.8
    assert [set(c.df.label) for c in cards["LatentMap"]] == [{*METAL.values}]
    assert cards["InputImportance"][0].df.set_index("input").total.idxmax() == "x"
    assert set(cards["LabelEffects"][0].df.label) == {"Fe", "Ni"}
    validation = cards["TargetCrossValidation"][0].df
    assert list(validation.trial_index) == list(range(0, 24, 2))
    assert np.corrcoef(validation.observed, validation["mean"])[0, 1] > 0.9


@pytest.mark.parametrize("trials", [0, 1])
def test_the_overview_before_there_is_much_to_show(trials):
    client, point = make_client(), {"x": 0.5, "metal": "Fe", "method": "cheap"}
    for _ in range(trials):
        tell(client, point, **measure(point))
    cards = cards_of(client, CampaignOverview())
    assert "no feasible result" in cards["BestResult"][0].subtitle and "LatentMap" not in cards


def test_the_page_needs_no_network_and_keeps_labels_as_text(tmp_path, monkeypatch):
    metal = ChoiceParameterConfig("<i>metal</i>", ["<b>Fe", "Cu & $5$", "</script>"], "str", False)
    client = make_client((X, metal), **SINGLE)
    run(client, 6, lambda point: {"y": point["x"]})
    monkeypatch.setenv("HOME", str(tmp_path))
    write_overview(client, "~/page.html")
    page = (tmp_path / "page.html").read_text().replace(get_plotlyjs(), "")
    assert "Latent map of &lt;i&gt;metal" in page and "src=" not in page
    assert "<b>" not in page and page.count("</script>") == page.count("<script")
