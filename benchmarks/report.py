"""Puts tables between their markers in the docs."""

import re
from pathlib import Path

import pandas as pd

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "-" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def write_tables(tables: dict[str, pd.DataFrame], page: Path = PAGE) -> None:
    text = page.read_text()
    for name, table in tables.items():
        rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
        markdown = "".join(f"| {' | '.join(map(_cell, row))} |\n" for row in rows)
        print(f"\n{name}\n{markdown}")
        pattern = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        text, count = pattern.subn(markdown, text, count=1)
        if not count:
            raise ValueError(f"{page} needs a block marked <!-- {name} -->.")
    page.write_text(text)
