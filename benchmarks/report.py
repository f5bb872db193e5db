"""Puts tables between their markers in the docs."""

import re
from pathlib import Path

import pandas as pd

PAGES = Path(__file__).parents[1] / "docs" / "benchmarks"


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "-" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def as_text(table: pd.DataFrame) -> str:
    return table.map(_cell).to_string()


def published(pages: Path) -> set[str]:
    """The names of the tables that have a block in these pages."""
    text = "".join(page.read_text() for page in pages.glob("*.md"))
    return set(re.findall(r"<!-- (\S+) -->", text)) - {"end"}


def write_tables(tables: dict[str, pd.DataFrame], pages: Path = PAGES) -> None:
    for name, table in tables.items():
        rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
        markdown = "".join(f"| {' | '.join(map(_cell, row))} |\n" for row in rows)
        pattern = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        page = next((p for p in pages.glob("*.md") if pattern.search(p.read_text())), None)
        if page is None:
            raise ValueError(f"A page in {pages} needs a block marked <!-- {name} -->.")
        page.write_text(pattern.sub(markdown.replace("\\", r"\\"), page.read_text(), count=1))
