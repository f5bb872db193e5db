"""The front door for a pandas table."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch import Tensor
from torch.distributions import Distribution

from botorch_gpplus import analysis, progress, tables
from botorch_gpplus.analysis.view import View
from botorch_gpplus.emulator import file as emulator_file
from botorch_gpplus.emulator.dataset import Dataset, read_dataset
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.limits import available_device
from botorch_gpplus.models import JointCalibrationGP, LatentVariableGP
from botorch_gpplus.outcomes.limits import Bounds
from botorch_gpplus.tables import Label, Name
from botorch_gpplus.tables.messages import ROWS_SHOWN


class Emulator:
    """A surrogate model of a table, which uses the table's own column names and labels.

    Make one with `Emulator.fit` or `Emulator.load`. Print it to see how each column was read. You
    can pass it to the analyses and plots in `botorch_gpplus.analysis`.

    Example:
        >>> emulator = Emulator.fit(table, response="yield", source="method", target_source="lab")
        >>> emulator.predict(new_rows)
    """

    def __init__(self, data: Dataset, models: Sequence[LatentVariableGP], listed: bool) -> None:
        """Use `fit` or `load`, which supply these arguments.

        Args:
            data: The table as it was read.
            models: A fitted model of each response.
            listed: Whether the responses were given as a list.
        """
        self._data = data
        self._listed = listed
        self._views = [
            View(model, data.columns, part.index, part.responses[0].name)
            for model, part in zip(models, data.by_response(), strict=True)
        ]

    def __repr__(self) -> str:
        return self._description().text()

    def _repr_html_(self) -> str:
        return self._description().html()

    def _description(self) -> tables.Description:
        data = self._data
        responses = {response.name: response.y.cpu().numpy() for response in data.responses}
        return tables.describe(
            "Emulator", data.columns, data.X.cpu().numpy(), responses, data.target
        )

    @property
    def view(self) -> View:
        """What the analyses read of a single response."""
        if len(self._views) > 1:
            name = self._views[0].response
            raise ValueError(
                f"This takes one response, but the emulator has several. "
                f"Choose one, as in emulator.by_response[{name!r}]."
            )
        return self._views[0]

    @property
    def by_response(self) -> dict[Name, "Emulator"] | None:
        """A dict with an emulator for each response if they were given as a list, or else None."""
        if not self._listed:
            return None
        pairs = zip(self._views, self._data.by_response(), strict=True)
        return {view.response: Emulator(data, [view.model], False) for view, data in pairs}

    @property
    def model(self) -> Any:
        """The BoTorch model, or a `ModelListGP` for a list of responses. See also `encode`."""
        models = [view.model for view in self._views]
        return _joined(self._data, models) if self._listed else models[0]

    @property
    def inputs(self) -> list[Name]:
        """The names of the model's input columns. They are sorted, but the source comes last."""
        return [column.name for column in self._data.columns]

    @property
    def labels(self) -> dict[Name, list[Label]]:
        """The labels of each categorical column, in the order of their codes."""
        return {c.name: list(c.labels) for c in self._data.columns if c.labels is not None}

    @property
    def discounted(self) -> pd.Index:
        """The index of the table's rows in which the fit ignored a response as an outlier."""
        return self._rows([view.model.discounted for view in self._views])

    @property
    def out_of_bounds(self) -> pd.Index:
        """The index of the rows with a result outside `outcome_bounds`."""
        return self._rows([view.model.out_of_bounds for view in self._views])

    def _rows(self, masks: list[Tensor]) -> pd.Index:
        found = torch.zeros_like(self._data.X[:, 0], dtype=torch.bool)
        for mask, response in zip(masks, self._data.responses, strict=True):
            found[~response.y.isnan()] |= mask
        return self._data.index[found.cpu().numpy()]

    @classmethod
    @progress.shown("Fitting the emulator")
    def fit(
        cls,
        table: tables.Table,
        response: Name | Sequence[Name] = "y",
        source: Name | None = None,
        target_source: Label | None = None,
        categorical: Iterable[Name] | None = None,
        seed: int | None = None,
        *,
        inputs: Iterable[Name] | None = None,
        numeric: Iterable[Name] | None = None,
        descriptors: Mapping[Name, tables.Table] | None = None,
        sem: str | float | Mapping[Name, str | float] | None = None,
        calibration_priors: Mapping[Name, Distribution] | None = None,
        bias: float | Mapping[Name, float] | None = None,
        device: str | torch.device | None = None,
        robust: bool = True,
        learn_warp: bool | None = None,
        sheet: str | None = None,
        outcome_bounds: Mapping[Name, Bounds | Mapping[Label, Bounds]] | None = None,
    ) -> Self:
        """Fit a model that predicts `response` from the other columns.

        Args:
            table: A DataFrame with a row for each result, or the path of a .csv or .xlsx file.
            response: The column to predict, or a list of columns. With a list, a row may lack
                some of them. A row that has none is not run yet, and is left out with a warning.
                A result is a number, a limit such as "<0.5", or a verdict such as "pass".
            source: The column that says where each row comes from, if there are several sources.
            target_source: The source whose results count as the truth. In a calibration you may
                leave it out, if only one source has measurements.
            categorical: Numeric columns to read as labels. Text, boolean and category columns
                are read as labels in any case.
            seed: A seed, which makes the fit reproducible.
            inputs: The input columns. By default every other column is an input, so use this if
                the table has notes or ids.
            numeric: Columns to read as numbers, although they look like ids.
            descriptors: A dict from a categorical column to a table of its labels' properties,
                indexed by label. The emulator can then predict labels that have no results.
            sem: Known standard errors. Give the name of their column, which may have gaps, or one
                number for all of the target's rows. For several responses, give a dict of those.
            calibration_priors: A prior for each unknown parameter of a simulator, by column. Such
                a column is blank on measured rows. Several responses share the parameters.
            bias: How far the simulator may be off at the true parameters, as a root mean square
                in the response's units. For several responses, give a dict.
            device: The device on which to fit and predict. The default is the CPU.
            robust: Whether the fit may ignore a result as an outlier, if the others contradict it.
            learn_warp: Whether the fit may transform a skewed response. By default it may, except
                in a calibration.
            sheet: The title of the tab to read, if a workbook has several that may be the table.
            outcome_bounds: A dict from a response to the target's (lower, upper) limits, with None
                for an open end. For several sources, a response may have a dict of pairs by source.

        Example:
            >>> Emulator.fit("runs.xlsx", "strength", inputs=["heat", "alloy"])
            >>> Emulator.fit(table, ["hz", "sag"], "rig", calibration_priors=priors)
        """
        listed = isinstance(response, list | tuple | pd.Index | np.ndarray)
        given: Any = response if listed else [response]
        if not len(given):
            raise ValueError("response must name at least one column.")
        robust = tables.plain(robust)
        learn_warp = tables.plain(learn_warp)
        if not isinstance(robust, bool) or not isinstance(learn_warp, bool | None):
            raise TypeError(
                f"robust and learn_warp must be True or False, got {robust!r} and {learn_warp!r}."
            )
        data = read_dataset(
            table,
            [tables.plain(name) for name in given],
            source,
            target_source,
            categorical=categorical,
            numeric=numeric,
            inputs=inputs,
            priors=dict(calibration_priors or {}),
            descriptors=descriptors,
            sem=sem,
            bias=bias,
            outcome_bounds=outcome_bounds,
            device=available_device(device),
            sheet=sheet,
        )
        data = replace(data, robust=robust, learn_warp=learn_warp)
        emulator = cls(data, _fitted(data, seed), listed)
        for view in emulator._views:
            if rows := view.index[view.model.discounted.cpu().numpy()].tolist():
                warnings.warn(OutlierWarning.about(rows, repr(view.response)), stacklevel=2)
        if rows := emulator.out_of_bounds.tolist():
            warnings.warn(
                f"{len(rows)} rows have a result outside outcome_bounds, which counts as at the "
                f"bound. The first are {rows[:ROWS_SHOWN]}, and out_of_bounds lists them all.",
                tables.TableWarning,
                stacklevel=2,
            )
        return emulator

    def _read(self, table: tables.Table) -> pd.DataFrame:
        return tables.read_table(table, names=self.inputs, labels=self.labels, limited=False)

    def encode(self, table: tables.Table) -> Tensor:
        """Turn a table into the `n x d` tensor that `model` takes as input.

        Args:
            table: The inputs, or the path of their file. Without a source column, the rows are
                for the target. Without calibration columns, they take the learnt values.
                An input that a row's source lacks is not read.

        Example:
            >>> emulator.model.posterior(emulator.encode(new_rows))
        """
        table = self._read(table)
        tables.filled_rows(table)
        layout = self._views[0].model.layout
        X = np.zeros((len(table), layout.num_dims))
        defaults = {layout.source_dim: layout.target_source} | dict.fromkeys(
            layout.calibration_priors, np.nan
        )
        spelt = {tables.folded(str(name)) for name in table.columns}
        lacks = np.zeros(X.shape, dtype=bool)
        for i, column in reversed(list(enumerate(self._data.columns))):  # the source first
            if i in defaults and tables.folded(str(column.name)) not in spelt:
                X[:, i] = defaults[i]
            elif not lacks[:, i].all():
                X[~lacks[:, i], i] = column.read(table[~lacks[:, i]])
            if i == layout.source_dim:
                lacks = self._data.lacks()[X[:, i].astype(int)]
        return self._data.X.new_tensor(X)

    @progress.shown("Predicting")
    def predict(self, table: tables.Table, observation_noise: bool = True) -> pd.DataFrame:
        """Predict the response for each row of a table.

        The result has the table's index, and the columns `mean`, `std`, `lower` and `upper`. The
        last two are the ends of the 95% interval. Without a source column, the target is predicted.

        For a skewed response the interval is asymmetric. For verdicts, all four describe the
        chance of a pass. For a list of responses the columns have two
        levels, as in `result["hz"]["mean"]`.

        Args:
            table: A DataFrame of inputs, or the path of their file. Extra columns are ignored,
                and an empty row gives NaN.
            observation_noise: Whether to predict a new observation, with its noise. If False, the
                noise-free response is predicted.

        Example:
            >>> emulator.predict(pd.DataFrame({"heat": [60], "solvent": ["THF"]}))
        """
        table = self._read(table)
        filled = tables.filled_rows(table)
        X = self.encode(table[filled])
        parts = {}
        for view in self._views:
            moments = np.full((4, len(table)), np.nan)
            if len(X):
                noisy = observation_noise and not view.model.response.pass_fail
                moments[:, filled] = view.forecast(X, noisy).cpu().numpy()
            names = ["mean", "std", "lower", "upper"]
            parts[view.response] = pd.DataFrame(moments.T, table.index, names)
        return pd.concat(parts, axis=1) if self._listed else next(iter(parts.values()))

    @progress.shown("Cross-validating")
    def cross_validate(self, folds: int = 5, seed: int = 0) -> dict[Any, Any]:
        """Score the predictions of held-out target rows, with a new fit for each fold.

        The result is a dict of `nrmse`, `nis` and `coverage`, as in `analysis.prediction_scores`.
        For a list of responses, there is one such dict for each. Outliers are scored too, so
        correct or remove the rows in `discounted` first.

        Args:
            folds: The number of parts into which the target's rows are split.
            seed: The seed of the split and of the fits.

        Example:
            >>> emulator.cross_validate()["coverage"]
        """
        data = self._data
        rows = self._views[0].model.layout.on_target(data.X).nonzero()[:, 0]
        if not 2 <= folds <= len(rows):
            raise ValueError(f"folds must be from 2 to the {len(rows)} target rows, got {folds}.")
        generator = torch.Generator().manual_seed(seed)
        rows = rows[torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)]
        held_out = list(rows.tensor_split(folds))
        forecasts = []
        if len(data.responses) > 1:  # dealt in turn by what they lack, so each response is spread
            for response in data.responses:
                rows = rows[response.y[rows].isnan().int().argsort(stable=True)]
            held_out = [rows[fold::folds] for fold in range(folds)]
        for held in held_out:
            rest = data.rows(torch.ones_like(data.X[:, 0], dtype=torch.bool).index_fill(0, held, 0))
            views = Emulator(rest, _fitted(rest, seed), self._listed)._views
            forecasts.append(torch.stack([view.forecast(data.X[held], True) for view in views]))
        scores = {}
        for response, moments in zip(data.responses, torch.cat(forecasts, -1), strict=True):
            y = response.y[torch.cat(held_out)]
            known = ~y.isnan()
            if response.censored is not None:
                # A censored result counts as the nearest value to its prediction that it allows.
                is_met = response.censored[torch.cat(held_out)] * (moments[0] - y) > 0
                y = moments[0].where(is_met, y)
            scores[response.name] = analysis.prediction_scores(y[known], *moments[:, known])
        return scores if self._listed else next(iter(scores.values()))

    def sobol(self, **options: Any) -> pd.DataFrame:
        """Compute the Sobol indices `main` and `total` of each input.

        Args:
            options: The keywords of `analysis.sobol`.

        Example:
            >>> emulator.sobol(bounds={"heat": (40, 80)})
        """
        return analysis.sobol(self, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator and its training data to a JSON file.

        Args:
            path: The file to write. An existing one is replaced atomically.

        Example:
            >>> emulator.save("yield.json")
        """
        states = [view.model.state_dict() for view in self._views]
        emulator_file.save(Path(path), self._data, states, self._listed)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str | torch.device | None = None) -> Self:
        """Read an emulator that this release or an earlier one saved. No stored code is run.

        Args:
            path: The file that `save` wrote.
            device: The device on which to predict. The default is the CPU.

        Example:
            >>> Emulator.load("yield.json").predict(new_rows)
        """
        data, states, listed = emulator_file.load(Path(path), available_device(device))
        models = [part.model() for part in data.by_response()]
        for model, state in zip(models, states, strict=True):
            # The data are the saved ones, so their transformed values need no round trip.
            model.load_state_dict(state, keep_transforms=False)
            model.eval()
        return cls(data, models, listed)


def _joined(data: Dataset, models: list[Any]) -> ModelListGP:
    return JointCalibrationGP(*models) if data.priors else ModelListGP(*models)


def _fitted(data: Dataset, seed: int | None) -> list[LatentVariableGP]:
    models = [part.model() for part in data.by_response()]
    # The fit's own warning counts rows, where a table names them.
    options: dict[str, Any] = {"seed": seed, "warn_of_outliers": False}
    if data.priors and len(models) > 1:
        joint = _joined(data, models)
        fit_gpytorch_mll(SumMarginalLogLikelihood(joint.likelihood, joint), **options)
    else:
        for model in models:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return models
