"""The Ax adapter. It reads the experiment itself, as costs and failures count besides data."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from ax.adapter.base import Adapter
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.search_space import SearchSpace
from ax.exceptions.core import AxOptimizationWarning, DataRequiredError, UnsupportedError

from ax_integration.adapter.generator import GPPlusGenerator
from ax_integration.adapter.predictions import Moments, Predictor
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import Record
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import GPPlusSettings, SettingsError
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.analysis import sobol
from botorch_gpplus.limits import available_device
from botorch_gpplus.policy.compose import Policy

NODE_NAME = "GPPlus"


def best_arm(experiment: Experiment, best: Record | None) -> tuple[Arm, Any] | None:
    """A result in the form that Ax's best-point calls take."""
    if best is None:
        return None
    values = best.measurements
    means = {name: mean for name, (mean, _) in values.items()}
    covariance = {a: {b: values[a][1] ** 2 if a == b else 0.0 for b in values} for a in values}
    arm = experiment.trials[best.trial_index].arms_by_name[best.arm_name or ""]
    return arm.clone(), (means, covariance)


class GPPlusAdapter(Adapter):
    """Suggests from the experiment as it stands, and predicts from it as it was last fitted."""

    generator: GPPlusGenerator
    trial_data: TrialData

    def __init__(
        self,
        *,
        experiment: Experiment,
        generator: GPPlusGenerator,
        search_space: SearchSpace | None = None,
        data: Data | None = None,
    ) -> None:
        self.generator = generator  # Ax sets this only after it has read the data
        super().__init__(
            experiment=experiment, generator=generator, search_space=search_space, data=data
        )

    def serves(self, experiment: Experiment, settings: GPPlusSettings) -> bool:
        return self._experiment is experiment and self.generator.settings is settings

    def _read(self) -> TrialData:
        settings = self.generator.settings
        return TrialData(self._experiment, settings, _device_here(settings))

    def _set_model_space(self, arm_data: pd.DataFrame) -> None:
        """Ax widens its ranges to the data, which a logit scale refuses at zero and one."""
        arm_data = arm_data.copy()
        for name, parameter in self._model_space.range_parameters.items():
            if parameter.logit_scale and name in arm_data:
                arm_data[name] = arm_data[name].where(arm_data[name].between(0, 1, "neither"))
        super()._set_model_space(arm_data)

    def _compute_in_design(
        self, search_space: SearchSpace, experiment_data: ExperimentData
    ) -> list[bool]:
        """Ax calls this first in each fit, and then validates on these rows.

        With several objectives it also draws its Pareto front from them, so they are the target's.
        """
        trial_data = self.trial_data = self._read()
        self.predictor = Predictor(trial_data, self.generator.surrogates)
        records = [
            r
            for r in trial_data.training_trials
            if trial_data.opt_config.is_informed_by(r.measurements)
        ]
        if len(trial_data.opt_config.objectives) > 1:
            records = [
                r for r in records if trial_data.is_eligible(r) and trial_data.is_measured(r)
            ]
        names = {record.arm_name for record in records}
        return [name in names for _, name in experiment_data.arm_data.index]

    def get_training_data(self, filter_in_design: bool = False) -> ExperimentData:
        """Ax validates on the filtered data, which must not hold a rarely tracked metric."""
        data = super().get_training_data(filter_in_design)
        tracked = set(data.metric_signatures) - self.trial_data.opt_config.metrics
        rare = [metric for metric in tracked if not self.predictor.can_validate(metric)]
        if not (filter_in_design and rare):
            return data
        return ExperimentData(data.arm_data, data.observation_data.drop(columns=rare, level=1))

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData, **_: Any) -> None:
        """Models are fitted on first use, so the initial design costs none."""
        self._optimization_config = self._experiment.optimization_config
        self.outcomes = self.predictor.metrics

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
        return self.runs(self.generator.settings.policy, 1, n, fixed_features)[0]

    def runs(
        self, policy: Policy, count: int, arms: int, fixed_features: ObservationFeatures | None
    ) -> list[GeneratorRun]:
        """Up to `count` runs of so many `arms`. A batch ends early rather than being lost."""
        start = time.monotonic()
        fixed = dict(fixed_features.parameters) if fixed_features else {}
        source = self._experiment.search_space.parameters.get(self.generator.settings.source or "")
        if source is not None and source.is_disabled:
            fixed.setdefault(source.name, source.default_value)
        trial_data = self._read()
        suggestions = self.generator.suggest(policy, trial_data, fixed, count * arms)
        seconds = (time.monotonic() - start) / len(suggestions)
        is_single = len(trial_data.opt_config.objectives) == 1
        leader = next(iter(trial_data.front()), None) if is_single else None
        runs = []
        for first in range(0, len(suggestions), arms):
            points, notes = zip(*suggestions[first : first + arms], strict=True)
            # A cost and a reason are one arm's alone.
            own = ("cost", "reason") if len(points) > 1 else ()
            run = GeneratorRun(
                arms=[Arm(parameters) for parameters in points],
                best_arm_predictions=best_arm(self._experiment, leader),
                gen_time=seconds * len(points),
                generator_key=self._generator_key,
                gen_metadata={key: note for key, note in notes[-1].items() if key not in own},
                generation_node_name=NODE_NAME,
            )
            runs.append(run)
        return runs

    def model(self, metric: str) -> LatentVariableGP:
        """The BoTorch model of `metric`."""
        return self.generator.surrogates.of(self.trial_data, Outcome.of(metric))

    def feature_importances(self, metric_signature: str) -> dict[str, float]:
        """Each design parameter's total Sobol index on the target, scaled to a sum of one."""
        encoder = self.trial_data.encoder
        totals = sobol(self.model(metric_signature))["total"][encoder.design_dims]
        shares = totals / (totals.sum() or 1)
        names = [encoder.axes[column].name for column in encoder.design_dims]
        return dict(zip(names, shares.to_numpy(), strict=True))  # Ax's plot needs NumPy's floats

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        points = [features.parameters for features in observation_features]
        needed = self.trial_data.encoder.names - self.trial_data.encoder.implied.keys()
        is_active = self.trial_data.encoder.branches.is_active
        if absent := {n for n in needed for p in points if n not in p and is_active(n, p)}:
            raise SettingsError(f"A point to predict has no value for {sorted(absent)}.")
        return self._as_data(lambda m: self.predictor.at(m, points, use_posterior_predictive))

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        """Rows that Ax does not validate on stay in every fold, since they teach the model."""
        validated = self._training_data.arm_data.index[self.training_in_design]
        held_out = set(validated.unique("arm_name")) - set(
            cv_training_data.arm_data.index.unique("arm_name")
        )
        points = [features.parameters for features in cv_test_points]
        return self._as_data(
            lambda m: self.predictor.without(held_out, m, points, use_posterior_predictive)
        )

    def _as_data(self, moments_of: Callable[[str], Moments]) -> list[ObservationData]:
        if not self.outcomes:
            raise DataRequiredError("No trial has finished, so there is nothing to predict from.")
        means, variances = np.stack([moments_of(metric) for metric in self.outcomes], -1)
        return [
            ObservationData(self.outcomes, mean, np.diag(variance))
            for mean, variance in zip(means, variances, strict=True)
        ]


class GPPlusGenerators(GeneratorRegistryBase):
    GPPLUS = "GPPlus"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        setup = GeneratorSetup(
            GPPlusAdapter, GPPlusGenerator, [], not_saved_generator_kwargs=["settings"]
        )
        return {self.value: setup}


def _device_here(settings: GPPlusSettings) -> str:
    """A campaign may have been saved on a computer with a GPU, and opened on one without."""
    try:
        return str(available_device(settings.device))
    except ValueError:
        message = f"The campaign's device {settings.device!r} is not here, so the CPU is used."
        warnings.warn(message, AxOptimizationWarning, stacklevel=1)
        return "cpu"
