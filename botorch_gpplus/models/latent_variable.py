"""The single-source model, which the other two extend."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.utils import get_train_inputs
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.settings import prior_mode
from linear_operator import to_linear_operator
from linear_operator.operators import RootLinearOperator
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from botorch_gpplus.compat import drop_old_modules, upgrade_state
from botorch_gpplus.fit import MultiStart, Sampler
from botorch_gpplus.fit.dispatch import Fitter, fit_model
from botorch_gpplus.fit.record import ChainRecord
from botorch_gpplus.linalg import is_big
from botorch_gpplus.models import assembly, limits, trust, validation
from botorch_gpplus.models.limits import Line, OutcomeBounds
from botorch_gpplus.models.mixture import Mixture, append_rows
from botorch_gpplus.models.noise import Noise, by_source, expected_noise
from botorch_gpplus.models.posterior import WarpedPosterior
from botorch_gpplus.modules import LatentKernel, SourceLikelihood
from botorch_gpplus.modules.copying import alias_of, copy_of
from botorch_gpplus.modules.descriptors import condense
from botorch_gpplus.modules.ensemble import Ensemble
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.likelihoods import PartlyObservedLikelihood
from botorch_gpplus.process_state import no_check_of_scaling, no_gpytorch_debug
from botorch_gpplus.sources import lacking


class LatentVariableGP(SingleTaskGP):
    """A `SingleTaskGP` that learns an embedding of each categorical input.

    It takes raw, unscaled data. `fit_gpytorch_mll` samples its hyperparameters, and `posterior`
    has the mean and covariance of their mixture. The fit also warps a skewed response, and
    discounts results that the other rows contradict: see `discounted`. Above 2,000 rows it
    solves approximately, in linear time.

    Example:
        >>> model = LatentVariableGP(train_X, train_Y, cat_dims=[0, 3])
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean
    """

    stays_exact: Tensor
    out_of_bounds: Tensor
    stand_ins: Tensor | None
    _censored: Tensor
    outcome_transform: Any
    prediction_strategy: Mixture | None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        cat_dims: Sequence[int] = (),
        num_levels: Mapping[int, int] | None = None,
        descriptors: Mapping[int, Tensor] | None = None,
        fidelity_dim: int | None = None,
        target_fidelity: float | None = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | Any | None = DEFAULT,
        input_transform: InputTransform | None = None,
        fitter: Fitter | None = None,
        robust: bool = True,
        learn_warp: bool | None = None,
        outcome_bounds: OutcomeBounds | None = None,
        censored: Tensor | None = None,
        pass_fail: bool = False,
    ) -> None:
        """
        Args:
            train_X: `batch x n x d` inputs. Categorical columns hold codes 0 to L − 1. A cheap
                source that lacks an input has NaN there in all its rows.
            train_Y: `batch x n x m` responses.
            train_Yvar: `batch x n x m` observed noise variances. Noise is learnt if None.
            cat_dims: The categorical columns.
            num_levels: L for each column that has levels beyond the highest code in `train_X`.
            descriptors: For a categorical column, the `L x p` properties of its levels, with NaN
                for unknown ones. They place a level before it has been tried.
            fidelity_dim: A numeric column, such as a mesh size, that makes a result cheaper and
                more biased the further it is from `target_fidelity`.
            target_fidelity: Its value that counts as the truth; 1 if None.
            likelihood: A `SourceLikelihood`, the default, or any Gaussian likelihood.
            covar_module: A `LatentKernel`, the default, or any kernel to use in its place.
            mean_module: One of this package's means, or any GPyTorch mean.
            outcome_transform: `Standardize` by default.
            input_transform: It must leave categorical columns as they are.
            fitter: How `fit_gpytorch_mll` fits the model. By default a `Sampler`.
            robust: Let the fit discount results that the other rows contradict.
            learn_warp: Let the fit warp a skewed response. If None, it may unless another argument
                speaks of the response's own scale: a non-linear `outcome_transform`, a
                `mean_module`, calibration, or one scale for all sources. If False, the fit also
                takes no results that pile up at one end for a limit.
            outcome_bounds: The target's (lower, upper) limits, with None for an open end, or a dict
                of such pairs by source code. They hold for all m responses. A result outside
                counts as at its bound, and `out_of_bounds` marks it.
            censored: `batch x n x m`. It is −1 where a result is at most `train_Y`, as for "<0.5",
                1 where it is at least that, and 0 elsewhere.
            pass_fail: `train_Y` is 1 for a pass and 0 for a fail, and the posterior is the chance
                of a pass.
        """
        partly_observed = getattr(likelihood, "partly_observed", False)
        validation.check_training_data(train_X, train_Y, train_Yvar, partly_observed)
        batch_shape = self.get_batch_dimensions(train_X, train_Y)[1]
        described = validation.descriptor_tables(descriptors, train_X.shape[-1])
        num_levels = validation.with_described_levels(num_levels, described, train_X, cat_dims)
        layout = self._layout(train_X, cat_dims, num_levels, batch_shape)
        layout = validation.with_fidelity(layout, fidelity_dim, target_fidelity)
        # Descriptors that are the same for every level only say how many levels there are.
        telling = {i: values for i, values in described.items() if condense(values)[0].numel()}
        layout = replace(layout, descriptors=telling)
        stand_ins = lacking.stand_ins(train_X, layout)
        train_X = lacking.filled(train_X, stand_ins, layout)
        validation.check_inputs("train_X", train_X, layout)
        layout = assembly.transformed_layout(layout, train_X, input_transform)
        sides = validation.censored_sides(censored, train_Y, pass_fail, layout)
        stated = limits.stated_limits(outcome_bounds, layout, train_Y)
        read = train_Y
        if outcome_bounds is not None and not pass_fail:
            own = stated[layout.sources(train_X).squeeze(-3).argmax(-1)]
            train_Y = train_Y.clamp(*own.split(1, -1))
        if outcome_transform is DEFAULT:
            outcome_transform = None if pass_fail else assembly.standardize(train_Y)
        if pass_fail and likelihood is None and train_Yvar is None:
            likelihood = assembly.verdict_likelihood()
        kernel = assembly.bind_kernel(self._kernel(covar_module), layout)
        with no_check_of_scaling, assembly.exact_noise:
            super().__init__(
                train_X,
                train_Y,
                train_Yvar,
                likelihood=assembly.bind_likelihood(likelihood, layout, train_Yvar),
                covar_module=kernel,
                mean_module=assembly.bind_mean(mean_module, layout, kernel),
                outcome_transform=outcome_transform,
                input_transform=input_transform,
            )
            if partly_observed and train_Yvar is not None:
                learnt = assembly.bind(likelihood, layout).to(train_X)
                self.likelihood = PartlyObservedLikelihood(self.likelihood.noise, learnt)
        if (described or fidelity_dim is not None) and not isinstance(kernel, LatentKernel):
            raise validation.BadInputError("descriptors and fidelity_dim need a LatentKernel.")
        self.layout = layout
        self.register_buffer("stand_ins", stand_ins, persistent=False)
        self.response = assembly.bind_response(self, robust, learn_warp, stated, pass_fail).to(
            train_X
        )
        for name, values in (("_censored", sides), ("out_of_bounds", read != train_Y)):
            by_row = values.mT if self.num_outputs > 1 else values.squeeze(-1)
            self.register_buffer(name, by_row, persistent=False)
        self.coupling = assembly.bind_coupling(kernel, layout, train_X)
        self.fitter = fitter or (
            Sampler() if isinstance(kernel, LatentKernel) else MultiStart(num_starts=4)
        )
        self.chains = ChainRecord()
        self.register_buffer("stays_exact", train_X.new_zeros((), dtype=torch.bool))
        self.adapt()

    def _layout(
        self,
        X: Tensor,
        cat_dims: Sequence[int],
        num_levels: Mapping[int, int] | None,
        batch_shape: torch.Size,
    ) -> Layout:
        levels = validation.count_levels(X, cat_dims, num_levels, None)
        return Layout(X.shape[-1], levels, batch_shape=batch_shape)

    def _kernel(self, given: Kernel | None) -> Kernel:
        return LatentKernel() if given is None else given

    def transform_inputs(self, X: Tensor, input_transform: Module | None = None) -> Tensor:
        """As `SingleTaskGP`'s, after filling in the inputs that a row's source lacks."""
        if getattr(self, "stand_ins", None) is not None:  # BoTorch's constructor calls this too
            X = lacking.filled(X, self.stand_ins, self.layout)
        return super().transform_inputs(X, input_transform)

    @property
    def ensemble(self) -> Ensemble:
        parts = (self.mean_module, self.covar_module, self.likelihood, self.response, self.coupling)
        return Ensemble(*parts)

    @property
    def discounted(self) -> Tensor:
        """The training rows that the fit discounted as outliers, as a mask of `train_targets`."""
        (X,) = get_train_inputs(self, transformed=False)
        return self.response.is_outlier(X, self.train_targets)

    @property
    def censored(self) -> Tensor:
        """The argument `censored`, in the shape of `train_targets`. Later rows have zeros."""
        y = self.train_targets
        later = y.shape[-1] - self._censored.shape[-1]
        return pad(self._censored, (0, later)).expand_as(y)

    @property
    def sides(self) -> Tensor:
        """Like `censored`, but results at a limit and verdicts have their side too."""
        return limits.sides_of(self)

    def find_limits(self) -> None:
        """Take any results that pile up at one end for a limit."""
        if self.response.learn_limits:
            self.response.set_piles(limits.find_piles(self))

    @property
    def is_approximate(self) -> bool:
        """Whether the table is so big that predictions come from the approximate solver."""
        return is_big(self.train_inputs[0]) and not self.stays_exact

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # First, since BoTorch takes a state's dtype and device from its first entry.
        self.chains.write(destination, prefix, self.train_targets)
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_state(self, state_dict, prefix)
        self.chains = ChainRecord.take(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def adapt(self) -> None:
        """Take the modules' centres and scales from the training data. Each fit starts here."""
        self.train()
        self.stays_exact.zero_()
        drop_old_modules(self)
        X = self.transform_inputs(self.train_inputs[0])
        y = self.train_targets
        if y.shape[:-1] != self.layout.batch_shape:
            raise ValueError(
                "A batch of fantasy models can't be fitted: build a model on its data."
            )
        y = self.sides if self.response.pass_fail else self.response.read(X, y).values.squeeze(-2)
        y = y.masked_fill(self.discounted, torch.nan)
        for part in self.ensemble.parts():
            part.adapt(X, y)
        if isinstance(self.likelihood, SourceLikelihood) and self.likelihood.fixed is not None:
            self.likelihood.fix(assembly.variance_unit(self, X))

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Called by `fit_gpytorch_mll`, which passes on `fitter`, `seed` and `start` if given."""
        fit_model(mll, **kwargs)
        return mll

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior, with the samples folded into one Gaussian process."""
        if self.training:
            x = self.transform_inputs(x)
        means = self.ensemble.mean(x)
        covariance = self.covar_module(x)
        mean = means.mean(-2)
        if self.coupling is not None:
            loadings = self.coupling(x)
            covariance = to_linear_operator(
                covariance.to_dense() * (loadings @ loadings.mT).mean(-3)
            )
        if means.shape[-2] > 1:
            deviation = (means - mean.unsqueeze(-2)).mT / means.shape[-2] ** 0.5
            covariance = covariance.evaluate_kernel() + RootLinearOperator(deviation)
        return MultivariateNormal(mean, covariance)

    @property
    def mixture(self) -> Mixture:
        """The cached predictor, on the transformed scales."""
        if self.training:
            self.eval()
        if self.prediction_strategy is None:
            with torch.no_grad():
                X = self.train_inputs[0]
                y = self.train_targets
                self.prediction_strategy = Mixture(
                    self.ensemble, X, y, self.discounted, self.sides, self.is_approximate
                )
        return self.prediction_strategy

    def __call__(self, X: Tensor, **kwargs: Any) -> MultivariateNormal:
        if self.training or prior_mode.on():
            # GPyTorch compares X with the training inputs, and NaN never equals itself.
            with no_gpytorch_debug if self.layout.calibration_priors else nullcontext():
                return super().__call__(X, **kwargs)
        X = X.unsqueeze(-1) if X.ndim == 1 else X
        validation.check_inputs("X", X, self.layout)
        return self.mixture(X)

    def _apply(self, fn: Any) -> Self:  # type: ignore[override]
        before = self.train_targets.device
        super()._apply(fn)
        if self.train_targets.device != before:
            self.prediction_strategy = None
        return self

    def noise_parts(self, X: Tensor) -> Noise:
        """The noise variance of a new observation at each transformed row, `... x q`."""
        ensemble = self.mixture.ensemble
        table = None
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            table = by_source(self.ensemble, self.train_inputs[0], self.discounted).detach()
        return expected_noise(ensemble, X, table)

    def noise_at(self, X: Tensor) -> Tensor:
        """The sum of `noise_parts`."""
        return torch.add(*self.noise_parts(X))

    def _noise_by_output(self, X: Tensor) -> Tensor:
        """`noise_at` for untransformed `... x q x d` inputs, as `... x q x m`."""
        if self.training:
            self.eval()
        rows = self.transform_inputs(X)
        noise = self.noise_at(rows.unsqueeze(-3) if self.num_outputs > 1 else rows)
        return noise.mT if self.num_outputs > 1 else noise.unsqueeze(-1)

    def observation_variance(self, X: Tensor) -> Tensor:
        """The noise variance at each row, `... x q x m`, in the user's units.

        Args:
            X: `... x q x d` inputs.

        Example:
            >>> noise_std = model.observation_variance(test_X).sqrt()
        """
        if self.response.is_warped or self.response.pass_fail:
            rows = X.movedim(-2, 0).unsqueeze(-2)
            noisy, exact = (self.posterior(rows, observation_noise=flag) for flag in (True, False))
            return (noisy.variance - exact.variance).squeeze(-2).movedim(0, -2).clamp_min(0)
        noise = self._noise_by_output(X)
        transform = getattr(self, "outcome_transform", None)
        if transform is None:
            return noise
        level = torch.zeros_like(noise)
        if not transform._is_linear:  # the noise then depends on the size of the response
            level = transform(self.posterior(X).mean, X=X)[0]
        return transform.untransform(level, noise, X=X)[1]

    @torch.no_grad()
    def source_correlations(self, X: Tensor) -> Tensor:
        """How the results of each row's source, or fidelity, correlate with the target's values.

        The result is `draws x batch x n x m`, and is 1 for the target. Each is the correlation of
        two functions that are drawn from the posterior, with the source's noise. It is taken over
        the bounds of a campaign's search, or else over the designs in the training data.

        Args:
            X: `n x d` inputs. Only their source and fidelity are read.

        Example:
            >>> model.source_correlations(test_X).mean(0)
        """
        return trust.source_correlations(self, X)

    @property
    def _supports_cache_root(self) -> bool:
        # BoTorch's shortcut would sample a Gaussian beside the baseline's warped samples.
        return self.response.is_gaussian

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """As `SingleTaskGP`'s. Its quantiles and samples follow any warp and limits."""
        if self.response.is_gaussian:
            return super().posterior(X, output_indices, observation_noise, posterior_transform)
        gaussian: Any = super().posterior(X, output_indices, observation_noise)
        rows = self.transform_inputs(X)
        several = self.num_outputs > 1
        rows = rows.unsqueeze(-3) if several else rows
        link = limits.link_at(self, rows, Line.of(self), noisy=observation_noise is not False)
        link = link.map(lambda part: part.mT if several else part.unsqueeze(-1))
        if output_indices is not None:
            link = link.map(lambda part: part[..., output_indices])
        posterior = WarpedPosterior(gaussian, link)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _apply_noise(
        self, X: Tensor, mvn: MultivariateNormal, observation_noise: bool | Tensor = False
    ) -> MultivariateNormal:
        warp = self.response.warp_at(X) if self.response.is_warped else None
        if observation_noise is False and warp is None:
            return mvn
        noise = self.noise_parts(X)
        if isinstance(observation_noise, Tensor):
            given = observation_noise.mT if self.num_outputs > 1 else observation_noise.squeeze(-1)
            return noise._replace(given=given).added_to(mvn, warp, learnt=False, given=True)
        return noise.added_to(mvn, warp, learnt=observation_noise, given=observation_noise)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        if observation_noise is None and isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            observation_noise = self._noise_by_output(X)
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, shares: bool = False
    ) -> Self:
        """A fantasy that `shares` this model's modules is quick to make, but only to be read."""
        validation.check_inputs("X", inputs, self.layout)
        validation.check_finite("Y", targets.unsqueeze(-1))
        mixture = self.mixture
        observed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        expected = self.noise_at(inputs)
        stated = noise
        given = expected if noise is None else noise.where(~noise.isnan(), expected)
        # The copy shares what it is about to replace, since that may carry gradients.
        shared = [mixture, self.train_inputs, self.train_targets, self.likelihood]
        shared += [self._original_train_inputs]
        fantasy = alias_of(self) if shares else copy_of(self, shared)
        fantasy.train_targets = append_rows(self.train_targets, targets, -1)
        X = append_rows(self.train_inputs[0], inputs, -2)
        fantasy.train_inputs = (X.expand(*fantasy.train_targets.shape, -1),)
        if observed:
            with assembly.exact_noise:
                noise = (given if noise is None else noise).expand(targets.shape[-given.ndim :])
                fantasy.likelihood = self.likelihood.get_fantasy_likelihood(noise=noise)
        elif not shares:
            fantasy.likelihood = copy_of(self.likelihood)
        if self.response.is_warped:
            warp = self.response.warp_at(inputs)
            given = self.noise_parts(inputs).of_results(targets, warp, stated)
        if self.response.is_limited or self.response.pass_fail:
            targets, given = limits.as_gaussian(self, inputs, targets, given)
        elif self.response.is_warped:
            targets = warp(targets)
        inputs = inputs.expand(*torch.broadcast_shapes(inputs.shape[:-1], given.shape), -1)
        fantasy.prediction_strategy = mixture.conditioned(inputs, targets, given)
        return fantasy
