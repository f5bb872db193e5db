"""One model for each output, fitted when it is needed and warm-started from the last fit."""

import hashlib
import math
import warnings
from contextlib import suppress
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
    identity: object
    table: Tensor
    model: LatentVariableGP


class Models:
    """Only a fit that steered a suggestion warm-starts the next, so a look changes no campaign.

    Args:
        robust: Whether a model may discount outliers.
        learn_warp: Whether it may warp a skewed response.
        warning: The class of the warning that a fit had to be tried again.

    Attributes:
        last_fits: By the terms of each output. They may be stored, and given to other `Models`.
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
        key = readings.terms
        if self.at_hand(campaign, readings) is None:
            seed = campaign.seed_for(campaign.num_results)
            try:
                model = self._fitted(campaign, readings, seed)
            except NUMERICAL_ERRORS as error:
                message = f"The model fit failed ({error}); retrying with more noise."
                warnings.warn(message, self.warning, stacklevel=2)
                model = self.build(campaign, readings, FALLBACK_FLOOR)
                fit(model, seed + 1)
                return model
            table = _table(campaign, readings)
            self._latest[key] = _Fitted(_identity(campaign, readings), table, model)
        latest = self._latest[key]
        if steers and self._steering.get(key) is not latest:
            self._steering[key] = latest
            setting = self._setting(campaign, readings)
            self.last_fits[key] = LastFit(setting, _digest_of(latest.table), Fit.of(latest.model))
        return latest.model

    def _fitted(self, campaign: Campaign, readings: Readings, seed: int) -> LatentVariableGP:
        """From the last fit if that is of any use, and else from scratch."""
        last = self.last_fits.get(readings.terms)
        if last is not None and last.setting == self._setting(campaign, readings):
            model = self.build(campaign, readings)
            with suppress(RuntimeError, *NUMERICAL_ERRORS):  # a stored fit may not load
                if last.rows == _digest_of(_table(campaign, readings)) and last.fit.suits(model):
                    hold(model, last.fit)
                else:
                    fit(model, seed, last.fit)
                return model
        model = self.build(campaign, readings)
        fit(model, seed)
        return model

    def _setting(self, campaign: Campaign, readings: Readings) -> str:
        parts = (_identity(campaign, readings), self.robust, self.learn_warp is not False)
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def at_hand(self, campaign: Campaign, readings: Readings) -> LatentVariableGP | None:
        """The model of these very readings, if it has been fitted already."""
        known = self._latest.get(readings.terms)
        if known is None or known.identity != _identity(campaign, readings):
            return None
        return known.model if torch.equal(known.table, _table(campaign, readings)) else None

    def joint(self, campaign: Campaign, steers: bool = False) -> Model:
        """The model of all the campaign's outputs."""
        models = [self.of(campaign, readings, steers) for readings in campaign.readings]
        return ModelListGP(*models) if len(models) > 1 else models[0]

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
        self, campaign: Campaign, readings: Readings, floor: float | None = None
    ) -> LatentVariableGP:
        """An unfitted model. With a `floor` on its noise, it ignores any stated variances."""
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
        if readings.censored is not None:
            options["censored"] = readings.censored[rows]
        if readings.bounds:
            options["outcome_bounds"] = readings.bounds
        if readings.pass_fail:
            options["pass_fail"] = True
        variance = readings.variance[rows] if floor is None else None
        sources = (layout.source_dim, layout.target_source)
        return model_for(X, readings.mean[rows], variance, layout.levels, *sources, **options)


def cost_overruns(campaign: Campaign) -> Readings | None:
    """The log of each reported cost over its price. None if there is nothing to learn."""
    if (reported := campaign.reported_costs) is None:
        return None
    rows = reported.isfinite() & campaign.X.isfinite().all(-1)
    unknown = torch.full_like(reported, math.nan)
    ratios = unknown.masked_scatter(rows, (reported[rows] / campaign.price(campaign.X[rows])).log())
    return Readings((), ratios, unknown) if (ratios.abs() > SAME_COST).any() else None


def _identity(campaign: Campaign, readings: Readings) -> object:
    return campaign.columns.identity, readings.bounds, readings.pass_fail


def _table(campaign: Campaign, readings: Readings) -> Tensor:
    columns = [readings.mean, readings.variance.nan_to_num(-1), readings.sides]
    return torch.column_stack([campaign.X, *columns])[readings.measured]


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
