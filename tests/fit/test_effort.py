"""The short run for labels alone must not cost accuracy where the rows are exact."""

import torch

from botorch_gpplus import LatentVariableGP
from botorch_gpplus.fit.objective import Objective
from tests.helpers import fit, moments


def test_exact_labels_get_the_full_effort(monkeypatch):
    calls = []
    original = Objective.value_and_gradient
    monkeypatch.setattr(Objective, "value_and_gradient", lambda *a: calls.append(1) or original(*a))
    X = torch.randint(7, (200, 3))
    hidden = torch.randn(7, 3, dtype=torch.double).gather(0, X)
    X, Y = X.double(), hidden.sum(-1, True) + hidden[:, :1] * hidden[:, 1:2]
    options = {"cat_dims": [0, 1, 2], "robust": False, "learn_warp": False}
    fit(LatentVariableGP(X[:100], Y[:100] + Y.std() * torch.randn(100, 1), **options))
    short = len(calls)
    model = fit(LatentVariableGP(X[:100], Y[:100], **options))
    assert len(calls) - short > 2 * short
    # The median, since chance decides the error at pairs of labels that no row has.
    errors = (moments(model, X[100:])[0] - Y[100:]).abs() / Y.std()
    assert errors.median() < 0.001
