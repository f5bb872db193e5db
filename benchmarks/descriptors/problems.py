"""Tables of labels with descriptors. Never choose a default on those that are set aside."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import data

Tables = dict[str, pd.DataFrame]

# Periods 2 to 7 of the periodic table, by group. Elements that share a place are joined by "+".
PERIODS = [
    "Li Be - - - - - - - - - - B C",
    "Na Mg - - - - - - - - - - Al Si",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge",
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn",
    "Cs Ba La+Ce+Pr+Nd+Pm+Sm+Eu+Gd+Tb+Dy+Ho+Er+Tm+Yb+Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb",
    "Fr Ra Ac+Th+Pa+U",
]
LEVELS = 15


class Problem(NamedTuple):
    """A table that ends with `y`, and the descriptors of its labels."""

    table: Callable[[], pd.DataFrame]
    descriptors: Callable[[], Tables]
    set_aside: bool = False


def _intermetallics() -> pd.DataFrame:
    return data.paired("intermetallics").drop(columns="cheap").rename(columns={"target": "y"})


def _places() -> Tables:
    places = {
        symbol: {"period": period, "group": group, "f": f}
        for period, line in enumerate(PERIODS, 2)
        for group, cell in enumerate(line.split(), 1)
        for f, symbol in enumerate(cell.split("+"))
    }
    table = _intermetallics()
    return {
        name: pd.DataFrame(places).T.loc[sorted(set(table[name]))] for name in ("minor", "major")
    }


def _properties() -> Tables:
    """Six properties of each of three ingredients' labels. The first two or fewer matter."""
    rng = np.random.default_rng(0)
    labels = [f"L{i}" for i in range(LEVELS)]
    return {name: pd.DataFrame(rng.random((LEVELS, 6)), labels, list("uvwxyz")) for name in "abc"}


def _recipes() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    properties = _properties()
    table = pd.DataFrame({name: rng.choice(own.index, 600) for name, own in properties.items()})
    table = table.drop_duplicates()
    a, b, c = (own.loc[table[name]].to_numpy().T for name, own in properties.items())
    y = np.sin(3 * a[0] + 2 * b[0]) + a[1] * c[0] + 2 * (b[1] - 0.5) ** 2
    return table.assign(y=y + rng.normal(0, 0.05, len(y)))


PROBLEMS = {
    "Redox potential": Problem(partial(data.redoxmers, "ered"), data.redoxmer_descriptors),
    "Solvation": Problem(partial(data.redoxmers, "gsol"), data.redoxmer_descriptors),
    "Intermetallics": Problem(_intermetallics, _places),
    "Recipes": Problem(_recipes, _properties),
    "Absorption gap": Problem(
        partial(data.redoxmers, "abs_lam_diff"), data.redoxmer_descriptors, set_aside=True
    ),
    "NTA": Problem(data.nta, data.orbital_radii, set_aside=True),
}
