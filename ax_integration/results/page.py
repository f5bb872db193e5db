"""A campaign's overview as one HTML file."""

import os
from html import escape, unescape
from pathlib import Path
from typing import Any

from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.core.analysis_card import AnalysisCard
from plotly.offline import get_plotlyjs

from ax_integration import hooks
from ax_integration.results.overview import CampaignOverview
from botorch_gpplus.files import write_atomically

STYLE = """
body { font-family: sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; color: #222 }
section { margin: 2.5em 0; overflow-x: auto }
p { color: #555 }
table { border-collapse: collapse }
th, td { padding: 0.3em 0.8em; text-align: right; border-bottom: 1px solid #ddd }
"""


def write_overview(client: Any, path: str | os.PathLike[str]) -> None:
    """Write the cards of `CampaignOverview` as one page, which opens offline.

    Args:
        client: A `Client` or an `AxClient`, with a `gpplus_strategy`.
        path: The HTML file.

    Example:
        >>> write_overview(client, "campaign.html")
    """
    page = CampaignOverview().compute(hooks.experiment_of(client), hooks.strategy_of(client))
    head = f"<title>{page.title}</title><style>{STYLE}</style><script>{get_plotlyjs()}</script>"
    body = f"<h1>{page.title}</h1><p>{page.subtitle}</p>" + "".join(map(_section, page.flatten()))
    text = f'<!doctype html><html lang="en"><meta charset="utf-8">{head}<body>{body}</body></html>'
    write_atomically(Path(path), text.encode())


def _section(card: AnalysisCard) -> str:
    if isinstance(card, PlotlyAnalysisCard):
        content = card.get_figure().to_html(full_html=False, include_plotlyjs=False)
    else:
        content = card.df.to_html(index=False, border=0, float_format="{:.4g}".format)
    # Our cards' titles are escaped already, and Ax's own are not.
    title, subtitle = (escape(unescape(text)) for text in (card.title, card.subtitle))
    return f"<section><h2>{title}</h2><p>{subtitle}</p>{content}</section>"
