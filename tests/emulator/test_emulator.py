import functools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from botorch_gpplus import CalibrationGP, Emulator, MultiSourceGP

pytestmark = pytest.mark.usefixtures("quick_fits")
fit = functools.partial(Emulator.fit, source="from", target_source="lab", seed=0)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "x": rng.random(30),
            "passes": rng.integers(1, 5, 30),
            "métal": np.resize(["鉄", "Cu", "007"], 30),
            "annealed": rng.random(30) < 0.5,
            "from": np.resize(["sim", "lab"], 30),
        }
    )
    return rows.assign(y=np.sin(3 * rows.x) + (rows.métal == "Cu") + 2 * (rows["from"] == "sim"))


def test_it_finds_the_columns_and_predicts_the_target(table):
    emulator = fit(table)
    assert isinstance(emulator.model, MultiSourceGP)
    assert emulator.labels == {
        "annealed": [False, True],
        "métal": ["007", "Cu", "鉄"],
        "from": ["lab", "sim"],
    }
    given, target = emulator.predict(table), emulator.predict(table.drop(columns="from"))
    assert (
        list(given) == ["mean", "std", "lower", "upper"]
        and (given["mean"] - table.y).abs().max() < 0.1
    )
    assert (target["mean"] - table.y + 2 * (table["from"] == "sim")).abs().max() < 0.3
    assert np.allclose(given.upper - given.lower, 2 * 1.959964 * given["std"])
    assert emulator.predict(table.head(0)).empty
    scores = emulator.cross_validate(folds=3)
    assert 0 < scores["nrmse"] < 0.5 and scores["nis"] > 0 and scores["coverage"] > 0.7


SAME = {
    "reordered": lambda t: t[t.columns[::-1]],
    "repeated index": lambda t: t.set_axis(["a"] * len(t)),
    "multi-index": lambda t: t.set_index([t.index % 2, t.index.astype(str)]),
    "empty rows": lambda t: t.reindex([-1, *range(15), -2, *range(15, 30)]),
    "blank text row": lambda t: pd.concat([t, pd.DataFrame(" ", [99], t.columns)]),
    "category": lambda t: t.astype({"métal": "category", "from": "category"}),
    "nullable": lambda t: t.convert_dtypes(),
    "object": lambda t: t.astype(object),
}


@pytest.mark.parametrize("kind", SAME)
def test_untidy_tables_give_the_same_result(table, kind):
    untidy = SAME[kind](table)
    before = untidy.copy()
    result = fit(untidy).predict(untidy.assign(extra=None))
    assert result.index.equals(untidy.index)
    assert np.array_equal(result.dropna(), fit(table).predict(table))
    assert_frame_equal(untidy, before)


def with_cell(table, column, value):
    table = table.astype({column: object})
    table.loc[4, column] = value
    return table


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: with_cell(t, "x", None), "'x' has missing values, in rows 4"),
        (lambda t: with_cell(t, "y", np.inf), "'y' has infinite values, in rows 4"),
        (lambda t: with_cell(t, "métal", " "), "'métal' has missing values, in rows 4"),
        (lambda t: with_cell(t, "métal", "cu "), "'métal' has labels 'Cu' and 'cu '.*rows 4"),
        (lambda t: with_cell(t, "métal", "Cu\u200b"), "differ only by case, spaces"),
        (lambda t: with_cell(t, "from", "lab."), r"'lab\.'"),
        (
            lambda t: with_cell(t, "x", "1,5"),
            r"'x' has numbers stored as text, in rows 4 \('1,5'\)\.",
        ),
        (lambda t: with_cell(t, "x", "n/a"), "'x' has numbers stored as text, in rows 4"),
        (lambda t: with_cell(t, "y", "1,500"), "'y' should hold numbers.*rows 4"),
        (lambda t: t.astype({"passes": str}), "'passes' has numbers stored as text"),
        (lambda t: t.assign(day=pd.Timestamp("2024-01-02")), "'day' holds dates"),
        (lambda t: t.assign(day="02/01/2024"), "'day' holds dates"),
        (lambda t: t.reset_index(), "'index' looks like an id"),
        (lambda t: t.assign(tag=[f"S{i}" for i in range(30)]), "'tag' looks like an id"),
        (lambda t: t.rename(columns={"y": "yy"}), "no column 'y'. Did you mean 'yy'"),
        (lambda t: t.rename(columns={"passes": "x"}), "more than one column"),
        (lambda t: t.replace("lab", "lab2"), "target_source must be.*Did you mean 'lab2'"),
    ],
)
def test_ambiguous_tables_are_refused(table, change, message):
    with pytest.raises(ValueError, match=message):
        fit(change(table))


def test_declared_columns_and_bad_prediction_rows(table):
    table = table.astype({"passes": str}).assign(run=range(30))
    emulator = fit(table, categorical=["passes"], numeric=["run"])
    assert emulator.labels["passes"] == ["1", "2", "3", "4"] and "run" not in emulator.labels
    with pytest.raises(
        ValueError, match=r"'métal' has unknown labels, in rows 4 .*Did you mean 'Cu'"
    ):
        emulator.predict(with_cell(table, "métal", "Cuu"))
    untidy = with_cell(table.replace("Cu", "CU"), "passes", int(table.passes.iloc[4]))
    assert emulator.predict(untidy.rename(columns={"from": "From "})).equals(
        emulator.predict(table)
    )


@pytest.mark.parametrize("calibrating", [False, True])
def test_files(table, tmp_path, calibrating):
    path, priors = tmp_path / "model.json", None
    if calibrating:
        table["k"] = table.x.iloc[::-1].to_numpy()
        table.loc[table["from"] == "lab", "k"] = None
        priors = {"k": torch.distributions.Beta(2.0, 3.0)}
    emulator = fit(table, calibration_priors=priors)
    emulator.save(path)
    loaded = Emulator.load(path)
    assert isinstance(loaded.model, CalibrationGP) == calibrating
    assert_frame_equal(loaded.predict(table), emulator.predict(table), check_exact=True)
    if calibrating:
        assert torch.equal(*(e.model.calibration_samples(5, seed=0) for e in (loaded, emulator)))
        with pytest.raises(ValueError, match="'k' is inconsistent, in rows 4"):
            fit(with_cell(table, "k", None), calibration_priors=priors)
    text = path.read_text()
    for damaged, message in [
        (text[:-50], "damaged"),
        (text.replace('"Cu"', '"Co"'), "checksum"),
        (json.dumps(json.loads(text) | {"version": 99}), "newer"),
        ("[]", "not an Emulator file"),
    ]:
        path.write_text(damaged)
        with pytest.raises(ValueError, match=message):
            Emulator.load(path)


@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_outliers_and_the_warp_can_be_switched_off(tmp_path, quick_fits):
    x = np.linspace(0, 1, 30)
    mistyped = pd.DataFrame({"x": x, "y": 2 + np.sin(3 * x)})
    mistyped.loc[11, "y"] *= 100
    assert list(Emulator.fit(mistyped, seed=0).discounted) == [11]
    Emulator.fit(mistyped, seed=0, robust=False, learn_warp=False).save(tmp_path / "plain.json")
    plain = Emulator.load(tmp_path / "plain.json")
    assert list(plain.discounted) == [] and (plain._data.robust, plain._data.learn_warp) == (0, 0)
    result = plain.predict(mistyped)
    assert list(result.upper - result["mean"]) == pytest.approx(list(result["mean"] - result.lower))
    with pytest.raises(TypeError, match="True or False, got 'no'"):
        Emulator.fit(mistyped, robust="no")
