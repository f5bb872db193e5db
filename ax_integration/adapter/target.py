"""The campaign in the shape that Ax's analyses insist on, showing them the target source."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from ax.adapter.torch import TorchAdapter
from ax.analysis.plotly.surface.utils import get_fixed_values_for_slice_or_contour
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import Observation, ObservationData, ObservationFeatures
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import DataRequiredError, UnsupportedError
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.multi_acquisition import MultiAcquisition
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.multi_objective import is_non_dominated
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ax_integration.adapter.base import GPPlusAdapter, best_arm
from ax_integration.adapter.best_point import recommended
from ax_integration.adapter.generator import GPPlusGenerator
from ax_integration.adapter.ranking import NO_SET_POINT
from ax_integration.data.records import Record
from ax_integration.space.axis import Axis
from ax_integration.space.encoder import Encoder
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.acquisition.belief import Belief

# The designs among which Ax's plot of objective against feasibility finds its frontier.
FRONTIER_SAMPLES = 2048


class _TargetModel(Model):
    """A model's marginals on the target source, over the columns that the search may vary."""

    def __init__(self, model: LatentVariableGP, encoder: Encoder) -> None:
        super().__init__()
        self.model = model
        self.columns = encoder.design_dims
        space = encoder.space()
        self.template = model.layout.at_source(space.snap(space.bounds[:1]))

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(self, X: Tensor, *_: Any, **options: Any) -> GPyTorchPosterior:
        rows = self.template.repeat(len(X), 1)
        rows[:, self.columns] = X.to(rows)
        posterior = self.model.posterior(rows.unsqueeze(-2), **options)
        mean = posterior.mean.flatten().to(X)
        variance = posterior.variance.flatten().to(X)
        return GPyTorchPosterior(MultivariateNormal(mean, DiagLinearOperator(variance)))


class _TargetGenerator(GPPlusGenerator, BoTorchGenerator):
    """Offers the two things that Ax's sensitivity analysis reads off a `BoTorchGenerator`."""

    def __init__(self, adapter: "TargetAdapter", own: GPPlusGenerator) -> None:
        # With refit_on_cv, Ax leaves each fold to the adapter.
        BoTorchGenerator.__init__(self, refit_on_cv=True)
        GPPlusGenerator.__init__(self, own.settings)
        self.adapter = adapter
        self.surrogates = own.surrogates

    @property
    def surrogate(self) -> Any:
        encoder = self.adapter.trial_data.encoder
        metrics = self.adapter.outcomes
        models = [_TargetModel(self.adapter.model(metric), encoder) for metric in metrics]
        model = ModelList(*models) if len(models) > 1 else models[0]
        return SimpleNamespace(outcomes=metrics, model=model)

    @property
    def search_space_digest(self) -> SearchSpaceDigest:
        encoder = self.adapter.trial_data.encoder
        columns = encoder.design_dims
        return SearchSpaceDigest(
            feature_names=[self._bar_name(encoder.axes[column]) for column in columns],
            bounds=[tuple(pair) for pair in encoder.space().bounds.T[columns].tolist()],
            categorical_features=[
                i for i, column in enumerate(columns) if column in encoder.levels
            ],
        )

    def _bar_name(self, axis: Axis) -> str:
        """Ax tries a slice along each name that is a parameter's, so a suffix leaves one out."""
        if not getattr(axis.parameter, "is_ordered", True):
            return f"{axis.name} (labels)"
        return axis.name if self.adapter.slices_show_target else f"{axis.name} (target)"


class TargetAdapter(GPPlusAdapter, TorchAdapter):
    """A `GPPlusAdapter` that passes for the `TorchAdapter` of a stock Ax model.

    Args:
        experiment: Read once, now.
        own: The strategy's generator, whose fitted models this shares.
        target_only: Predict the target, whichever source a point names.
    """

    generator: _TargetGenerator

    def __init__(
        self, experiment: Experiment, own: GPPlusGenerator, target_only: bool = False
    ) -> None:
        self.target_only = target_only
        super().__init__(experiment=experiment, generator=_TargetGenerator(self, own))

    @cached_property
    def best(self) -> Record | None:
        if self.is_moo_problem:
            return None
        return recommended(self.trial_data, self.generator.surrogates)

    @property
    def status_quo(self) -> Observation | None:
        """What Ax measures relative limits against: the target's readings of the baseline."""
        if not self.trial_data.opt_config.is_relative:
            return super().status_quo
        if (baseline := self.trial_data.baseline) is None:
            return None
        means, errors = np.transpose(list(baseline.measurements.values()))
        data = ObservationData(list(baseline.measurements), means, np.diag(errors**2))
        features = ObservationFeatures(baseline.parameters, baseline.trial_index)
        return Observation(features, data, baseline.arm_name)

    def _array_to_tensor(self, array: Any) -> Tensor:
        """Only Ax's Pareto front and hypervolume call this, and they have no other hook."""
        if self.trial_data.opt_config.set_points:
            raise UnsupportedError(NO_SET_POINT)
        tensor = super()._array_to_tensor(array)
        if tensor.ndim == 1 and tensor.isnan().any():
            # These are the thresholds. Ax leaves a missing one NaN, which no result would meet.
            return tensor.where(~tensor.isnan(), self._reference_point().to(tensor))
        return tensor

    def _reference_point(self) -> Tensor:
        """The thresholds, given or inferred, and signed so that more is better."""
        opt_config = self.trial_data.opt_config
        results = self.trial_data.results()
        if not results:
            raise DataRequiredError("No trial of the target source has a feasible result yet.")
        gains = [opt_config.gains(record.measurements) for record in results]
        return opt_config.reference_point(self.trial_data.encoder.tensor(gains))

    @property
    def slices_show_target(self) -> bool:
        """Ax's slices pass through the status quo, else the best trial, else the centre."""
        settings = self.generator.settings
        quo = self._experiment.status_quo
        if settings.source is None or self.target_only:
            return True
        has_quo = quo is not None and self._search_space.check_membership(quo.parameters)
        point, _ = get_fixed_values_for_slice_or_contour(self._experiment, None)
        through_best = self.best is not None and not has_quo
        return through_best or point[settings.source] == settings.target_source

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        settings = self.generator.settings
        if self.target_only and settings.source is not None:
            target: dict[str, Any] = {settings.source: settings.target_source}
            observation_features = [f.clone(f.parameters | target) for f in observation_features]
        return super()._predict(observation_features, use_posterior_predictive)

    def model_best_point(self, *_: Any, **__: Any) -> tuple[Arm, Any] | None:
        return best_arm(self._experiment, self.best)

    def infer_objective_thresholds(self, *_: Any, **__: Any) -> list[Any]:
        opt_config = self.trial_data.opt_config
        reference = self._reference_point().tolist()
        limits = zip(opt_config.names, opt_config.maximize, reference, strict=True)
        return [
            OutcomeConstraint(
                f"{name} >= {limit!r}" if up else f"{name} <= {-limit!r}",
                metric_name_to_signature={name: self._experiment.metrics[name].signature},
            )
            for name, up, limit in limits
        ]

    def gen(self, n: int, *args: Any, **kwargs: Any) -> GeneratorRun:
        """Ax's plot of the objective against feasibility asks for its frontier through here."""
        if self.generator.acquisition_class is not MultiAcquisition:
            return super().gen(n, *args, **kwargs)
        encoder = self.trial_data.encoder
        opt_config = self.trial_data.opt_config
        belief = Belief(self.generator.surrogates.models.joint(self.trial_data.campaign))
        X = belief.layout.at_source(encoder.space().sample(FRONTIER_SAMPLES, seed=0))
        with torch.no_grad():
            mean, std = belief.marginals(X)
        scores = torch.stack(
            [opt_config.signed(mean)[:, 0], opt_config.log_feasibility(mean, std).exp()], -1
        )
        front = is_non_dominated(scores.round(decimals=12))  # rounding errors break no tie
        X = X[front][scores[front, 1].argsort()]
        spread = torch.linspace(0, len(X) - 1, n).long().unique()
        return GeneratorRun(arms=[Arm(encoder.decode(row)) for row in X[spread]])
