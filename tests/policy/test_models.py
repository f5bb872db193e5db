"""Outputs that are fitted as one batch."""

import json
from dataclasses import replace

import pytest
import torch
from botorch.exceptions import ModelFittingError
from botorch.models import ModelListGP
from torch.testing import assert_close

from botorch_gpplus.acquisition.belief import Belief, submodels
from botorch_gpplus.fit.record import Fit
from botorch_gpplus.modules import Dependents
from botorch_gpplus.policy import models as module
from botorch_gpplus.policy.models import Models
from tests.policy.test_policy import bowl, campaign_of, rows

X = torch.cat([rows(16, 1), rows(10, 0, seed=1)])
TEST = torch.cat([rows(4, 1, seed=2), rows(4, 0, seed=3)])


def three_outputs(X, **changes):
    """One is plain, one is skewed and tiny, and one has a typing error."""
    mistyped = 100 + X[:, 0] - X[:, 1]
    mistyped[5] = 1000
    outputs = (bowl(X), 1e-6 * (7 * X[:, 0]).exp(), mistyped)
    campaign = campaign_of(X, *outputs, limits={1: (None, 1e-4), 2: (None, 100)})
    return replace(campaign, readings=tuple(r._replace(**changes) for r in campaign.readings))


def sizes(model):
    return [part.num_outputs for part in submodels(model)]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"variance": torch.full_like(X[:, 0], 1e-14).where(X[:, 2] == 0, torch.nan)},
        {"censored": (X[:, 1] > 0.9).double(), "bounds": {0: (-5.0, 2000.0)}},
    ],
    ids=["plain", "partly stated noise", "limits"],
)
def test_each_outputs_own_model_predicts_as_its_part_of_the_batch(changes):
    campaign, models = three_outputs(X, **changes), Models()
    batch, parts = models.joint(campaign, steers=True), models.joint(campaign)
    assert sizes(batch) == [3] and sizes(parts) == [1, 1, 1]
    outliers = [models.discounted(campaign, readings) for readings in campaign.readings]
    assert [mask.nonzero().flatten().tolist() for mask in outliers] == [[], [], [5]]
    assert [part.discounted.tolist() for part in parts.models] == batch.discounted.tolist()
    for pending in (None, rows(2, 1, seed=4)):
        together, apart = Belief(batch, pending), Belief(parts, pending)
        assert_close(together.insight(TEST), apart.insight(TEST), rtol=1e-4, atol=1e-6)
        assert_close(together.marginals(TEST), apart.marginals(TEST), rtol=1e-4, atol=0)
        assert_close(together.trust, apart.trust, rtol=1e-4, atol=1e-6)
    truth = torch.stack([bowl(TEST), 1e-6 * (7 * TEST[:, 0]).exp(), 100 + TEST[:, 0] - TEST[:, 1]])
    error = Belief(batch).marginals(TEST)[0] - truth.T
    assert (error.square().mean(0).sqrt() < 0.3 * truth.std(-1)).all()


def test_a_stored_batch_carries_on_and_a_look_changes_nothing():
    first, second = Models(), Models()
    Y = X[:, :2] + 0.2 * torch.randn(26, 2)
    earlier, later = (campaign_of(X[:n], *Y[:n].T) for n in (25, 26))
    first.joint(earlier, steers=True)
    for key, last in first.last_fits.items():
        stored = json.loads(json.dumps(last.fit.to_dict()))
        second.last_fits[key] = last._replace(fit=Fit.from_dict(stored))
    second.of(later, later.readings[1])
    ours, theirs = (models.joint(later, steers=True) for models in (first, second))
    assert ours.chains == theirs.chains and ours.chains[:2] == (25, 26)
    assert len(set(ours.chains.step)) == 2
    assert torch.equal(ours.posterior(TEST).mean, theirs.posterior(TEST).mean)


@pytest.mark.usefixtures("quick_fits")
def test_an_output_with_other_rows_is_fitted_apart():
    gappy = X[:, 1].where(X[:, 2] == 0, torch.nan)
    model = Models().joint(campaign_of(X, bowl(X), X[:, 0], gappy), steers=True)
    assert isinstance(model, ModelListGP) and sizes(model) == [2, 1]
    assert Belief(model, TEST[:2]).insight(TEST).share[:4, 2].tolist() == [0] * 4


@pytest.mark.usefixtures("quick_fits")
def test_a_batch_that_fails_is_fitted_one_by_one(monkeypatch):
    def fit_one(model, *args, plain=module.fit):
        if model.num_outputs > 1:
            raise ModelFittingError
        plain(model, *args)

    monkeypatch.setattr(module, "fit", fit_one)
    campaign, models = campaign_of(X, bowl(X), X[:, 0]), Models()
    model = models.joint(campaign, steers=True)
    assert sizes(model) == [1, 1] and models.of(campaign, campaign.readings[1]) is model.models[1]


@pytest.mark.usefixtures("quick_fits")
def test_a_batch_of_outputs_takes_inputs_that_may_be_inactive():
    dependents = Dependents({2: {0: [1]}}, {1: 0.5})
    blanked = dependents.transform(X)
    campaign = campaign_of(blanked, bowl(blanked), blanked[:, 0])
    campaign = replace(campaign, columns=replace(campaign.columns, dependents=dependents))
    models, pending = Models(), dependents.transform(TEST[::4])
    together, apart = (Belief(models.joint(campaign, steers), pending) for steers in (True, False))
    assert_close(together.insight(TEST), apart.insight(TEST), rtol=1e-4, atol=1e-6)
    assert torch.equal(together.tried, torch.cat([blanked, pending]))
