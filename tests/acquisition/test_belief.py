import pytest
import torch
from torch.testing import assert_close

from botorch_gpplus.acquisition.belief import MANY_ROWS, Belief
from botorch_gpplus.models import trust
from tests.helpers import fit, inputs, multi_source, training_data


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return fit(multi_source(*training_data(14)))


@pytest.mark.parametrize("pending", [0, 2])
def test_rows_that_share_a_design_get_the_insight_that_each_has_alone(model, pending):
    belief = Belief(model, inputs(pending))
    X = inputs(MANY_ROWS)
    X = torch.cat([X, model.at_source(X[:100], 0), model.at_source(X[50:150], 1)])
    alone = zip(*map(belief.insight, X.split(100)), strict=True)
    for together, parts in zip(belief.insight(X), alone, strict=True):
        assert_close(together, torch.cat(parts))


def test_pairs_of_rows_have_the_covariance_that_they_have_among_others(model):
    X = inputs(9, 3)
    mean, covariance = model.mixture.moments(X)
    assert_close(model.mixture.moments(X[:, :2]), (mean[:, :2], covariance[:, :2, :2]))


def test_trust_is_worked_out_once_for_a_fit(monkeypatch):
    calls = []
    plain = trust.correlations
    monkeypatch.setattr(trust, "correlations", lambda *args: calls.append(1) or plain(*args))
    model = fit(multi_source(*training_data(14)))
    first = Belief(model).trust
    assert torch.equal(Belief(model, inputs(2)).trust, first) and len(calls) == 1
    assert not torch.equal(Belief(fit(model)).trust, first) and len(calls) == 2
