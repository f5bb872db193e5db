"""A small target beside a big cheap source gets wider intervals, and nothing else does."""

import pytest
import torch
from torch.testing import assert_close

from botorch_gpplus import MultiSourceGP
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.widening import widen


@pytest.mark.parametrize("target_rows, factor", [(4, 1.6), (30, 1.2), (200, 1.0)])
def test_the_kernel_and_the_targets_noise_grow_but_not_the_cheap_noise(target_rows, factor):
    X = torch.rand(1600, 3, dtype=torch.double)
    X[:, 2] = torch.arange(len(X)) >= target_rows
    model = MultiSourceGP(X, X.sum(-1, keepdim=True).sin(), source_dim=2)
    rows = X[[0, -1]]

    def variances():
        kernel = model.covar_module
        return torch.cat([kernel.variance(kernel.terms(rows))[0], model.likelihood.noise])

    before = variances()
    objective = Objective(model, sampling=True)
    widen(objective, objective.current())
    assert_close(variances() / before, X.new_tensor([factor, factor, factor, 1]).square())
