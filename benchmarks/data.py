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


def nta() -> pd.DataFrame:
    table = pd.read_csv(_path("nta_m2ax.csv"))
    return table[["Msiteelement", "Asiteelement", "Xsiteelement"]].assign(y=table["BBulkmodulus"])


def arylation() -> pd.DataFrame:
    table = pd.read_csv(_path("direct_arylation.csv"))
    return table[["Base", "Ligand", "Solvent", "Concentration", "Temp_C"]].assign(y=table["yield"])


def dns_rom() -> pd.DataFrame:
    table = pd.read_csv(_path("dns_rom.csv"))
    return table.iloc[:, :6].assign(source=table["source"], y=table["toughness"])
