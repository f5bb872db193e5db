"""Which known name a header means, despite its spelling or its unit."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from botorch_gpplus.tables.cells import spells_number
from botorch_gpplus.tables.encodings import refuse_garbled
from botorch_gpplus.tables.matching import Matcher
from botorch_gpplus.tables.messages import TableError
from botorch_gpplus.tables.units import name_and_unit, spelt_in_names


class Names:
    """The `known` names of columns."""

    def __init__(self, known: Sequence[Hashable]) -> None:
        self.known = known
        self._as_spelt = Matcher(known)
        self._as_words = Matcher([str(name).replace("_", " ") for name in known])
        self._has_numbers = any(map(spells_number, known))

    def meant_by(self, header: Any) -> list[Hashable]:
        """The names that a header may mean."""
        if not self._has_numbers and spells_number(header):  # as most cells that are tried do
            return []
        return self._spelt_like(header) or self._before_unit(header)

    def _spelt_like(self, header: Any) -> list[Hashable]:
        if header is None:
            return []
        found = self._as_spelt(header) or self._as_words(str(header).replace("_", " "))
        return [self.known[position] for position in found]

    def _before_unit(self, header: Any) -> list[Hashable]:
        """A name may lack the header's unit, or end in it: "Time (h)" is `time` or `time_h`."""
        if not (parts := name_and_unit(header)):
            return []
        spellings = [parts[0], *(f"{parts[0]} {unit}" for unit in spelt_in_names(parts[1]))]
        return next(filter(None, map(self._spelt_like, spellings)), [])

    def given_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with each header spelt as its name, wherever only one match is possible."""
        bare = defaultdict(list)
        with_unit = defaultdict(list)
        for header in table.columns:
            if len(found := self._spelt_like(header)) == 1:
                bare[found[0]].append(header)
            elif not found and len(found := self._before_unit(header)) == 1:
                with_unit[found[0]].append(header)
        for name, headers in with_unit.items():
            if len(headers) > 1 and name not in bare:
                raise TableError(
                    f"The columns {headers} may each be {name!r}. Name the right one {name!r}."
                )
        matches = with_unit | bare
        table = table.rename(columns={h[0]: name for name, h in matches.items() if len(h) == 1})
        stems = [parts[0] for parts in map(name_and_unit, table.columns) if parts]
        refuse_garbled([*table.columns, *stems], self.known, "column")
        return table
