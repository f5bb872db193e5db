"""The Ax adapter. It reads the experiment itself, as costs and failures count besides data."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ax.adapter.base import Adapter
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.core.arm import Arm
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.search_space import SearchSpace
from ax.exceptions.core import DataRequiredError, OptimizationComplete, UnsupportedError

from ax_integration.generation.generator import GPPlusGenerator
from ax_integration.generation.ledger import Ledger, State
from ax_integration.generation.outcomes import Outcome
from ax_integration.generation.surrogates import build, carry_over, observations
from ax_integration.space.coder import Parameters
from botorch_gpplus import LatentVariableGP


def best_arm(ledger: Ledger) -> tuple[Arm, Any] | None:
    """The best target result, in the form that a generator run keeps for Ax's best-point calls."""
    front = ledger.front()
    if len(ledger.aim.objectives) > 1 or not front:
        return None
    (best,) = front
    values = best.measurements
    means = {name: mean for name, (mean, _) in values.items()}
    covariance = {a: {b: values[a][1] ** 2 if a == b else 0.0 for b in values} for a in values}
    return Arm(best.parameters, name=best.arm_name), (means, covariance)


class GPPlusAdapter(Adapter):
    """Not a `TorchAdapter`: with one, Ax ranks all sources together if it doubts the fit."""

    generator: GPPlusGenerator

    def ledger(self, extra: list[Parameters] | None = None) -> Ledger:
        settings = self.generator.settings
        return Ledger(self._experiment, settings, extra or (), settings.device)

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        """Models are fitted on first use, so the initial design costs none."""
        self.outcomes = sorted(experiment_data.metric_signatures)

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: Any = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        if search_space or optimization_config or model_gen_options:
            raise UnsupportedError("gpplus_strategy takes no overrides or options in gen.")
        start = time.monotonic()
        waiting = next(iter((pending_observations or {}).values()), [])
        batch = [dict(point.parameters) for point in waiting if point.trial_index is None]
        fixed_features = self._experiment.search_space.get_disabled_parameter_fixed_features(
            fixed_features_to_overlay_on=fixed_features
        )
        chosen: list[Parameters] = []
        while len(chosen) < n:
            ledger = self.ledger(batch + chosen)
            try:
                parameters, notes = self.generator.suggest(
                    ledger, fixed_features.parameters if fixed_features else {}
                )
            except (OptimizationComplete, DataRequiredError):
                if not chosen:
                    raise
                break
            chosen.append(parameters)
        if len(chosen) > 1:
            del notes["cost"]
        return GeneratorRun(
            arms=[Arm(parameters) for parameters in chosen],
            best_arm_predictions=best_arm(ledger),
            gen_time=time.monotonic() - start,
            generator_key=self._generator_key,
            gen_metadata=notes,
        )

    def model(self, metric: str) -> LatentVariableGP:
        """The BoTorch model of `metric`, fitted to the experiment as it stands."""
        ledger = self.ledger()
        seed = self.generator.seed(len(ledger.having(State.DONE)))
        return self.generator.surrogates.of(ledger, Outcome(((metric, 1.0),)), seed)

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        return self._predictions(self.model, observation_features, use_posterior_predictive)

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        """Like Ax's own models, each fold keeps the hyperparameters of the whole fit."""
        ledger, kept = self.ledger(), set(cv_training_data.arm_data.index)
        records = [r for r in ledger.having(State.DONE) if (r.trial_index, r.arm_name) in kept]

        def fold_model(metric: str) -> LatentVariableGP:
            fold = build(
                ledger.coder, *observations(ledger.coder, records, Outcome(((metric, 1.0),)))
            )
            carry_over(self.model(metric), fold)
            return fold

        return self._predictions(fold_model, cv_test_points, use_posterior_predictive)

    def _predictions(
        self,
        model_of: Callable[[str], LatentVariableGP],
        points: list[ObservationFeatures],
        noisy: bool,
    ) -> list[ObservationData]:
        ledger = self.ledger()
        metrics = sorted(
            {name for record in ledger.having(State.DONE) for name in record.measurements}
        )
        if not metrics:
            raise DataRequiredError("No trial has finished, so there is nothing to predict from.")
        X = ledger.coder.encode([point.parameters for point in points]).unsqueeze(-2)
        models = [model_of(metric) for metric in metrics]
        with torch.no_grad():
            posteriors = [model.posterior(X, observation_noise=noisy) for model in models]
            means = torch.cat([p.mean[:, 0] for p in posteriors], -1).cpu().numpy()
            variances = torch.cat([p.variance[:, 0] for p in posteriors], -1).cpu().numpy()
        return [
            ObservationData(metrics, m, np.diag(v)) for m, v in zip(means, variances, strict=True)
        ]


class GPPlusGenerators(GeneratorRegistryBase):
    GPPLUS = "GPPlus"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        setup = GeneratorSetup(
            GPPlusAdapter, GPPlusGenerator, [], not_saved_generator_kwargs=["settings"]
        )
        return {self.value: setup}
