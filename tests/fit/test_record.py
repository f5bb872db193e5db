import json

import pytest
import torch
from botorch.models.transforms import Normalize
from torch.distributions import Uniform
from torch.testing import assert_close

from botorch_gpplus import CalibrationGP
from botorch_gpplus.fit import MultiStart, sampler
from botorch_gpplus.fit.record import ChainRecord, Fit
from tests.helpers import QUICK, fit, moments, multi_source, training_data

pytestmark = pytest.mark.filterwarnings("ignore:The other rows contradict")


def through_json(found):
    return Fit.from_dict(json.loads(json.dumps(found.to_dict())))


@pytest.mark.parametrize("dtype", [torch.double, torch.float])
def test_a_stored_fit_starts_the_next_as_a_state_dict_does(dtype):
    X, Y = training_data(32)
    X = X.to(dtype)
    Y = (2 * Y).exp().to(dtype)
    Y[5] *= -1000

    def build(rows):
        return multi_source(X[:rows], Y[:rows], input_transform=Normalize(4, indices=[0, 1]))

    old = fit(build(30))
    by_state = build(32)
    by_state.load_state_dict(old.state_dict())
    fit(by_state, seed=1)
    by_value = fit(build(32), seed=1, start=through_json(Fit.of(old)))
    assert by_value.discounted[5]
    assert_close(moments(by_value, X), moments(by_state, X))


def test_a_warm_start_records_its_rows_and_leaves_its_start_as_it_was():
    X, Y = training_data(31)
    model = fit(multi_source(X[:30], Y[:30], robust=False, learn_warp=False))
    start = Fit.of(model)
    stored = start.to_dict()
    new = fit(multi_source(X, Y, robust=False, learn_warp=False), start=start)
    fit(model)
    assert (new.chains.cold_rows, new.chains.rows) == (30, 31)
    assert start.to_dict() == stored
    assert fit(new, fitter=MultiStart(num_starts=1, max_iterations=2)).chains == ChainRecord()


@pytest.mark.parametrize(
    "other", [{"target_source": 1}, {"num_levels": {2: 4}}, {"train_Yvar": torch.ones(24, 1)}]
)
def test_a_start_of_another_kind_of_model_changes_nothing(other):
    X, Y = (part.float() for part in training_data())
    start = Fit.of(fit(multi_source(X, Y, **other)))
    assert not start.suits(multi_source(X, Y))
    cold = fit(multi_source(X, Y), seed=0)
    given = fit(multi_source(X, Y), seed=0, start=start)
    assert_close(moments(given, X), moments(cold, X))


def test_a_stored_calibration_predicts_and_samples_the_same():
    X, Y = training_data()
    X[::2, 1] = torch.nan
    options = {"source_dim": 3, "cat_dims": [2], "calibration_priors": {1: Uniform(0.0, 1.0)}}
    model = CalibrationGP(X, Y, fitter=QUICK, **options)
    fit(model, fitter=MultiStart(num_starts=1, max_iterations=3))
    again = CalibrationGP(X, Y, **options)
    again.load_state_dict(through_json(Fit.of(model)).state_dict())
    assert_close(moments(again, X), moments(model, X))
    assert_close(again.calibration_samples(3, seed=0), model.calibration_samples(3, seed=0))


def test_an_interrupted_fit_leaves_the_model_as_it_was(monkeypatch):
    X, Y = training_data()
    model = fit(multi_source(X, (2 * Y).exp()))
    before = moments(model, X)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampler, "widen", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    model.train()
    assert_close(moments(model, X), before, rtol=0, atol=0)
