"""Subjects with several responses, which are analysed one response at a time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import pandas as pd
from botorch.models import ModelList

Analysis = TypeVar("Analysis", bound=Callable[..., pd.DataFrame])


def responses_of(subject: Any) -> dict[Any, Any] | None:
    """A subject for each response, by name or number; None if `subject` is of a single one."""
    if isinstance(subject, ModelList):
        return dict(enumerate(subject.models))
    return getattr(subject, "by_response", None)


def for_each_response(analyse: Analysis) -> Analysis:
    """Let an analysis take several responses: their tables are stacked under a `response` level."""

    @functools.wraps(analyse)
    def stacked(subject: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        parts = responses_of(subject)
        if parts is None:
            return analyse(subject, *args, **kwargs)
        tables = {name: analyse(part, *args, **kwargs) for name, part in parts.items()}
        return pd.concat(tables, names=["response"])

    return cast(Analysis, stacked)
