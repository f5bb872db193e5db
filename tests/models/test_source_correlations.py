import pytest
import torch

from botorch_gpplus import LatentVariableGP
from tests.helpers import QUICK, fit, multi_source, training_data


@pytest.mark.parametrize("outputs", [1, 2])
def test_there_is_a_correlation_for_each_draw_row_and_output(outputs):
    X, Y = training_data()
    model = fit(multi_source(X, Y.repeat(1, outputs)))
    correlations = model.source_correlations(X[:5])
    assert correlations.shape == (4, 5, outputs)
    assert (correlations[:, ::2] == 1).all()
    assert (correlations[:, 1::2].abs() < 1).all()
    assert torch.equal(correlations[:, 1], correlations[:, 3])


def test_a_fidelity_correlates_fully_only_at_the_target():
    X, Y = training_data()
    model = fit(LatentVariableGP(X, Y, cat_dims=[2], fidelity_dim=3, fitter=QUICK))
    rows = X[:1].repeat(3, 1)
    rows[:, 3] = torch.tensor([0, 0.9999, 1])
    far, near, target = model.source_correlations(rows).squeeze(-1).T
    assert (target == 1).all()
    assert (near > far).all()
    assert (near > 0.99).all()
