"""Each metric's predictions, from all the trials or from all but some."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from ax_integration.adapter.surrogates import Surrogates, measuring
from ax_integration.data.objectives import Outcome
from ax_integration.data.trial_data import TrialData
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.analysis.held_out import reweighted
from botorch_gpplus.analysis.view import view_of
from botorch_gpplus.fit.record import Fit
from botorch_gpplus.policy.models import fit

Points = Sequence[Mapping[str, Any]]
# `2 x n`: the means, and the variances. NaN at a point that the model has no place for.
Moments = np.ndarray
# `4 x n`: those, and the ends of the 95% interval, which is skewed if the metric is.
Forecast = np.ndarray
# Ax's diagnostics of a cross-validation fail on fewer.
MIN_ARMS = 3
# Fewer results give a metric no scale, and so its intervals no width.
MIN_RESULTS = 3
# The least share of a left-out variance that is not noise. Rounding may make it negative.
LEAST_SIGNAL = 1e-6


class Predictor:
    def __init__(self, trial_data: TrialData, surrogates: Surrogates) -> None:
        self.trial_data = trial_data
        self.surrogates = surrogates
        self.metrics = sorted(
            {name for record in trial_data.training_trials for name in record.measurements}
        )
        self._models: dict[str, LatentVariableGP] = {}
        self._left_out: dict[str, pd.DataFrame] = {}

    def model(self, metric: str) -> LatentVariableGP:
        if metric not in self._models:
            self._models[metric] = self.surrogates.of(self.trial_data, Outcome.of(metric))
        return self._models[metric]

    def can_validate(self, metric: str) -> bool:
        records = measuring(self.trial_data.training_trials, Outcome.of(metric))
        return len({record.arm_name for record in records}) >= MIN_ARMS

    def can_predict(self, metric: str) -> bool:
        return len(measuring(self.trial_data.training_data, Outcome.of(metric))) >= MIN_RESULTS

    def at(self, metric: str, points: Points, noisy: bool) -> Moments:
        return self.forecast(metric, points, noisy)[:2]

    def without(
        self, arms: Collection[str | None], metric: str, points: Points, noisy: bool
    ) -> Moments:
        return self.forecast(metric, points, noisy, arms)[:2]

    def forecast(
        self, metric: str, points: Points, noisy: bool, without: Collection[str | None] = ()
    ) -> Forecast:
        """Predict `points`. With arms to hold out, the points are those of their trials.

        Like Ax's own models, each fold keeps the hyperparameters of the whole fit.
        """
        outcome = Outcome.of(metric)
        encoder = self.trial_data.encoder
        model = self.model(metric)
        records = measuring(self.trial_data.training_data, outcome)
        held = [row for row, record in enumerate(records) if record.arm_name in without]
        if len(held) in (0, len(records)):
            return self._forecast(model, points, noisy) * (np.nan if held else 1)
        if len(held) == len(points) == 1:  # a closed form serves all such folds at once
            if metric not in self._left_out:
                self._left_out[metric] = reweighted(view_of(model))
            row = self._left_out[metric].loc[held[0]]
            mean = row["mean"]
            total = row["std"] ** 2
            with torch.no_grad():
                noise = 0.0 if noisy else float(model.observation_variance(encoder.encode(points)))
            variance = max(total - noise, LEAST_SIGNAL * total)
            ends = [
                mean + (row[end] - mean) * (variance / total) ** 0.5 for end in ("lower", "upper")
            ]
            return np.array([mean, variance, *ends])[:, None]
        fold = self.fold(metric, without)
        return self._forecast(fold, points, noisy)

    def fold(self, metric: str, without: Collection[str | None]) -> LatentVariableGP:
        """The model of `metric` without the results of these arms."""
        readings = self.trial_data.readings(Outcome.of(metric))
        rows = [*self.trial_data.history, *self.trial_data.records]
        held = readings.mean.new_tensor([r.arm_name in without for r in rows], dtype=torch.bool)
        kept = readings._replace(mean=readings.mean.masked_fill(held, torch.nan))
        fold = self.surrogates.models.build(self.trial_data.campaign, kept)
        whole = Fit.of(self.model(metric))
        if whole.suits(fold):
            fold.load_state_dict(whole.state_dict())
        else:  # the held-out rows alone had, or lacked, standard errors
            fit(fold, self.trial_data.campaign.seed_for(len(fold.train_targets)))
        return fold

    def _forecast(self, model: LatentVariableGP, points: Points, noisy: bool) -> Forecast:
        X = self.trial_data.encoder.encode(points)
        placed = X.isfinite().all(-1)
        forecast = X.new_full((4, len(X)), torch.nan)
        if placed.any():
            forecast[:, placed] = view_of(model).forecast(X[placed], noisy)
        forecast[1] = forecast[1].square()
        return forecast.cpu().numpy()
