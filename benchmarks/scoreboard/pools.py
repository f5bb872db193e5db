"""Real tables as pools: numeric inputs, then `source` and the `y` to minimise."""

import numpy as np
import pandas as pd

from benchmarks import data


def _stacked(inputs: pd.DataFrame, *responses: pd.Series) -> pd.DataFrame:
    parts = [inputs.assign(source=code, y=y.to_numpy()) for code, y in enumerate(responses)]
    return pd.concat(parts, ignore_index=True)


def _ranks(inputs: pd.DataFrame) -> pd.DataFrame:
    """Each label or ordered setting as its place among the column's values."""
    return inputs.loc[:, inputs.nunique() > 1].apply(lambda c: pd.factorize(c, sort=True)[0])


def fpga(design: str, response: str) -> pd.DataFrame:
    """The log of `time` or `logic`, with the compiler's estimate as the cheap source."""
    table = data.fpga(design)
    estimate = 1 / table["estimated_throughput"] if response == "time" else table["estimated_logic"]
    settings = table.iloc[:, : table.columns.get_loc("time")]
    return _stacked(_ranks(settings), np.log(table[response]), np.log(estimate))


def paired(name: str, sign: int) -> tuple[pd.DataFrame, list[int]]:
    """A table with a `target` and a `cheap` column, and which of its inputs are labels."""
    table = data.paired(name)
    inputs = table.drop(columns=["target", "cheap"])
    inputs = inputs.loc[:, inputs.nunique() > 1]
    labels = list(inputs.select_dtypes(exclude="number"))
    inputs = inputs.assign(**_ranks(inputs[labels]))
    stacked = _stacked(inputs, sign * table["target"], sign * table["cheap"])
    return stacked, [inputs.columns.get_loc(label) for label in labels]


def data_mixtures() -> pd.DataFrame:
    table = data.data_mixtures()
    return _stacked(table.iloc[:, :17], table["mean_loss_60m"], table["mean_loss_1m"])


def cofs() -> pd.DataFrame:
    return data.cofs().assign(y=lambda table: -table["y"])


def halides(target: str, cheap: str) -> pd.DataFrame:
    """The yield of one aryl halide, with another's as a stand-in."""
    yields = data.aryl_halides().pivot_table("y", ["base", "ligand", "additive"], "aryl_halide")
    yields = yields[[target, cheap]].dropna()
    return _stacked(_ranks(yields.index.to_frame(index=False)), -yields[target], -yields[cheap])


def training() -> pd.DataFrame:
    """The best log perplexity of a whole run, or of its first checkpoint."""
    curves = data.training_curves()
    settings = ["initial_lr", "model_size", "ff_num_hidden", "num_layers", "bpe"]
    whole, early = (
        np.log(rows.groupby(settings)["perplexity"].min())
        for rows in (curves, curves[curves["checkpoint"] == 1])
    )
    return _stacked(np.log(whole.index.to_frame(index=False)), whole, early)


def arylation() -> pd.DataFrame:
    table = data.arylation()
    return _stacked(_ranks(table.drop(columns="y")), -table["y"])


def redoxmers() -> pd.DataFrame:
    table = data.redoxmers("gsol").dropna()
    return _stacked(_ranks(table.drop(columns="y")), table["y"])
