"""The short run for labels alone must not cost accuracy where the rows are exact."""

import torch

from botorch_gpplus import LatentVariableGP
from tests.helpers import fit, moments


def test_exact_labels_get_the_full_effort():
    X = torch.randint(7, (200, 3))
    hidden = torch.randn(7, 3, dtype=torch.double).gather(0, X)
    X, Y = X.double(), hidden.sum(-1, True) + hidden[:, :1] * hidden[:, 1:2]
    options = {"cat_dims": [0, 1, 2], "robust": False, "learn_warp": False}
    model = fit(LatentVariableGP(X[:100], Y[:100], **options))
    error = (moments(model, X[100:])[0] - Y[100:]).std() / Y.std()
    assert error < 0.003
