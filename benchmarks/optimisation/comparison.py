"""The tables and the picture that set the default against the baselines, seed by seed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from benchmarks.optimisation.campaign import READINGS
from benchmarks.optimisation.methods import METHODS, OURS, SINGLE, TIMING
from benchmarks.optimisation.problems import GOOD, MISLEADING, PROBLEMS, UNSEEN
from benchmarks.optimisation.scores import cheap_share, cost_to_match, regret_at
from botorch_gpplus.analysis.plots.style import colour

SHARES = {"a-third": 1 / 3, "two-thirds": 2 / 3, "the-whole": 1.0}
# The picture's logarithmic axes end at this share of a problem's largest mean regret.
FLOOR = 1e-3


def _label(problem: str) -> str:
    return f"{problem} †" if problem in UNSEEN else problem


def _runs(results: pd.DataFrame, problem: str, method: str) -> pd.DataFrame:
    return results[(results.problem == problem) & (results.method == method)].set_index("seed")


def _score(runs: pd.DataFrame, read: Callable[..., float], *args: Any) -> pd.Series:
    return pd.Series({seed: read(run, *args) for seed, run in runs.iterrows()}, dtype=float)


def _problems(results: pd.DataFrame) -> list[str]:
    return [name for name in PROBLEMS if len(_runs(results, name, OURS))]


def _against_single(results: pd.DataFrame, problem: str) -> dict[str, Any]:
    ours, single = (_runs(results, problem, method) for method in (OURS, SINGLE))
    seeds = ours.index.intersection(single.index)
    ours, single = ours.loc[seeds], single.loc[seeds]
    row = {
        "Seeds": len(seeds),
        "Final regret": _score(ours, regret_at, 1).mean(),
        "Single-fidelity's": _score(single, regret_at, 1).mean(),
    }
    if problem in GOOD:
        shares = _score(ours, lambda run: cost_to_match(run, single.loc[run.name]))
        return row | {"Cost to match it": shares.median()}
    return row | {
        "Single-fidelity's at 90%": _score(single, regret_at, 0.9).mean(),
        "Cheap share": _score(ours, cheap_share).mean(),
        "With the design": _score(ours, lambda run: cheap_share(run, start=0)).mean(),
    }


def _leads(results: pd.DataFrame, problem: str, share: float) -> dict[str, pd.Series]:
    """Each baseline's regret less ours, on the seeds that both have."""
    regrets = {name: _score(_runs(results, problem, name), regret_at, share) for name in METHODS}
    leads = {name: (regrets[name] - regrets[OURS]).dropna() for name in METHODS if name != OURS}
    return {name: lead for name, lead in leads.items() if len(lead)}


def _verdict(lead: pd.Series) -> int:
    """1 if we are ahead by more than a standard error, −1 if behind by more, and otherwise 0."""
    error = lead.sem() if len(lead) > 1 else 0
    return int(np.sign(lead.mean())) if abs(lead.mean()) > error * (1 + 1e-9) else 0


def _cell(lead: pd.Series) -> str:
    text = f"{lead.mean():+.2g} ± {lead.sem():.2g}" if len(lead) > 1 else f"{lead.mean():+.2g}"
    return f"**{text}**" if _verdict(lead) < 0 else text


def _at_equal_cost(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    tables: dict[str, pd.DataFrame] = {}
    tally: dict[str, dict[str, Any]] = {}
    for title, share in SHARES.items():
        leads = {problem: _leads(results, problem, share) for problem in _problems(results)}
        rows = {
            _label(problem): {
                "Our regret": _score(_runs(results, problem, OURS), regret_at, share).mean()
            }
            | {name: _cell(lead) for name, lead in by_method.items()}
            for problem, by_method in leads.items()
        }
        tables[f"at-{title}"] = pd.DataFrame(rows).T
        for name in METHODS:
            if paired := [by_method[name] for by_method in leads.values() if name in by_method]:
                verdicts, seeds = list(map(_verdict, paired)), sorted(set(map(len, paired)))
                tally.setdefault(name, {"Seeds": " or ".join(map(str, seeds))})
                counts = ", ".join(str(verdicts.count(verdict)) for verdict in (1, 0, -1))
                tally[name][title.replace("-", " ").capitalize()] = counts
    return {"ahead-level-behind": pd.DataFrame(tally).T} | tables


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    timed = results[results.method == TIMING]
    kinds = {"good-sources": GOOD, "misleading-sources": MISLEADING}
    return {
        title: pd.DataFrame(
            {_label(p): _against_single(results, p) for p in _problems(results) if p in kind}
        ).T
        for title, kind in kinds.items()
    } | {
        **_at_equal_cost(results),
        "suggestion-seconds": pd.DataFrame({r.problem: r.times for r in timed.itertuples()}).T,
    }


def regret_curves(results: pd.DataFrame, columns: int = 3) -> go.Figure:
    """Mean regret against cost, with bands of one standard error, in a panel for each problem."""
    problems, shown = _problems(results), set()
    rows = -(-len(problems) // columns)
    titles = list(map(_label, problems))
    figure = make_subplots(rows, columns, subplot_titles=titles, vertical_spacing=0.25 / rows)
    shares = READINGS[READINGS >= 1 / 4]
    for place, problem in enumerate(problems):
        panel = {"row": place // columns + 1, "col": place % columns + 1}
        curves = {
            name: pd.DataFrame({share: _score(runs, regret_at, share) for share in shares})
            for name in METHODS
            if len(runs := _runs(results, problem, name))
        }
        floor = FLOOR * max(curve.mean().max() for curve in curves.values())
        for name, curve in reversed(curves.items()):
            index, mean, error = list(METHODS).index(name), curve.mean(), curve.sem().fillna(0)
            edge = np.r_[mean + error, (mean - error).to_numpy()[::-1]].clip(floor)
            band = {"fill": "toself", "fillcolor": colour(index, 0.12), "line_width": 0}
            common = {"mode": "lines", "legendgroup": name, **panel}
            figure.add_scatter(
                x=np.r_[shares, shares[::-1]], y=edge, showlegend=False, **band, **common
            )
            line = {"color": colour(index), "width": 3 if name == OURS else 1.3}
            legend = {"name": name, "showlegend": name not in shown, "legendrank": index}
            figure.add_scatter(x=shares, y=mean.clip(floor), line=line, **legend, **common)
            shown.add(name)
    figure.update_xaxes(tickformat=".0%").update_yaxes(type="log", dtick=1)
    figure.update_xaxes(title="Share of the budget", row=rows).update_yaxes(title="Regret", col=1)
    legend = {"orientation": "h", "yanchor": "bottom", "y": 1 + 0.15 / rows}
    return figure.update_layout(template="plotly_white", height=80 + 230 * rows, legend=legend)
