"""The front door for a pandas table."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.distributions import Distribution

from botorch_gpplus import analysis, tables
from botorch_gpplus.analysis.view import View
from botorch_gpplus.emulator import file as emulator_file
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.limits import available_device, check_size
from botorch_gpplus.models import CalibrationGP, LatentVariableGP, MultiSourceGP
from botorch_gpplus.tables import Column, Label, TableError
from botorch_gpplus.tables.roles import Name, find_columns, find_target


class Emulator:
    """A fitted model that speaks in the table's own column names and labels.

    Make one with `fit` or `load`. Every function of `botorch_gpplus.analysis` takes it.

    Example:
        >>> emulator = Emulator.fit(table, response="yield", source="method", target_source="lab")
        >>> emulator.predict(new_rows)
    """

    def __init__(self, view: View, y: Tensor) -> None:
        self.view, self._y = view, y

    def __repr__(self) -> str:
        return self._description().text()

    def _repr_html_(self) -> str:
        return self._description().html()

    def _description(self) -> tables.Description:
        X, responses = self.view.X.cpu().numpy(), {self.view.response: self._y.cpu().numpy()}
        return tables.describe("Emulator", self.view.columns, X, responses, self._target)

    @property
    def model(self) -> LatentVariableGP:
        """The BoTorch model. `encode` makes its inputs from a table."""
        return self.view.model

    @property
    def inputs(self) -> list[Name]:
        """The model's columns, sorted by name, with the source last."""
        return [column.name for column in self.view.columns]

    @property
    def labels(self) -> dict[Name, list[Label]]:
        """The labels of each categorical column, in the order of their codes."""
        return {c.name: list(c.labels) for c in self.view.columns if c.labels is not None}

    @property
    def discounted(self) -> pd.Index:
        """The labels of the table's rows that the fit discounted as outliers."""
        return self.view.index[self.model.discounted.cpu().numpy()]

    @classmethod
    def fit(
        cls,
        table: pd.DataFrame,
        response: Name = "y",
        source: Name | None = None,
        target_source: Label | None = None,
        categorical: Iterable[Name] | None = None,
        seed: int | None = None,
        *,
        inputs: Iterable[Name] | None = None,
        numeric: Iterable[Name] | None = None,
        calibration_priors: Mapping[Name, Distribution] | None = None,
        device: str | torch.device | None = None,
    ) -> Self:
        """Fit a model of `response` on the other columns.

        Args:
            source: The column that says where each row comes from.
            target_source: Its label for the truth. In calibration, a lone measured source.
            categorical: Columns of labels, beyond those found: text, boolean and category dtypes.
            seed: Makes the fit repeat.
            inputs: The columns to read, so that notes and ids can stay. If None, all of them.
            numeric: Columns to take as numbers although they look like ids.
            calibration_priors: A prior for each simulator parameter; it is blank on measured rows.
            device: Where to fit and predict. The CPU if None.
        """
        device, priors = available_device(device), dict(calibration_priors or {})
        chosen = None if inputs is None else _names(inputs)
        read = None if chosen is None else [*chosen, response, source, *priors]
        table = tables.data_rows(table, read=read)
        y = tables.read_numbers(tables.column_of(table, response))
        if table.empty:
            raise TableError("table has no rows.")
        check_size("table", "rows", len(table))
        columns = find_columns(
            table, response, source, _names(categorical), _names(numeric), priors, chosen
        )
        target = find_target(
            table, columns[-1] if source is not None else None, target_source, priors
        )
        X = torch.tensor(
            np.stack([c.read(table) for c in columns], -1), dtype=torch.double, device=device
        )
        by_position = {[c.name for c in columns].index(name): p for name, p in priors.items()}
        model = _build(X, X.new_tensor(y), columns, target, by_position)
        _fit(model, seed)
        if rows := table.index[model.discounted.cpu().numpy()].tolist():
            warnings.warn(OutlierWarning.about(rows, repr(response)), stacklevel=2)
        return cls(
            View(model, columns, table.index.copy(), tables.plain(response)), X.new_tensor(y)
        )

    def encode(self, table: pd.DataFrame) -> Tensor:
        """The `n x d` model inputs for a table.

        Without a source column its rows are the target's, and without calibration columns they
        take the learnt values.
        """
        tables.filled_rows(table)
        layout, blocks = self.model.layout, []
        defaults = {layout.source_dim: layout.target_source} | dict.fromkeys(
            layout.calibration_priors, np.nan
        )
        spelt = {tables.folded(str(name)) for name in table.columns}
        for i, column in enumerate(self.view.columns):
            absent = i in defaults and tables.folded(str(column.name)) not in spelt
            blocks.append(np.full(len(table), defaults[i]) if absent else column.read(table))
        return self._y.new_tensor(np.stack(blocks, -1))

    def predict(self, table: pd.DataFrame, observation_noise: bool = True) -> pd.DataFrame:
        """`mean`, `std`, and the 95% interval's `lower` and `upper`, on the table's index.

        The interval is for a new observation, or for the noise-free response if `observation_noise`
        is false. For a skewed response it is asymmetric. Extra columns are not read, and an empty
        row gives NaN.
        """
        filled = tables.filled_rows(table)
        X, moments = self.encode(table[filled]), np.full((4, len(table)), np.nan)
        if len(X):
            moments[:, filled] = self.view.forecast(X, observation_noise).cpu().numpy()
        return pd.DataFrame(moments.T, table.index, ["mean", "std", "lower", "upper"])

    def cross_validate(self, folds: int = 5, seed: int = 0) -> dict[str, float]:
        """`nrmse`, `nis` and `coverage` on the target's rows, with a fresh fit for each fold.

        Every row is scored, the discounted ones too.
        """
        X, y, layout = self.view.X, self._y, self.model.layout
        rows = layout.sources(X)[0, :, layout.target_source].nonzero()[:, 0]
        if not 2 <= folds <= len(rows):
            raise ValueError(f"folds must be from 2 to the {len(rows)} target rows, got {folds}.")
        order = torch.randperm(
            len(rows), generator=torch.Generator().manual_seed(seed), device="cpu"
        )
        rows, moments = rows[order.to(rows.device)], []
        for held in rows.tensor_split(folds):
            kept = torch.ones_like(y, dtype=torch.bool).index_fill(0, held, False)
            model = _build(
                X[kept], y[kept], self.view.columns, self._target, layout.calibration_priors
            )
            _fit(model, seed)
            moments.append(replace(self.view, model=model).forecast(X[held], noise=True))
        return analysis.prediction_scores(y[rows], *torch.cat(moments, -1))

    def sobol(self, **options: Any) -> pd.DataFrame:
        """Sobol indices `main` and `total`, by input. It takes `analysis.sobol`'s options."""
        return analysis.sobol(self, **options)

    @property
    def _target(self) -> int | None:
        layout = self.model.layout
        return None if layout.source_dim is None else layout.target_source

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator and its training data to a JSON file."""
        priors, index = self.model.layout.calibration_priors, map(tables.plain, self.view.index)
        content = {
            "columns": [asdict(column) for column in self.view.columns],
            "response": self.view.response,
            "target": self._target,
            "index": [label if isinstance(label, Label) else str(label) for label in index],
            "X": self.view.X.tolist(),
            "y": self._y.tolist(),
            "priors": [[column, emulator_file.describe_prior(p)] for column, p in priors.items()],
            "state": {
                k: [list(v.shape), v.flatten().tolist()] for k, v in self.model.state_dict().items()
            },
        }
        emulator_file.write(Path(path), content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str | torch.device | None = None) -> Self:
        content = emulator_file.read(Path(path))
        X = torch.tensor(content["X"], dtype=torch.double, device=available_device(device))
        y, columns = X.new_tensor(content["y"]), [Column(**c) for c in content["columns"]]
        priors = {column: emulator_file.rebuild_prior(prior) for column, prior in content["priors"]}
        model = _build(X, y, columns, content["target"], priors)
        state = {
            k: X.new_tensor(values).view(shape) for k, (shape, values) in content["state"].items()
        }
        # The data are the saved ones, so their transformed values need no round trip.
        model.load_state_dict(state, keep_transforms=False)
        return cls(View(model.eval(), columns, pd.Index(content["index"]), content["response"]), y)


def _names(given: Iterable[Name] | None) -> list[Name]:
    return [] if given is None else [given] if isinstance(given, str | int) else list(given)


def _fit(model: LatentVariableGP, seed: int | None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutlierWarning)  # it counts rows, where a table names them
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=seed)


def _build(
    X: Tensor,
    y: Tensor,
    columns: list[Column],
    target: int | None,
    priors: Mapping[int, Distribution],
) -> LatentVariableGP:
    levels = {i: len(column.labels) for i, column in enumerate(columns) if column.labels}
    if target is None:
        return LatentVariableGP(X, y.unsqueeze(-1), cat_dims=list(levels), num_levels=levels)
    options: dict[str, Any] = {
        "cat_dims": list(levels)[:-1],
        "num_levels": levels,
        "target_source": target,
    }
    if priors:
        return CalibrationGP(
            X, y.unsqueeze(-1), source_dim=-1, calibration_priors=priors, **options
        )
    return MultiSourceGP(X, y.unsqueeze(-1), source_dim=-1, **options)
