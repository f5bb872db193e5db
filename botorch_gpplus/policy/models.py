"""The models of a campaign's outputs, fitted when needed and warm-started from the last fit."""

import hashlib
import math
import warnings
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.exceptions.errors import OptimizationGradientError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.fit import Sampler, effort
from botorch_gpplus.fit.record import Fit
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.factory import model_for
from botorch_gpplus.modules import LatentKernel, SourceLikelihood
from botorch_gpplus.modules.numeric import WarpedFeatures
from botorch_gpplus.policy.campaign import Campaign, Readings, Terms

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
# A learnt cost is taken this many standard deviations high, to keep within the budget.
COST_MARGIN = 2
# Reported costs this near to their price, as a log ratio, leave nothing to learn.
SAME_COST = 1e-9
# With more rows a fit's time is arithmetic, of which a batch of outputs saves nothing.
MAX_ROWS_IN_BATCH = 100
# Outputs that are fitted as one batch.
Outputs = tuple[Readings, ...]


class LastFit(NamedTuple):
    """The fit on which a suggestion rested.

    Attributes:
        setting: A digest of the columns and the options. It starts no model with others.
        rows: A digest of the rows and their readings.
        fit: What was learnt from them.
    """

    setting: str
    rows: str
    fit: Fit


class _Fitted(NamedTuple):
    """A model of some outputs, and by their place among those, the models of one of them."""

    identity: object
    table: Tensor
    model: LatentVariableGP
    parts: dict[int, LatentVariableGP]


class Models:
    """Only a fit that steered a suggestion warm-starts the next, so a look changes no campaign.

    Neighbouring outputs of a campaign that were measured at the same rows are fitted as one batch.

    Args:
        robust: Whether a model may discount outliers.
        learn_warp: Whether it may warp a skewed response.
        warning: The class of the warning that a fit had to be tried again.

    Attributes:
        last_fits: By the terms of each batch. They may be stored, and given to other `Models`.
    """

    def __init__(
        self,
        robust: bool = True,
        learn_warp: bool | None = None,
        warning: type[Warning] = OptimizationWarning,
    ) -> None:
        self.robust = robust
        self.learn_warp = learn_warp
        self.warning = warning
        self.last_fits: dict[Terms, LastFit] = {}
        self._latest: dict[Terms, _Fitted] = {}
        self._steering: dict[Terms, _Fitted] = {}

    def of(self, campaign: Campaign, readings: Readings, steers: bool = False) -> LatentVariableGP:
        """The model of one output. `steers` says that a suggestion is to rest on it."""
        outputs, place = _batch_with(campaign, readings)
        models = self._models(campaign, outputs, steers)
        if len(models) == len(outputs):
            return models[place]
        whole = self._latest[_key(outputs)]
        if place not in whole.parts:
            part = self.build(campaign, readings)
            hold(part, Fit.of(whole.model).of_output(place, part))
            whole.parts[place] = part
        return whole.parts[place]

    def joint(self, campaign: Campaign, steers: bool = False) -> Model:
        """The model of all the campaign's outputs.

        It has a part for each output. One that `steers` has one for each batch, which is quicker.
        """
        if steers:
            batches = _batches(campaign)
            models = [m for outputs in batches for m in self._models(campaign, outputs, steers)]
        else:
            models = [self.of(campaign, readings) for readings in campaign.readings]
        return ModelListGP(*models) if len(models) > 1 else models[0]

    def discounted(self, campaign: Campaign, readings: Readings) -> Tensor | None:
        """Which of the measured rows their model takes for outliers, if it is fitted already."""
        outputs, place = _batch_with(campaign, readings)
        if (known := self._at_hand(campaign, outputs)) is not None:
            return known.model.discounted.view(len(outputs), -1)[place]
        known = self._at_hand(campaign, (readings,))
        return None if known is None else known.model.discounted

    def _models(self, campaign: Campaign, outputs: Outputs, steers: bool) -> list[LatentVariableGP]:
        """One for all the outputs. If that can't be fitted, one for each."""
        key = _key(outputs)
        if (latest := self._at_hand(campaign, outputs)) is None:
            seed = campaign.seed_for(campaign.num_results)
            try:
                model = self._fitted(campaign, outputs, seed)
            except NUMERICAL_ERRORS as error:
                if len(outputs) > 1:
                    return [self._models(campaign, (alone,), steers)[0] for alone in outputs]
                message = f"The model fit failed ({error}); retrying with more noise."
                warnings.warn(message, self.warning, stacklevel=3)
                model = self.build(campaign, *outputs, floor=FALLBACK_FLOOR)
                fit(model, seed + 1)
                return [model]
            latest = _Fitted(_identity(campaign, outputs), _table(campaign, outputs), model, {})
            self._latest[key] = latest
        if steers and self._steering.get(key) is not latest:
            self._steering[key] = latest
            setting = self._setting(campaign, outputs)
            self.last_fits[key] = LastFit(setting, _digest_of(latest.table), Fit.of(latest.model))
        return [latest.model]

    def _fitted(self, campaign: Campaign, outputs: Outputs, seed: int) -> LatentVariableGP:
        """From the last fit if that is of any use, and else from scratch."""
        last = self.last_fits.get(_key(outputs))
        if last is not None and last.setting == self._setting(campaign, outputs):
            model = self.build(campaign, *outputs)
            with suppress(RuntimeError, *NUMERICAL_ERRORS):  # a stored fit may not load
                if last.rows == _digest_of(_table(campaign, outputs)) and last.fit.suits(model):
                    hold(model, last.fit)
                else:
                    fit(model, seed, last.fit)
                return model
        model = self.build(campaign, *outputs)
        fit(model, seed)
        return model

    def _setting(self, campaign: Campaign, outputs: Outputs) -> str:
        parts = (_identity(campaign, outputs), self.robust, self.learn_warp is not False)
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _at_hand(self, campaign: Campaign, outputs: Outputs) -> _Fitted | None:
        """The fit of these very readings, if it has been made already."""
        known = self._latest.get(_key(outputs))
        if known is None or known.identity != _identity(campaign, outputs):
            return None
        return known if torch.equal(known.table, _table(campaign, outputs)) else None

    def cost(self, campaign: Campaign) -> Cost:
        """The price of a trial, corrected by the costs that trials have reported."""
        if (overruns := cost_overruns(campaign)) is None:
            return campaign.price
        model = self.of(campaign, overruns, steers=True)

        def predict(X: Tensor) -> Tensor:
            posterior = model.posterior(X.unsqueeze(-2), observation_noise=True)
            overrun = posterior.mean + COST_MARGIN * posterior.variance.sqrt()
            return campaign.price(X) * overrun[..., 0, 0].exp()

        return Cost(predict, campaign.price.is_recordable)

    def build(
        self, campaign: Campaign, *outputs: Readings, floor: float | None = None
    ) -> LatentVariableGP:
        """An unfitted model. With a `floor` on its noise, it ignores any stated variances."""
        readings = outputs[0]
        layout = campaign.layout
        rows = readings.measured
        X = campaign.X[rows]
        # The search evaluates every sample thousands of times, and half of them steer it as well.
        draws = max(1, effort.effort_for(len(X)).draws_per_chain // 2)
        options: dict[str, Any] = {
            "fitter": Sampler(draws_per_chain=draws),
            "covar_module": LatentKernel(numeric=WarpedFeatures(campaign.columns.bounds)),
            "robust": self.robust,
            "learn_warp": self.learn_warp,
            "descriptors": layout.descriptors,
            "input_transform": campaign.columns.dependents,
        }
        if layout.fidelity_dim is not None:
            options["fidelity_dim"] = layout.fidelity_dim
            options["target_fidelity"] = layout.target_fidelity
        if floor is not None:
            options["likelihood"] = SourceLikelihood(floor=floor)
        if any(own.censored is not None for own in outputs):
            options["censored"] = torch.column_stack([own.sides for own in outputs])[rows]
        if readings.bounds:
            options["outcome_bounds"] = readings.bounds
        if readings.pass_fail:
            options["pass_fail"] = True
        Y = torch.column_stack([own.mean for own in outputs])[rows]
        variance = torch.column_stack([own.variance for own in outputs])[rows]
        stated = variance if floor is None else None
        sources = (layout.source_dim, layout.target_source)
        return model_for(X, Y, stated, layout.levels, *sources, **options)


def cost_overruns(campaign: Campaign) -> Readings | None:
    """The log of each reported cost over its price. None if there is nothing to learn."""
    if (reported := campaign.reported_costs) is None:
        return None
    rows = reported.isfinite() & campaign.X.isfinite().all(-1)
    unknown = torch.full_like(reported, math.nan)
    ratios = unknown.masked_scatter(rows, (reported[rows] / campaign.price(campaign.X[rows])).log())
    return Readings((), ratios, unknown) if (ratios.abs() > SAME_COST).any() else None


def _batches(campaign: Campaign) -> list[Outputs]:
    """The campaign's outputs in order, with those together that one model can hold."""

    def kind(readings: Readings) -> object:
        rows = readings.measured
        if rows.sum() > MAX_ROWS_IN_BATCH:
            return object()
        is_stated = rows & ~readings.variance.isnan()
        return rows.tolist(), is_stated.tolist(), readings.bounds or None, readings.pass_fail

    return [tuple(outputs) for _, outputs in groupby(campaign.readings, kind)]


def _batch_with(campaign: Campaign, readings: Readings) -> tuple[Outputs, int]:
    """The outputs that are fitted with these readings, and their place among them."""
    for outputs in _batches(campaign):
        for place, own in enumerate(outputs):
            if own.terms == readings.terms and _is_same(campaign, own, readings):
                return outputs, place
    return (readings,), 0


def _is_same(campaign: Campaign, first: Readings, second: Readings) -> bool:
    if _identity(campaign, (first,)) != _identity(campaign, (second,)):
        return False
    return torch.equal(_table(campaign, (first,)), _table(campaign, (second,)))


def _key(outputs: Outputs) -> Terms:
    return tuple(term for readings in outputs for term in readings.terms)


def _identity(campaign: Campaign, outputs: Outputs) -> object:
    return campaign.columns.identity, outputs[0].bounds, outputs[0].pass_fail


def _table(campaign: Campaign, outputs: Outputs) -> Tensor:
    columns = [c for own in outputs for c in (own.mean, own.variance.nan_to_num(-1), own.sides)]
    return torch.column_stack([campaign.X, *columns])[outputs[0].measured]


def _digest_of(table: Tensor) -> str:
    return hashlib.sha256(table.cpu().numpy().tobytes()).hexdigest()


def hold(model: LatentVariableGP, found: Fit) -> None:
    """Give an unfitted model a fit of the very same rows."""
    model.train().load_state_dict(found.state_dict())
    model.adapt()
    model.load_state_dict(found.state_dict(), keep_transforms=False)
    model.eval().mixture  # noqa: B018


def fit(model: LatentVariableGP, seed: int, start: Fit | None = None) -> None:
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    # Its warning would count rows, where our callers name trials.
    fit_gpytorch_mll(mll, seed=seed, start=start, warn_of_outliers=False)
    model.mixture  # noqa: B018  (factorise now, while a failure can still be retried)
