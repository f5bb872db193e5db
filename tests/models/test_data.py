"""Awkward data fits; bad data is refused with its cause."""

import pytest
import torch
from botorch.models.transforms import Normalize
from torch.distributions import Normal
from torch.testing import assert_close

from botorch_gpplus import (
    CalibrationGP,
    CostAwareExpectedImprovement,
    LatentVariableGP,
    analysis,
    limits,
    optimize_acqf_multi_source,
)
from botorch_gpplus import modules as m
from botorch_gpplus.fit import MultiStart
from tests.helpers import BOUNDS, QUICK, fit, inputs, moments, multi_source, training_data


def changed(values, row, column, value):
    values = values.clone()
    values[row, column] = value
    return values


AWKWARD = {
    "one row": lambda X, Y: (X[:1], Y[:1]),
    "constant response": lambda X, Y: (X, torch.full_like(Y, 0.1)),
    "constant column": lambda X, Y: (changed(X, slice(None), 1, 7.0), Y),
    "duplicate rows": lambda X, Y: (X.repeat(3, 1), Y.repeat(3, 1)),
    "one row per source": lambda X, Y: (X[:2], Y[:2]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data(case):
    X, Y = AWKWARD[case](*training_data())
    model = fit(multi_source(X, Y, num_levels={2: 3, 3: 2}))
    mean, variance = moments(model, inputs(20), observation_noise=True)
    assert mean.isfinite().all() and variance.isfinite().all() and (variance > 0).all()
    assert (moments(model, X)[0] - Y).abs().mean() < 0.4


@pytest.mark.parametrize("columns, cat_dims", [([2, 3], [0, 1]), ([0, 1], []), ([3], [0])])
def test_only_one_kind_of_column(columns, cat_dims):
    X = training_data()[0][:, columns]
    Y = X.sum(-1, keepdim=True)
    model = fit(LatentVariableGP(X, Y, cat_dims=cat_dims, fitter=QUICK))
    assert_close(moments(model, X)[0], Y, atol=0.05, rtol=0)


@pytest.mark.parametrize("count", [1, 200])
def test_one_level_or_many(count):
    X, Y = training_data(40)
    X[:, 1] = torch.arange(40) * 5 % count
    model = fit(multi_source(X, Y, cat_dims=[1, 2], num_levels={1: count}))
    assert (moments(model, X)[0] - Y).abs().mean() < 0.4


@pytest.mark.parametrize("column, code", [(2, 3), (3, 2)])
def test_a_level_or_source_without_data_gets_wide_intervals(column, code):
    X, Y = training_data(40)
    model = fit(multi_source(X, Y, num_levels={column: code + 1}, fitter=None))
    unseen = moments(model, changed(X, slice(None), column, code))[1]
    assert unseen.min() > 10 * moments(model, X)[1].mean() and unseen.min() > 0.1 * Y.var()


# Chains amplify rounding, and a power of two adds none.
@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_extreme_responses(unit):
    X, Y = training_data()
    test = inputs(50)
    expected = moments(fit(multi_source(X, Y), seed=0), test)
    mean, variance = moments(fit(multi_source(X, unit * Y), seed=0), test)
    assert_close((mean / unit, variance / unit**2), expected)


def test_many_rows_never_build_their_joint_covariance():
    model = fit(multi_source(*training_data()))
    posterior = model.posterior(inputs(100_000), observation_noise=True)
    assert posterior.variance.shape == (100_000, 1) and not posterior.mean.requires_grad


BAD = [
    (lambda X, Y: multi_source(changed(X, 5, 0, torch.nan), Y), r"train_X has NaN.*\[5\]"),
    (lambda X, Y: multi_source(X, changed(Y, 2, 0, torch.inf)), r"train_Y has NaN or inf.*\[2\]"),
    (lambda X, Y: multi_source(X, Y, changed(Y**2, 1, 0, torch.nan)), "train_Yvar is NaN"),
    (lambda X, Y: multi_source(X, Y, -(Y**2)), "train_Yvar is negative"),
    (lambda X, Y: multi_source(X, Y[:-1]), "train_Y has shape"),
    (lambda X, Y: multi_source(X, Y[:, 0]), "train_Y has shape"),
    (lambda X, Y: multi_source(X.numpy(), Y), "train_X must be a floating"),
    (lambda X, Y: multi_source(X, Y.float()), "train_Y is torch.float32"),
    (lambda X, Y: multi_source(changed(X, 0, 2, 0.5), Y), "0.5 in column 2 .cat_dims"),
    (lambda X, Y: multi_source(changed(X, 0, 3, -1), Y), "-1 in column 3 .source_dim"),
    (lambda X, Y: multi_source(X, Y, num_levels={2: 2}), "range 0 to 1"),
    (lambda X, Y: multi_source(X, Y, num_levels={0: 2}), "not in cat_dims"),
    (lambda X, Y: multi_source(X, Y, cat_dims=[9]), "cat_dims names column 9"),
    (lambda X, Y: multi_source(X, Y, cat_dims=[-1]), "both in cat_dims and source_dim"),
    (lambda X, Y: multi_source(X, Y, target_source=2), "target_source is 2"),
    (lambda X, Y: multi_source(X, Y, input_transform=Normalize(4)), "changes column 2"),
    (lambda X, Y: multi_source(X, Y, Y**2, likelihood=m.SourceLikelihood()), "both set the noise"),
    (lambda X, Y: multi_source(X, Y).posterior(changed(X, 0, 2, 3)), "X holds 3 in column 2"),
    (lambda X, Y: multi_source(X, Y).posterior(X[:, :3]), "X must be"),
    (lambda X, Y: multi_source(X, Y, num_levels={2: 5000}), "5,002 levels, and the limit"),
    (lambda X, Y: multi_source(X.repeat(5000, 1), Y.repeat(5000, 1)), "120,000 rows, and the"),
    (
        lambda X, Y: multi_source(
            -X * X.new_tensor([1, 1, -1, -1]), Y, mean_module=m.BasisMean([torch.log])
        ),
        "NaN or inf",
    ),
    (lambda X, Y: limits.available_device("cuda:99"), "'cuda:99' is not available"),
]


@pytest.mark.parametrize("call, message", BAD)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*training_data())


def whole_path(device):
    """Build on `device`, and then fail if any tensor is made on the default device instead."""
    X, Y = (values.to(device) for values in training_data())
    bounds, measured = BOUNDS.to(device), X.clone()
    measured[::2, 1] = torch.nan
    kernel = m.LatentKernel(source_embedding=m.ProbabilisticEmbedding(train_draws=2))
    models = [
        multi_source(X, Y),
        multi_source(X, Y, covar_module=kernel, fitter=MultiStart(num_starts=2, max_iterations=3)),
        CalibrationGP(
            measured, Y, source_dim=3, calibration_priors={1: Normal(0.5, 1.0)}, fitter=QUICK
        ),
    ]
    for model in models:
        with torch.device("meta"):
            mean, variance = moments(fit(model), X, observation_noise=True)
            acquisition = CostAwareExpectedImprovement(model, [5, 1], X_pending=X[:1])
            assert acquisition(X.unsqueeze(1)).device == mean.device == X.device
            assert analysis.source_table(model).notna().all(axis=None)
            assert analysis.sobol(model, num_samples=16).notna().all(axis=None)
            assert len(analysis.latent_positions(model, 3)) == 2
        assert variance.isfinite().all()
    acquisition = CostAwareExpectedImprovement(models[0], [5, 1])
    assert optimize_acqf_multi_source(acquisition, bounds)[0].device == X.device
    with torch.device("meta"):
        assert models[-1].calibration_samples(3).device == X.device


def test_everything_follows_the_datas_device():
    whole_path("cpu")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
def test_on_cuda():
    whole_path("cuda")
