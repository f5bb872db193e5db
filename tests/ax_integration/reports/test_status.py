"""`campaign_status`, and the overview that opens with it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from scipy.stats import norm

from ax_integration import (
    CampaignOverview,
    attach_results,
    campaign_status,
    cost_trace,
    forecast,
    hooks,
    pareto_front,
    write_overview,
)
from ax_integration.reports.outlook import client_outlook
from tests.ax_integration.loop import METAL, METHOD, SINGLE, X, make_client, measure

pytestmark = pytest.mark.usefixtures("quick_fits")
SOURCES = ChoiceParameterConfig("method", ["lab", "cheap", "<b>junk"], "str", is_ordered=False)


@pytest.fixture
def client():
    """The target has not tried its optimum, Cu at 0.3. Trial 39 failed, and 40 is running."""
    costs, rng = {"lab": 5, "cheap": 1, "<b>junk": 0.5}, np.random.default_rng(0)
    client = make_client([X, METAL, SOURCES], costs=costs, budget=100)
    table = pd.DataFrame({"x": rng.random(39), "metal": np.resize(METAL.values, 39)})
    table["method"] = np.repeat(SOURCES.values, [9, 15, 15])
    table.loc[:8, "x"] = np.repeat([0, 0.6, 1], 3)
    table["y"] = [measure(row)["y"] for row in table.to_dict("records")]
    table.loc[24:, "y"] = rng.normal(size=15)
    attach_results(client, table)
    client.mark_trial_failed(client.attach_trial({"x": 0.9, "metal": "Ni", "method": "cheap"}))
    client.attach_trial({"x": 0.8, "metal": "Fe", "method": "lab"})
    return client


def cards_of(client):
    (page,) = client.compute_analyses([CampaignOverview()], display=False)
    return {card.name: card for card in page.flatten()}


def line(objective="-y", limits=None, **options):
    client, x = make_client([X], objective, limits, **SINGLE | options), np.linspace(0, 1, 8)
    attach_results(client, pd.DataFrame({"x": x, "y": (x - 0.5) ** 2, "w": x}))
    return client


def test_the_status_and_the_overview(client, monkeypatch):
    monkeypatch.undo()  # exact results need the full fit
    status = campaign_status(client)
    assert (status.spent, status.remaining, status.running, status.failed) == (
        73.5,
        26.5,
        [40],
        [39],
    )
    assert list(status.sources.trials) == [10, 16, 15]
    assert list(status.sources.spent) == [50, 16, 7.5]
    best, (_, cheap, junk) = status.predicted_best, status.sources.itertuples()
    assert best.parameters == {"x": pytest.approx(0.3, abs=0.1), "metal": "Cu", "method": "lab"}
    assert best.lower < best.mean < best.upper and best.mean == pytest.approx(0, abs=0.05)
    assert status.best.value == pytest.approx(0.09)
    assert client_outlook(client).most_promising(0)[1] == pytest.approx(0.09, abs=0.05)
    assert 0.7 < cheap.lower < cheap.correlation < cheap.upper <= 1
    assert junk.lower < 0 < junk.upper < cheap.lower
    assert "73.5 of 100" in str(status) and "<b>junk" in str(status)
    assert "&lt;b&gt;junk" in status._repr_html_() and "<b>" not in status._repr_html_()
    cards = cards_of(client)
    assert list(cards)[:3] == ["DesignToMake", "CampaignStatus", "SourceTrust"]
    assert list(cards["OpenTrials"].df.status) == ["failed", "running"]
    assert cards["SourceHistoryPlot"].get_figure().data[0].marker.symbol[-2:] == (
        "x",
        "circle-open",
    )
    effects = cards["LabelEffects"].df
    assert list(effects.label) == ["Cu", "Fe", "Ni"]
    assert list(effects.effect) == pytest.approx([-0.3, 0, 0.3], abs=0.05)


def test_before_any_result():
    client = make_client()
    client.get_next_trials(2)
    status = campaign_status(client)
    assert (status.spent, status.remaining, status.running) == (10, None, [0, 1])
    assert (status.best, status.predicted_best, status.expected_gain) == (None, None, None)
    assert np.isnan(status.sources.correlation["cheap"]) and "not known yet" in str(status)
    assert list(cards_of(client)) == [
        "CampaignStatus",
        "SourceHistoryPlot",
        "BestResult",
        "OpenTrials",
    ]


@pytest.mark.parametrize(
    "options, x",
    [
        ({"limits": ["w >= 0.8"]}, 0.8),
        ({"forbid": ["x > 0.2"]}, 0.2),
        ({"candidates": pd.DataFrame({"x": [0.05, 0.7, 0.9]})}, 0.7),
        ({"objective": "y + w"}, 1),
        ({"objective": "-(w - 0.65)**2"}, 0.65),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_predicted_best_is_allowed(options, x):
    best = campaign_status(line(**options)).predicted_best
    assert best.parameters["x"] == pytest.approx(x, abs=0.03)


def test_the_predicted_best_is_nine_times_in_ten_inside_its_limit():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 10)
    client = make_client([X], "y", ["w <= 0.6"], **SINGLE)
    client.configure_tracking_metrics(["v"])
    attach_results(client, pd.DataFrame({"x": x, "y": x, "w": rng.normal(x, 0.05), "v": 2 * x}))
    best = campaign_status(client).predicted_best
    mean, std = client.predict([best.parameters])[0]["w"]
    chance = norm.cdf((0.6 - mean) / (std * 2.2622 / 1.96))  # nine degrees of freedom
    assert 0.9 <= best.feasibility == pytest.approx(chance, abs=1e-3) and chance < 0.95
    assert list(best.outcomes.index) == ["y", "w", "v"] and best.is_safe
    assert best.outcomes["mean"]["v"] == pytest.approx(2 * best.parameters["x"], abs=0.05)


def test_without_a_safe_design_the_likeliest_is_given():
    status = campaign_status(line(limits=["w >= 1.2"]))
    best = status.predicted_best
    assert best.parameters["x"] > 0.9 and best.feasibility < 0.5 and not best.is_safe
    assert "No safe design" in status.answers["Predicted best"]


def test_trust_is_that_of_the_weakest_metric(monkeypatch):
    monkeypatch.undo()
    x = np.r_[np.linspace(0, 1, 10), np.linspace(0, 1, 20)]
    table = pd.DataFrame({"x": x, "y": x, "method": ["lab"] * 10 + ["cheap"] * 20})
    client = make_client([X, METHOD], limits=["w <= 0.8"])
    attach_results(
        client, table.assign(w=np.where(table.method == "lab", x, np.cos(4 * np.pi * x)))
    )
    status = campaign_status(client)
    assert status.sources.metric["cheap"] == "w" and abs(status.sources.correlation["cheap"]) < 0.6
    assert status.shown_sources().metric.tolist() == ["w", ""]


def test_the_interval_has_students_tails():
    """Eight results of one source leave seven degrees of freedom."""
    client = line()
    best = campaign_status(client).predicted_best
    mean, std = client.predict([best.parameters])[0]["y"]
    assert [best.lower, best.upper] == pytest.approx(
        [mean - 2.3646 * std, mean + 2.3646 * std], 1e-3
    )


def test_several_objectives_are_taken_one_by_one():
    status = campaign_status(line("-y, w"))
    designs = {name: best.parameters["x"] for name, best in status.predicted_best.items()}
    assert designs == pytest.approx({"y": 0.5, "w": 1}, abs=0.05)
    # Both shares are equal where 1 - s**2 = s, and x = (1 + s) / 2.
    assert status.compromise.parameters["x"] == pytest.approx(0.809, abs=0.03)
    assert status.compromise.mean == pytest.approx({"y": 0.095, "w": 0.809}, abs=0.03)
    assert status.expected_gain["w"] < 0.02 and "Pareto front has trials" in str(status)


@pytest.mark.slow
def test_the_page_shows_the_design_its_limits_and_the_front():
    client, x = make_client([X], "-y, w", ["v <= 1.5"], **SINGLE), np.linspace(0, 1, 8)
    attach_results(client, pd.DataFrame({"x": x, "y": (x - 0.3) ** 2, "w": x, "v": 2 * x}))
    cards = cards_of(client)
    design = cards["DesignToMake"]
    assert design.df.set_index("name").limit.to_dict() == {"x": "", "y": "", "w": "", "v": "≤ 1.5"}
    assert "meets every constraint with a chance" in design.subtitle
    kinds = ["feasible"] * 2 + ["on the front"] * 4 + ["infeasible"] * 2 + ["design to make"]
    assert list(cards["ParetoFrontPlot"].df.kind) == kinds
    assert [shape.x0 for shape in cards["ConstraintPlot"].get_figure().layout.shapes] == [1.5]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_results_are_shown_as_they_were_typed():
    options = {"outcome_bounds": {"w": (0, 100)}}
    client = make_client([X], "-y", ["sound >= 0.5", "w >= 20"], **SINGLE | options)
    table = pd.DataFrame({"x": np.linspace(0, 1, 6), "y": ["<0.5", 1, 2, 3, 4, 5]})
    sound = ["pass"] * 4 + ["fail"] * 2
    attach_results(client, table.assign(w=[103, 90, 80, 70, 60, 50], sound=sound))
    answers = campaign_status(client).answers
    assert answers["Best result"].startswith("y = <0.5 in trial 0")
    assert answers["Out of bounds"] == "w counts as at its bound in trial 0."
    assert pareto_front(client).loc[0, ["y", "sound"]].tolist() == ["<0.5", "pass"]
    assert list(cards_of(client)["TargetCrossValidation"].df.trial_index) == [1, 2, 3, 4, 5]
    assert forecast(client, 1, rollouts=10, progress=False).best[0] == 0.5


def test_history_and_a_fidelity_are_sources():
    mesh, x = RangeParameterConfig("mesh", (1, 8), "float"), np.linspace(0, 1, 8)
    old = pd.DataFrame({"x": x, "y": np.sin(5 * x)})
    options = {"source": "mesh", "target_source": 8, "costs": {1: 1, 8: 8}, "history": {"old": old}}
    client = make_client([X, mesh], **options)
    attach_results(client, old.assign(mesh=[8, 1] * 4))
    sources = campaign_status(client).sources
    assert sources.spent.sum() == 36 and list(sources.loc["old", ["trials", "spent"]]) == [8, 0]
    assert sources.correlation["old"] > 0.5


@pytest.mark.filterwarnings("ignore")
def test_an_outlier_is_marked():
    x = np.linspace(0, 1, 14)
    table = pd.DataFrame({"x": x, "y": 2 + x, "w": 1 - x})
    table.loc[6, "y"] *= 100
    for robust, marked in ((True, [6]), (False, [])):
        client = make_client([X], "y, w", **SINGLE, robust=robust)
        attach_results(client, table)
        assert list(cost_trace(client).query("outlier").trial_index) == marked
        assert len(pareto_front(client)) == (13 if robust else 7)
        assert (6 in pareto_front(client).index) != robust


def test_a_skewed_outcome_has_skewed_intervals():
    rng, client = np.random.default_rng(1), make_client([X], "y", **SINGLE)
    x = np.repeat(rng.random(30), [2, *[1] * 29])
    attach_results(client, pd.DataFrame({"x": x, "y": np.exp(5 * x + 0.5 * rng.normal(size=31))}))
    table = cards_of(client)["TargetCrossValidation"].df
    assert (table.upper - table["mean"] > 1.3 * (table["mean"] - table.lower)).all()
    assert table.lower.min() > -0.5


@pytest.mark.slow
def test_the_page_in_a_browser(client, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("No chromium is on PATH.")
    from playwright.sync_api import sync_playwright

    hooks.experiment_of(client).name = "Alloy <i>7</i>"
    write_overview(client, page := tmp_path / "page.html")
    # As a notebook shows the cards, without the page's own settings for Plotly.
    (cards := tmp_path / "cards.html").write_text(cards_of(client)["LabelEffects"]._repr_html_())
    with sync_playwright() as playwright:
        browser, events = playwright.chromium.launch(executable_path=chromium), []
        for path, width, height in ((page, 1366, 680), (page, 390, 760), (cards, 1366, 680)):
            tab = browser.new_page(viewport={"width": width, "height": height})
            tab.on("pageerror", lambda error: events.append(error))
            tab.on("request", lambda request: events.append(request.url))
            tab.goto(path.as_uri())
            tab.wait_for_selector(".modebar-btn", state="attached")
            buttons = tab.eval_on_selector_all(".modebar-btn", "b => b.map(e => e.dataset.title)")
            assert "Zoom" in buttons and not [title for title in buttons if "Share" in title]
            if path == cards:
                continue
            tab.wait_for_function(  # only a wide table may have to be scrolled
                "[...document.querySelectorAll('html, section:not(:has(.dataframe))')]"
                ".every(e => e.scrollWidth <= e.clientWidth)"
            )
            assert tab.inner_text("h1") == "Alloy <i>7</i>: overview"
            design, status, trust = (tab.locator("section").nth(i) for i in range(3))
            assert "Expected gain" in status.inner_text() and "<b>junk" in trust.inner_text()
            assert "Cu" in design.inner_text()
            for box in (design.bounding_box(), status.locator("tr").first.bounding_box()):
                assert box["y"] + box["height"] <= height
            for plot in tab.locator(".plotly-graph-div").all():
                assert plot.locator(".trace").count()
        assert events == [page.as_uri(), page.as_uri(), cards.as_uri()]


@pytest.mark.parametrize(
    "lab, cheap, is_given", [(9, 6, False), (10, 6, True), (4, 0, False), (5, 0, True)]
)
def test_a_gain_needs_enough_target_results(lab, cheap, is_given, quick_fits):
    x = np.r_[np.linspace(0, 0.6, lab), np.linspace(0, 1, cheap)]
    table = pd.DataFrame({"x": x, "method": ["lab"] * lab + ["cheap"] * cheap, "y": x**2})
    attach_results(client := make_client([X, METHOD], "y"), table)
    status = campaign_status(client)
    assert (status.expected_gain is not None) == is_given
    assert ("Otherwise stop" in status.answers["Advice"]) == is_given
    assert ("takes 1 more target result." in status.answers["Expected gain"]) != is_given


def test_a_result_below_a_limit_is_not_the_best_value_of_the_trace():
    client = make_client([X], "y", **SINGLE)
    attach_results(client, pd.DataFrame({"x": [0.2, 0.5, 0.8], "y": [12, "<20", 15]}))
    assert cost_trace(client).best_value.tolist() == [12, 12, 15]


def test_the_page_calls_no_trial_infeasible_for_a_reading_that_it_lacks():
    client = make_client([X], "y", ["v <= 0.7", "w <= 0.7"], **SINGLE)
    x = np.array([0.1, 0.3, 0.5, 0.9])
    attach_results(client, pd.DataFrame({"x": x, "y": x, "v": x, "w": [0.1, np.nan, 0.5, 0.9]}))
    (page,) = client.compute_analyses([CampaignOverview()], display=False)
    cards = {card.name: card for card in reversed(page.flatten())}
    kinds = cards["ConstraintPlot"].df.kind.tolist()
    assert kinds[:4] == ["feasible", "incomplete", "feasible", "infeasible"]
    assert cards["CostTracePlot"].get_figure().data[-1].text == ("trial 3",)
    assert "At a new design, expect an error" in cards["TargetCrossValidation"].subtitle
