import math

import pytest
import torch

from ax_integration import cost_trace
from botorch_gpplus import LearningAcquisition, linalg, optimize_acqf_multi_source
from botorch_gpplus.analysis import plots
from tests.ax_integration.loop import SINGLE, X, make_client, measure, run
from tests.helpers import BOUNDS, fit, inputs, moments, multi_source, training_data


@pytest.mark.parametrize("outputs, pending, exact", [(1, 0, 2000), (2, 2, 2000), (1, 2, 10)])
def test_the_value_is_what_conditioning_would_remove(outputs, pending, exact, monkeypatch):
    monkeypatch.setattr(linalg, "EXACT_ROWS", exact)
    train_X, Y = training_data()
    model = fit(
        multi_source(train_X, torch.cat([Y, 9 * Y.cos()], -1)[:, :outputs], learn_warp=False)
    )
    reference, waiting, rows = model.at_source(inputs(30)), inputs(pending), inputs(4)
    acquisition = LearningAcquisition(model, [5, 1], reference, X_pending=waiting)

    def variance_given(X):
        seen = model.condition_on_observations(X, X.new_zeros(len(X), outputs)) if len(X) else model
        return moments(seen, reference)[1].mean(0)

    after = torch.stack([variance_given(torch.cat([waiting, row])) for row in rows.split(1)])
    torch.testing.assert_close(acquisition.expected_error(rows), after.sqrt())
    per_cost = (1 - after / variance_given(waiting)).sum(-1) / (5.25 - 4 * rows[:, 3])
    torch.testing.assert_close(acquisition.rule.formula.value(rows), per_cost.log())


def test_it_goes_where_the_data_are_missing():
    train_X, Y = training_data(60)
    seen = train_X[:, 0] < 0.5
    acquisition = LearningAcquisition(fit(multi_source(train_X[seen], Y[seen])), [5, 1], inputs(99))
    assert optimize_acqf_multi_source(acquisition, BOUNDS)[0][0, 0] > 0.6


def test_a_campaign_spreads_out_and_its_expected_error_falls():
    def wave(point):
        return {"y": math.sin(9 * point["x"])}

    client = make_client((X,), acquisition="learn", budget=12, forbid=["x > 0.8"], **SINGLE)
    places = torch.tensor([point["x"] for point in run(client, 20, wave)]).sort().values
    assert len(places) == 12 and places.diff().max() < 0.16 and places.max() <= 0.8
    trace = cost_trace(client)
    assert trace["expected_error"].iloc[-1] < trace["expected_error"].dropna().iloc[0] / 5
    assert "Expected error" in plots.cost_curve(trace).layout.title.text


@pytest.mark.slow
def test_with_sources_objectives_and_batches(quick_fits):
    client = make_client(objective="y, w", acquisition="learn", budget=30)
    run(client, 20, lambda point: measure(point) | {"w": point["x"]}, batch=2)
    trace = cost_trace(client)
    assert 24 < trace["cumulative_cost"].max() <= 30
    assert (trace[["expected_error_y", "expected_error_w"]].iloc[6:] >= 0).all(axis=None)
    with pytest.raises(ValueError, match="takes no patience"):
        make_client(acquisition="learn", patience=3)
