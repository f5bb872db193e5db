"""The model that learns simulators' unknown parameters from measured rows."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor
from torch.distributions import Distribution

from botorch_gpplus.fit import MultiStart
from botorch_gpplus.fit.dispatch import fit_model
from botorch_gpplus.models.multi_source import MultiSourceGP
from botorch_gpplus.models.validation import BadInputError, column_index
from botorch_gpplus.modules import LatentKernel, ProbabilisticCalibration
from botorch_gpplus.modules.calibration import CalibrationParameters
from botorch_gpplus.modules.layout import Layout

# The share of a sample's deviation that is fresh noise rather than one of the chains' draws.
SMOOTHING = 0.3


class CalibrationGP(MultiSourceGP):
    """A `MultiSourceGP` whose simulators have inputs that measurements don't: parameters ζ.

    Calibration columns hold the values that a simulator ran with, and NaN on measured rows. At
    prediction too, NaN stands for the learnt ζ, and a number for that value.

    Example:
        >>> model = CalibrationGP(X, Y, source_dim=2, calibration_priors={1: Normal(30.0, 5.0)})
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.calibration_samples(1000).mean(0)
    """

    calibration_draws: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        source_dim: int,
        calibration_priors: Mapping[int, Distribution],
        calibration: ProbabilisticCalibration | None = None,
        target_source: int | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            calibration_priors: A scalar torch distribution for each calibration column, in the
                user's units. Results keep the order of this mapping.
            calibration: The paper's probabilistic form. By default ζ is sampled with the other
                hyperparameters, and with `fitter=MultiStart()` it is a point estimate.
            target_source: The first measured source if None.

        The other arguments are `MultiSourceGP`'s.
        """
        self._arguments = (calibration_priors, (calibration,), target_source is None)
        if calibration is not None and kwargs.get("fitter") is None:
            kwargs["fitter"] = MultiStart(num_starts=4)
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            source_dim=source_dim,
            target_source=target_source or 0,
            **kwargs,
        )
        self.register_buffer("calibration_draws", self.calibration.raw().detach()[..., :0, :])
        self.register_load_state_dict_pre_hook(_resize_draws)

    def _layout(
        self,
        X: Tensor,
        cat_dims: Sequence[int],
        num_levels: Mapping[int, int] | None,
        batch_shape: torch.Size,
    ) -> Layout:
        layout = super()._layout(X, cat_dims, num_levels, batch_shape)
        given, _, find_target = self._arguments
        priors = _checked_priors(given, layout)
        unknown = X[..., list(priors)].isnan().flatten(0, -2)
        sources = X[..., self.source_dim].flatten()
        measured = sorted({int(code) for code in sources[unknown.any(-1)].nan_to_num().tolist()})
        if not measured or unknown.all():
            raise BadInputError(
                f"train_X needs measured rows, with NaN in calibration columns {list(priors)}, "
                "and simulator rows, with values there."
            )
        for code in measured:
            if not unknown[sources == code].all():
                raise BadInputError(
                    f"train_X mixes NaN and values in calibration columns {list(priors)} for "
                    f"source {code}. A measured source has only NaN there, a simulator has none."
                )
        if find_target:
            self.target_source = measured[0]
        self.measured_sources = measured
        return replace(layout, target_source=self.target_source, calibration_priors=priors)

    def _kernel(self, given: Kernel | None) -> Kernel:
        kernel = copy.deepcopy(super()._kernel(given))
        if not isinstance(kernel, LatentKernel):
            raise BadInputError("CalibrationGP needs a LatentKernel as its covar_module.")
        if kernel.numeric.calibration is None:
            (form,) = self._arguments[1]
            kernel.numeric.calibration = CalibrationParameters() if form is None else form
        return kernel

    @property
    def calibration(self) -> CalibrationParameters:
        return self.covar_module.numeric.calibration

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        self.adapt()
        draws = fit_model(mll, **kwargs)
        draws = self.calibration.raw().detach()[..., -1:, :] if draws is None else draws
        self.calibration_draws = draws.to(self.train_targets)
        return mll

    @torch.no_grad()
    def calibration_samples(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `batch x n x k` values of ζ, in the user's units. A point estimate repeats."""
        draws = self.calibration_draws
        if not isinstance(n, int) or n < 1:
            raise ValueError(f"n must be a positive integer, got {n!r}.")
        if not draws.shape[-2]:
            raise RuntimeError("Fit the model with fit_gpytorch_mll before calibration_samples.")
        generator = None if seed is None else torch.Generator(draws.device).manual_seed(seed)
        options: dict[str, Any] = {"generator": generator, "device": draws.device}
        picked = draws[..., torch.randint(draws.shape[-2], (n,), **options), :]
        epsilon = torch.randn(n, draws.shape[-1], dtype=draws.dtype, **options)
        if isinstance(self.calibration, ProbabilisticCalibration):
            return self.calibration.around(picked, epsilon)
        # Smooth the finite set of draws, keeping its mean and covariance.
        centre = draws.mean(-2, keepdim=True)
        _, singular, axes = torch.linalg.svd(draws - centre, full_matrices=False)
        root = singular.unsqueeze(-1) * axes / draws.shape[-2] ** 0.5
        noise = epsilon[:, : root.shape[-2]] @ root
        deviation = (1 - SMOOTHING**2) ** 0.5 * (picked - centre) + SMOOTHING * noise
        return self.calibration.natural(centre + deviation)


def _checked_priors(given: Mapping[int, Distribution], layout: Layout) -> dict[int, Distribution]:
    if not isinstance(given, Mapping) or not given:
        raise BadInputError("calibration_priors must map at least one column to its prior.")
    priors = {}
    for key, prior in given.items():
        column = column_index("calibration_priors", key, layout.num_dims)
        if column in layout.levels or column in priors:
            raise BadInputError(f"calibration_priors column {key} is categorical or named twice.")
        if (
            not isinstance(prior, Distribution)
            or (prior.batch_shape + prior.event_shape).numel() != 1
            or getattr(prior.support, "is_discrete", True)
        ):
            raise BadInputError(
                f"calibration_priors[{key}] must be a continuous, scalar torch distribution, "
                f"got {prior!r}."
            )
        priors[column] = prior
    return priors


def _resize_draws(model: CalibrationGP, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (saved := state.get(f"{prefix}calibration_draws")) is not None:
        model.calibration_draws = model.calibration_draws.new_zeros(saved.shape)
