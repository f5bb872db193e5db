import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize

from botorch_gpplus import LatentVariableGP, analysis
from botorch_gpplus.analysis import held_out
from botorch_gpplus.analysis.view import view_of
from botorch_gpplus.fit import MultiStart
from tests.helpers import QUICK, fit, moments, multi_source, training_data

PLAIN = {"robust": False, "learn_warp": False}


@pytest.fixture
def two_folds(monkeypatch):
    monkeypatch.setattr(held_out, "NUM_FOLDS", 2)


@pytest.mark.parametrize("fitter", [QUICK, MultiStart(num_starts=1, max_iterations=2)])
def test_no_prediction_has_seen_its_own_row(fitter):
    X, Y = training_data(12)
    # Two rows of one source swap their results, so the response's scale stays.
    swapped = Y[[4, 1, 2, 3, 0, *range(5, 12)]]
    options = PLAIN | {"fitter": fitter, "outcome_transform": None}
    models = [fit(multi_source(X, values, **options), seed=0) for values in (Y, swapped)]
    first, second = (held_out.refitted(view_of(model), [[0, 4]]) for model in models)
    assert first["mean"].notna().tolist() == [row in (0, 4) for row in range(12)]
    np.testing.assert_allclose(first[["mean", "std"]], second[["mean", "std"]], rtol=1e-6)


def test_a_fold_predicts_as_a_model_of_the_other_rows_does():
    X, Y = training_data(12)
    held = torch.arange(12) < 2
    model = fit(multi_source(X, Y, **PLAIN))
    rest = multi_source(X[~held], Y[~held], **PLAIN)
    rest.load_state_dict(held_out._fitted_without(model, held, 0).state_dict())
    mean, variance = moments(rest, X[held], observation_noise=True)
    table = held_out.refitted(view_of(model), [[0, 1]]).dropna()
    assert list(table["mean"]) == pytest.approx(mean[:, 0].tolist(), abs=1e-4)
    assert list(table["std"] ** 2) == pytest.approx(variance[:, 0].tolist(), rel=1e-3)


def test_it_takes_stated_noise_limits_and_transforms_and_changes_nothing(two_folds):
    X, Y = training_data(16)
    censored = (torch.arange(16) == 3).double().unsqueeze(-1)
    options = PLAIN | {"censored": censored, "input_transform": Normalize(4, indices=[0, 1])}
    model = fit(multi_source(X, Y, torch.full_like(Y, 0.01), **options))
    before = moments(model, X)
    state = torch.get_rng_state()
    table = analysis.leave_one_out(model)
    assert list(table["observed"]) == pytest.approx(Y[:, 0].tolist())
    assert table.notna().all(axis=None) and (table["std"] >= 0.1).all()
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(moments(model, X), before, rtol=0, atol=0)


def test_verdicts_are_predicted_as_chances(two_folds):
    X, Y = training_data(16)
    passes = (Y.median() < Y).double()
    model = fit(LatentVariableGP(X, passes, cat_dims=[2], pass_fail=True, fitter=QUICK))
    assert analysis.leave_one_out(model)["mean"].between(0, 1).all()


def test_no_fold_takes_a_whole_label_or_source():
    X, Y = training_data(24)
    folds = torch.stack(held_out._folds(view_of(multi_source(X, Y)), [[i] for i in range(24)]))
    assert folds.sum(0).tolist() == [1] * 24
    assert all(len(X[held, 2:].unique(dim=0)) == 3 for held in folds)


def test_many_rows_for_each_label_need_no_new_fit():
    views = [view_of(multi_source(*training_data(rows))) for rows in (29, 30)]
    assert list(map(held_out.remembers_rows, views)) == [True, False]
