"""A campaign's overview as one HTML file."""

import os
from html import escape, unescape
from pathlib import Path
from typing import Any

import pandas as pd
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.core.analysis_card import AnalysisCard
from plotly.offline import get_plotlyjs

from ax_integration import hooks
from ax_integration.reports.overview import CampaignOverview
from ax_integration.reports.status import answers_html, readable_trust
from ax_integration.storage.access import reading
from botorch_gpplus import progress
from botorch_gpplus.files import write_atomically

STYLE = """
body { font: 15px/1.35 system-ui, sans-serif; max-width: 84em; margin: 0 auto; padding: 0 1em 2em;
       color: #222; overflow-wrap: break-word }
main { display: grid; gap: 1em; grid-auto-flow: dense;
       grid-template-columns: repeat(auto-fit, minmax(min(30em, 100%), 1fr)) }
section { min-width: 0; overflow-x: auto; padding: 0.8em 1em; border: 1px solid #ddd;
          border-radius: 6px }
section.wide { grid-column: 1 / -1 }
section:first-child p { color: #222; font-size: 1em }
h1 { font-size: 1.5em; margin: 0.6em 0 0.1em }
h2 { font-size: 1.1em; margin: 0 }
p { color: #555; margin: 0.2em 0 0.7em; font-size: 0.9em }
table { border-collapse: collapse; width: 100% }
table + table { margin-top: 0.8em }
th, td { padding: 0.3em 0.6em 0.3em 0; text-align: left; border-top: 1px solid #eee }
@media (max-width: 30em) { table { font-size: 12.5px } section { padding: 0.6em }
                           th, td { padding-right: 0.3em } }
"""
CONFIG = {"showSendToCloud": False, "displaylogo": False, "responsive": True}
# A card has its own title, so its plot does without the room that Plotly leaves for one.
MARGIN = {"l": 10, "r": 10, "t": 30, "b": 10}
SAVED_HEIGHT = 170
LEGEND_HEIGHT = 60
DEFAULT_HEIGHT = 450
# A table of results with more columns takes the page's whole width.
MAX_NARROW_COLUMNS = 6


@progress.shown("Writing the overview")
def write_overview(client: Any, path: str | os.PathLike[str], *, name: str | None = None) -> None:
    """Write the cards of `CampaignOverview` as one page, which opens offline and sends nothing.

    Args:
        client: A `Client`, an `AxClient` or a location, with a `gpplus_strategy`.
        path: The HTML file.
        name: Which campaign, if `client` is a database that holds several.

    Example:
        >>> write_overview(client, "campaign.html")
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm") and file.is_file() and file.stat().st_size:
        raise FileExistsError(f"{file} is no page, and may hold results. End the name in .html.")
    client = reading(client, name)
    page = CampaignOverview().compute(hooks.experiment_of(client), hooks.strategy_of(client))
    text = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{page.title}</title><style>{STYLE}</style><script>{get_plotlyjs()}</script>"
        f"<body><h1>{page.title}</h1><p>{page.subtitle}</p>"
        f"<main>{''.join(map(_section, page.flatten()))}</main>"
        # A plot is drawn before the cards after it have taken their places in the grid.
        '<script>dispatchEvent(new Event("resize"))</script></body></html>'
    )
    write_atomically(file, text.encode())


def _section(card: AnalysisCard) -> str:
    # Our cards' titles are escaped already, and Ax's own are not.
    title, subtitle = (escape(unescape(text)) for text in (card.title, card.subtitle))
    is_wide = card.name == "BestResult" and card.df.shape[1] > MAX_NARROW_COLUMNS
    start = '<section class="wide">' if is_wide else "<section>"
    return f"{start}<h2>{title}</h2><p>{subtitle}</p>{_content(card)}</section>"


def _content(card: AnalysisCard) -> str:
    if isinstance(card, PlotlyAnalysisCard):
        figure = card.get_figure()
        height = (figure.layout.height or DEFAULT_HEIGHT) - SAVED_HEIGHT
        height += LEGEND_HEIGHT * (figure.layout.legend.yref == "container")
        figure.update_layout(margin=MARGIN, height=height, width=None)
        return figure.to_html(full_html=False, include_plotlyjs=False, config=CONFIG)
    if card.name == "CampaignStatus":
        return answers_html(dict(card.df.to_numpy().tolist()))
    if card.name == "DesignToMake":
        return _design_html(card.df)
    table = card.df
    if card.name in ("SourceTrust", "FidelityTrust"):
        table = readable_trust(table).drop(columns=["rms_bias", "rows"], errors="ignore")
        table[["bias", "noise"]] = table[["bias", "noise"]].map(lambda v: float(f"{v:.3g}"))
    if table.empty:
        return ""
    return table.to_html(index=False, border=0, na_rep="", float_format="{:.6g}".format)


def _design_html(table: pd.DataFrame) -> str:
    settings = table[table["kind"] == "setting"]
    metrics = table.loc[table["kind"] == "metric", ["name", "value", "limit"]]
    metrics.columns = ["metric", "prediction (95% interval)", "limit"]
    if not metrics["limit"].any():
        metrics = metrics.drop(columns="limit")
    html = answers_html(dict(zip(settings["name"], settings["value"], strict=True)))
    return html + metrics.to_html(index=False, border=0)
