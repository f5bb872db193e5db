"""What a trial cost, and what one is expected to."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from statistics import fmean
from typing import Any

import torch
from ax.core.arm import Arm
from ax.exceptions.core import AxOptimizationWarning
from torch import Tensor

from ax_integration.data.records import Record, State
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.encoder import Encoder, Parameters
from botorch_gpplus import tables
from botorch_gpplus.acquisition.costs import Cost, evaluate_costs, interpolate_costs
from botorch_gpplus.linalg.recordable import may_record


class TrialCosts:
    """A reported cost if there is one, else the cost model's, else the source's `usual` one."""

    def __init__(
        self, settings: GPPlusSettings, encoder: Encoder, records: Sequence[Record]
    ) -> None:
        self.settings = settings
        self.encoder = encoder
        reported = defaultdict(list)
        for record in records:
            if (cost := self.reported(record)) is not None:
                reported[encoder.start_of(record.source)].append(cost)
        # Attached results may well come without a cost, but not every trial that was asked for.
        done = [record for record in records if record.state is State.DONE and record.phase]
        if settings.cost_metric and done and not reported:
            raise SettingsError(
                f"No trial has reported cost_metric {settings.cost_metric!r}. "
                + tables.suggestion(settings.cost_metric, done[0].measurements)
            )
        averages = {source: fmean(costs) for source, costs in reported.items()}
        noted = {r.source: r.notes["cost"] for r in records if "cost" in r.notes}
        unknown = dict.fromkeys(encoder.sources, max(averages.values(), default=1.0))
        self.usual = noted | unknown | settings.cost_of | averages
        if encoder.fidelity is not None:
            # A mean over several fidelities is only a guess at the cost of any.
            known = {value: cost for value, cost in averages.items() if value is not None}
            self.usual = settings.cost_of or unknown | known
        if settings.cost_model is not None or settings.cost_model_lost:
            sources = [{settings.source or "": source} for source in encoder.sources]
            quotes = zip(encoder.sources, self._quoted(sources, self._centres()), strict=True)
            self.usual = self.usual | {source: cost for source, cost in quotes if cost is not None}

    def _centres(self) -> Tensor:
        """The centre of the space, on each source."""
        space = self.encoder.space()
        X = space.snap(space.bounds.mean(0, keepdim=True)).repeat(len(self.encoder.sources), 1)
        for row, source in enumerate(self.encoder.sources):
            for column, value in self.encoder.at(source).items():
                X[row, column] = value
        return X

    def _quoted(self, points: Sequence[Parameters], X: Tensor) -> list[float | None]:
        """The cost model's value at `points`, whose coordinates are X, or else its last one."""
        quotes = dict(self.settings.quotes)
        keys = list(map(Arm.md5hash, points))
        if self.settings.cost_model is not None:
            # A retired label has no place in `values`, so the model can't be asked about it.
            known = X.isfinite().all(-1)
            for column in self.encoder.levels:
                axis = self.encoder.axes[column]
                known &= (X[:, column] < len(axis.grid)) | (X[:, column] == axis.placeholder)
            with torch.no_grad():
                costs = self.modelled(X[known]).tolist()
            quotes |= zip(compress(keys, known.tolist()), costs, strict=True)
            self.settings.quotes = list(map(list, quotes.items()))
        return list(map(quotes.get, keys))

    def usual_of(self, source: Any) -> float:
        if self.encoder.fidelity is None:
            return self.usual[source]
        return float(interpolate_costs(self.usual, self.encoder.tensor([source])))

    def usual_at(self, X: Tensor) -> Tensor:
        """The usual cost at each row. History and retired sources stand in for the target."""
        encoder = self.encoder
        if encoder.fidelity is not None:
            values = encoder.fidelity.axis.natural(X[..., encoder.fidelity_dim])
            return interpolate_costs(self.usual, values)
        target = self.usual[self.settings.target_source]
        costs = X.new_tensor([self.usual.get(source, target) for source in encoder.all_sources])
        if encoder.source_dim is None:
            return costs.expand(X.shape[:-1])
        return costs[X[..., encoder.source_dim].long()]

    def reported(self, record: Record) -> float | None:
        cost = record.measurements.get(self.settings.cost_metric or "", (None,))[0]
        if cost is not None and cost <= 0:
            raise SettingsError(
                f"cost_metric {self.settings.cost_metric!r} must be positive, and trial "
                f"{record.trial_index} reported {cost}."
            )
        return cost

    def paid(self, records: Sequence[Record], X: Tensor) -> list[float]:
        """The cost of each record, whose coordinates are the rows of X."""
        costs = [self._recorded(record) for record in records]
        if self.settings.cost_model is not None or self.settings.cost_model_lost:
            rows = [row for row, cost in enumerate(costs) if cost is None]
            points = [records[row].parameters for row in rows]
            for row, cost in zip(rows, self._quoted(points, X[rows]), strict=True):
                costs[row] = cost
        if self.settings.cost_model_lost and None in costs:
            _warn_of_estimates("new or changed trials")
        return [self._usual(r) if c is None else c for r, c in zip(records, costs, strict=True)]

    def _recorded(self, record: Record) -> float | None:
        if not record.ran:
            return 0.0
        noted = record.notes.get("cost") if self.settings.has_cost_function else None
        return self.reported(record) or noted

    def _usual(self, record: Record) -> float:
        if self.encoder.fidelity is not None and record.source is not None:
            return self.usual_of(record.source)
        if record.source not in self.usual:
            warnings.warn(
                f"The source {record.source!r} is not in the search space or in costs, so its "
                f"trials count as free. {tables.suggestion(record.source, self.encoder.sources)}",
                AxOptimizationWarning,
                stacklevel=2,
            )
        return self.usual.get(record.source, 0.0)

    @property
    def price(self) -> Cost:
        if self.settings.cost_model_lost:
            return Cost(self._estimated)
        if self.settings.cost_model is None:
            return Cost(self.usual_at)
        return Cost(self.modelled, may_record(self.settings.cost_model))

    def _estimated(self, X: Tensor) -> Tensor:
        _warn_of_estimates("further trials")
        return self.usual_at(X)

    def modelled(self, X: Tensor) -> Tensor:
        """The cost model's value at each row of X."""
        return self._evaluate(X, self._descending) if X.numel() else X[..., 0]

    def _evaluate(self, X: Tensor, descending: bool) -> Tensor:
        X = X.clone()
        for column in self.encoder.levels:
            # The search also prices past rows, whose retired labels the model must not meet.
            last = len(self.encoder.axes[column].grid) - 1
            codes = X[..., column].detach().clamp_max(last)
            X[..., column] = (
                last - codes if descending and column == self.encoder.source_dim else codes
            )
        return evaluate_costs(self.settings.cost_model, self.encoder.natural(X))

    @cached_property
    def _descending(self) -> bool:
        """Whether numeric sources were listed from the largest down.

        Ax sorts numbers and forgets their order, so the only witness is the cost model: it is read
        in descending order if just that makes the target the dearest source.
        """
        encoder = self.encoder
        column = self.encoder.source_dim
        if column is None or encoder.fidelity or isinstance(encoder.sources[0], str):
            return False
        with torch.no_grad():
            costs = self._evaluate(self._centres(), descending=False)
        if costs[encoder.target] == costs.max() or costs.flip(0)[encoder.target] < costs.max():
            return False
        warnings.warn(
            f"Ax sorts numeric choices. cost_model is read with the sources in the order "
            f"{encoder.sources[::-1]}, since the target would otherwise not be the dearest.",
            AxOptimizationWarning,
            stacklevel=2,
        )
        return True


def _warn_of_estimates(trials: str) -> None:
    warnings.warn(
        f"The campaign was loaded without its cost_model, so {trials} count at their source's "
        "usual cost until you give it to load_campaign.",
        AxOptimizationWarning,
        stacklevel=3,
    )
