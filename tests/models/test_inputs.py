"""Inputs that span decades, and inputs that a source lacks."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_gpplus import Emulator, LatentVariableGP, MultiSourceGP
from botorch_gpplus.tables import TableError


def designs(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count).double()


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    return model


def test_only_the_input_that_acts_through_its_logarithm_gets_a_log_scale():
    def rows(unit):
        X = 10 ** (5 * unit - 2)
        return X, torch.cos(6 * unit[:, :1]) + X[:, 1:] / 300

    X, Y = rows(designs(32))
    model = fitted(LatentVariableGP(X, Y))
    assert (model.covar_module.numeric.knee > 0).flatten().tolist() == [True, False]
    loaded = LatentVariableGP(X, Y)
    loaded.load_state_dict(model.state_dict())
    new, truth = rows(0.05 + 0.9 * designs(50, 1))
    assert (loaded.posterior(new).mean - truth).square().mean().sqrt() < 0.05
    assert model.posterior(torch.zeros(1, 2).double()).mean.isfinite()


def test_a_source_does_not_depend_on_an_input_that_it_lacks(quick_fits):
    X = torch.cat([designs(24), torch.arange(24)[:, None] > 7], -1)
    X[8:, 1] = torch.nan
    Y = torch.sin(4 * X[:, :1]) + X[:, 1:2].nan_to_num()
    options = {"source_dim": 2, "input_transform": Normalize(3, indices=[0, 1])}
    model = fitted(MultiSourceGP(X, Y, **options))
    new = X.new_tensor([[0.3, 0, 1], [0.3, 1, 1], [0.3, torch.nan, 1], [0.3, 0, 0], [0.3, 1, 0]])
    for values in (model.posterior(new).mean[:, 0], draw_matheron_paths(model, torch.Size())(new)):
        torch.testing.assert_close(values[:3], values[0].expand(3))
        assert values[4] != values[3]
    mean = model.posterior(new).mean[:, 0]
    assert mean[4] > mean[3] + 0.3
    assert 0.3 < model.source_correlations(new[:1]).mean() < 0.97
    X[-1, 1] = 0.5
    with pytest.raises(ValueError, match="NaN"):
        MultiSourceGP(X, Y, source_dim=2)


def test_an_emulator_takes_blanks_in_all_of_a_cheap_sources_rows(tmp_path, quick_fits):
    x, span = designs(18).T.numpy()
    table = pd.DataFrame({"x": x, "span": span, "tip": ["flat", "round"] * 9, "y": np.sin(4 * x)})
    table["rig"] = ["tunnel"] * 6 + ["code"] * 12
    table.loc[6:, ["span", "tip"]] = None
    table.to_csv(tmp_path / "runs.csv", index=False)
    emulator = Emulator.fit(tmp_path / "runs.csv", "y", "rig", "tunnel", seed=0)
    assert "2 labels" in repr(emulator)
    emulator.save(tmp_path / "model.json")
    predicted = Emulator.load(tmp_path / "model.json").predict(table)
    np.testing.assert_allclose(predicted["mean"], table.y, atol=0.2)
    with pytest.raises(TableError, match="Only a cheap source"):
        Emulator.fit(table, "y", "rig", "code")
    table.loc[7, "span"] = 0.5
    with pytest.raises(TableError, match="'span' has missing values"):
        Emulator.fit(table, "y", "rig", "tunnel")
