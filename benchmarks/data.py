"""The public data sets, read from the folder that GPPLUS_DATA names (see docs/benchmarks.md)."""

import os
from pathlib import Path

import pandas as pd


class MissingDataError(FileNotFoundError):
    """A public data set has not been downloaded."""


def _path(name: str) -> Path:
    folder = os.environ.get("GPPLUS_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise MissingDataError(
            f"Set GPPLUS_DATA to a folder that holds {name}; docs/benchmarks.md says where it is."
        )
    return Path(folder) / name


def hoip() -> pd.DataFrame:
    """Three coded categoricals `a`, `b` and `c`, `source` (0 is the target) and `y`."""
    files = ["HOIP_noisy.csv", "sample_low2.csv", "sample_low3.csv"]
    codes = ["a", "b", "c", "source"]
    parts = [pd.read_csv(_path(name), names=[*codes, "y"]) for name in files]
    return pd.concat(parts, ignore_index=True).astype(dict.fromkeys(codes, int))


def cofs() -> pd.DataFrame:
    """Fourteen numeric descriptors, `source` (0 is the target) and `y`."""
    table = pd.read_csv(_path("cofs.csv"))
    inputs = table.iloc[:, :14].set_axis([f"x{i}" for i in range(14)], axis=1)
    parts = [inputs.assign(source=code, y=table[name]) for code, name in enumerate(["HF", "LF"])]
    return pd.concat(parts, ignore_index=True)


def nta(response: str = "BBulkmodulus") -> pd.DataFrame:
    table = pd.read_csv(_path("nta_m2ax.csv"))
    return table[["Msiteelement", "Asiteelement", "Xsiteelement"]].assign(y=table[response])


def arylation() -> pd.DataFrame:
    table = pd.read_csv(_path("direct_arylation.csv"))
    return table[["Base", "Ligand", "Solvent", "Concentration", "Temp_C"]].assign(y=table["yield"])


def dns_rom() -> pd.DataFrame:
    table = pd.read_csv(_path("dns_rom.csv"))
    return table.iloc[:, :6].assign(source=table["source"], y=table["toughness"])


def redoxmers(response: str) -> pd.DataFrame:
    table = pd.read_csv(_path("redoxmers.csv"))
    return table[["r1", "r3", "r4", "r5"]].assign(y=table[response])


def redoxmer_descriptors() -> dict[str, pd.DataFrame]:
    long = pd.read_csv(_path("redoxmer_descriptors.csv"))
    return {
        str(name): rows.pivot(index="label", columns="descriptor", values="value")
        for name, rows in long.groupby("parameter")
    }


def orbital_radii() -> dict[str, pd.DataFrame]:
    """The descriptors of NTA's elements, for each site."""
    table = pd.read_csv(_path("nta_m2ax.csv"))
    return {
        f"{site}siteelement": table.filter(regex=f"^{site}").groupby(f"{site}siteelement").first()
        for site in "MAX"
    }


def training_curves() -> pd.DataFrame:
    return pd.read_csv(_path("nmt_curves.csv"))


def aryl_halides() -> pd.DataFrame:
    return pd.read_csv(_path("aryl_halides.csv")).rename(columns={"yield": "y"})


def training_runs() -> pd.DataFrame:
    """Five hyperparameters, and each run's best perplexity as `y`."""
    runs = pd.read_csv(_path("nmt_curves.csv")).sort_values("checkpoint").groupby("run")
    settings = runs[["initial_lr", "model_size", "ff_num_hidden", "num_layers", "bpe"]].first()
    return settings.assign(y=runs["perplexity"].min())


def al5083() -> pd.DataFrame:
    return pd.read_csv(_path("al5083.csv"))


def fpga(design: str) -> pd.DataFrame:
    return pd.read_csv(_path(f"fpga_{design}.csv"))


def data_mixtures() -> pd.DataFrame:
    return pd.read_csv(_path("data_mixtures.csv"))


def paired(name: str) -> pd.DataFrame:
    """The inputs, and then `target` and `cheap` for the same design."""
    return pd.read_csv(_path(f"{name}.csv"))
