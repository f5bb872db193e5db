"""One model for each outcome, fitted when it is needed and warm-started from the last fit."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from ax.exceptions.core import AxOptimizationWarning, DataRequiredError
from botorch.exceptions import ModelFittingError
from botorch.exceptions.errors import OptimizationGradientError
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record
from ax_integration.data.trial_data import TrialData
from ax_integration.space.encoder import Encoder
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.acquisition.costs import Costs
from botorch_gpplus.fit import OutlierWarning, Sampler, effort
from botorch_gpplus.models.factory import model_for
from botorch_gpplus.modules import LatentKernel, SourceLikelihood
from botorch_gpplus.modules.numeric import WarpedFeatures

# Not every RuntimeError: running out of memory is one too, and a random trial is no cure for it.
NUMERICAL_ERRORS = (
    ModelFittingError,
    NanError,
    NotPSDError,
    OptimizationGradientError,
    torch.linalg.LinAlgError,
)
# The least noise, relative to the results' variance, of a fit that is tried again.
FALLBACK_FLOOR = 1e-3


def measuring(records: Sequence[Record], outcome: Outcome) -> list[Record]:
    return [record for record in records if math.isfinite(outcome.read(record.measurements)[0])]


def discounted(trial_data: TrialData, outcome: Outcome, model: LatentVariableGP) -> list[Record]:
    """The records whose `outcome` its `model` took for a typing error."""
    return list(compress(measuring(trial_data.training_data, outcome), model.discounted.tolist()))


def observations(
    encoder: Encoder, records: Sequence[Record], outcome: Outcome
) -> tuple[Tensor, Tensor]:
    """The inputs, and `n x 2` values and variances, of the records that measured `outcome`."""
    rows = measuring(records, outcome)
    if not rows:
        raise DataRequiredError(f"No trial has reported {[name for name, _ in outcome.weights]}.")
    X = encoder.encode([record.parameters for record in rows])
    return X, encoder.tensor([outcome.read(record.measurements) for record in rows])


def build(
    encoder: Encoder, X: Tensor, data: Tensor, floor: float | None = None
) -> LatentVariableGP:
    options: dict[str, Any] = {
        # The search evaluates every sample thousands of times, and half of them steer it as well.
        "fitter": Sampler(draws_per_chain=max(1, effort.effort_for(len(X)).draws_per_chain // 2)),
        "covar_module": LatentKernel(numeric=WarpedFeatures(encoder.bounds())),
        "robust": encoder.settings.robust,
        "learn_warp": encoder.settings.learn_warp,
        "descriptors": encoder.descriptors(),
    }
    if encoder.fidelity is not None:
        options |= {
            "fidelity_dim": encoder.fidelity_dim,
            "target_fidelity": encoder.fidelity.coordinate,
        }
    if encoder.dependents is not None:
        options["input_transform"] = encoder.dependents
    if floor is not None:
        options["likelihood"] = SourceLikelihood(floor=floor)
    variance = data[:, 1] if floor is None else None
    return model_for(
        X, data[:, 0], variance, encoder.levels, encoder.source_dim, encoder.target, **options
    )


def carry_over(old: LatentVariableGP, new: LatentVariableGP) -> bool:
    """Give `new` the hyperparameters of `old`, if it has the same kinds."""
    state = old.state_dict()
    if old.layout != new.layout or state.keys() != new.state_dict().keys():
        return False
    new.load_state_dict(state)
    return True


def _columns(encoder: Encoder) -> object:
    """What must stay the same for one model to stand for, or start, another."""
    return encoder.names, encoder.labels, encoder.branches.conditions, encoder.settings.descriptors


class _Fit(NamedTuple):
    columns: object
    table: Tensor
    model: LatentVariableGP


class Surrogates:
    """Only a fit that steered a suggestion warm-starts the next, so a look changes no campaign."""

    def __init__(self) -> None:
        self._latest: dict[object, _Fit] = {}
        self._warm_starts: dict[object, _Fit] = {}
        self._announced: set[tuple[str, str]] = set()

    def of(
        self, trial_data: TrialData, outcome: Outcome, for_suggestion: bool = False
    ) -> LatentVariableGP:
        X, data = observations(trial_data.encoder, trial_data.training_data, outcome)
        model = self._model(outcome, trial_data, X, data, for_suggestion)
        name = " + ".join(metric for metric, _ in outcome.weights)
        self._announce(name, discounted(trial_data, outcome, model))
        return model

    def _announce(self, name: str, records: list[Record]) -> None:
        """Warn of discounted results, once for each."""
        trials = [r.trial_index for r in records if r.trial_index != NO_TRIAL]
        rows = Counter(r.source for r in records if r.trial_index == NO_TRIAL)
        found = [f"trial {index}" for index in trials]
        found += [f"{count} of the rows of history {table!r}" for table, count in rows.items()]
        if new := [where for where in found if (name, where) not in self._announced]:
            self._announced |= {(name, where) for where in new}
            message = (
                f"The other results contradict {name!r} in {', '.join(new)}, so the model "
                "discounts it. Check for typing errors; CampaignOverview() shows what was expected."
            )
            warnings.warn(message, OutlierWarning, stacklevel=3)

    def cost(self, trial_data: TrialData) -> Costs:
        """The cost learnt from the reported metric: the upper end, to keep within the budget."""
        encoder, costs = trial_data.encoder, trial_data.costs
        records = [r for r in trial_data.records if r.placed and costs.reported(r) is not None]
        ratios = [[math.log(r.cost / costs.usual_of(r.source)), math.nan] for r in records]
        if all(abs(ratio) <= 1e-9 for ratio, _ in ratios):
            return costs.usual_at
        X = encoder.encode([record.parameters for record in records])
        model = self._model("cost", trial_data, X, encoder.tensor(ratios), for_suggestion=True)
        self._announce(
            str(trial_data.settings.cost_metric), list(compress(records, model.discounted))
        )

        def predict(X: Tensor) -> Tensor:
            cost = costs.usual_at(X)
            posterior = model.posterior(X.unsqueeze(-2), observation_noise=True)
            return cost * (posterior.mean + 2 * posterior.variance.sqrt())[..., 0, 0].exp()

        return predict

    def _model(
        self, key: object, trial_data: TrialData, X: Tensor, data: Tensor, for_suggestion: bool
    ) -> LatentVariableGP:
        encoder = trial_data.encoder
        columns, table = _columns(encoder), torch.cat([X, data.nan_to_num(-1)], -1)
        known = self._latest.get(key)
        if known is None or known.columns != columns or not torch.equal(known.table, table):
            model, start = build(encoder, X, data), self._warm_starts.get(key)
            if start and start.columns == columns:
                carry_over(start.model, model)
            seed = trial_data.settings.seed_for(len(trial_data.training_trials))
            try:
                fit(model, seed)
            except NUMERICAL_ERRORS as error:
                message = f"The model fit failed ({error}); retrying with more noise."
                warnings.warn(message, AxOptimizationWarning, stacklevel=2)
                model = build(encoder, X, data, FALLBACK_FLOOR)
                fit(model, seed + 1)
                return model
            known = self._latest[key] = _Fit(columns, table, model)
        if for_suggestion:
            self._warm_starts[key] = known
        return known.model


def fit(model: LatentVariableGP, seed: int) -> None:
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, seed=seed, warn_of_outliers=False)  # it counts rows; Ax names trials
    model.mixture  # noqa: B018  (factorise now, while a failure can still be retried)
