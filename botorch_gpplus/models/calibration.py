"""The model that learns simulators' unknown parameters from measured rows."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models import ModelListGP
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood, SumMarginalLogLikelihood
from torch import Tensor
from torch.distributions import Distribution

from botorch_gpplus.calibration.findings import Findings
from botorch_gpplus.calibration.posterior import draw_parameters
from botorch_gpplus.fit import MultiStart, Sampler
from botorch_gpplus.fit.dispatch import fit_model
from botorch_gpplus.limits import check_size
from botorch_gpplus.models.assembly import variance_unit
from botorch_gpplus.models.multi_source import MultiSourceGP
from botorch_gpplus.models.validation import BadInputError, column_index
from botorch_gpplus.modules import LatentKernel, ProbabilisticCalibration
from botorch_gpplus.modules.calibration import CalibrationParameters, with_tensors
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.modules.noise_draws import NoiseDraws

# The share of a sample's deviation that is fresh noise rather than one of the chains' draws.
# Beyond a few hundred draws it falls, so as not to blur separate modes.
SMOOTHING = 0.3
FEW_DRAWS = 300
NEEDS_SAMPLING = "needs a Sampler as the fitter, unbatched data and no probabilistic modules."


class CalibrationGP(MultiSourceGP):
    """A `MultiSourceGP` whose simulators have inputs that measurements don't: parameters ζ.

    Calibration columns hold the values that a simulator ran with, and NaN on measured rows. At
    prediction too, NaN stands for the learnt ζ, and a number for that value. The columns of
    `train_Y` share one ζ; if they have different rows, use `JointCalibrationGP`.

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
        bias: float | Sequence[float | None] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            train_X: `batch x n x d` inputs, with NaN in the calibration columns of measured rows.
            train_Y: `batch x n x m` responses.
            train_Yvar: `batch x n x m` known noise variances. Noise is learnt if None.
            source_dim: The column of source codes.
            calibration_priors: A scalar torch distribution for each calibration column, in the
                user's units. Results keep the order of this mapping.
            calibration: The paper's probabilistic form. By default ζ is sampled with the other
                hyperparameters, and with `fitter=MultiStart()` it is a point estimate.
            target_source: The first measured source if None.
            bias: How far the simulator may be off even at the true ζ: a root mean square in the
                response's units, or one for each response. It sets the bias's size. If
                None, it is taken to be a few times any misfit that shows.
            kwargs: `MultiSourceGP`'s other arguments.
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
        self.findings = Findings(len(calibration_priors), self.num_outputs).to(train_X)
        self.bias = _checked_bias(bias, self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Make room for as many draws as were saved."""
        if (saved := state_dict.get(f"{prefix}calibration_draws")) is not None:
            self.calibration_draws = self.calibration_draws.new_zeros(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)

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
        """Called by `fit_gpytorch_mll`, which passes on `fitter` and `seed` if given."""
        if self.fit_hyperparameters(mll, **kwargs):
            _draw_together([self], **kwargs)
        elif any(value is not None for value in self.bias):
            raise BadInputError(f"bias {NEEDS_SAMPLING}")
        return mll

    def fit_hyperparameters(self, mll: MarginalLogLikelihood, **kwargs: Any) -> bool:
        """The first stage of a fit. Returns whether the second can follow, and draw ζ afresh."""
        fit_model(mll, **kwargs)
        self.findings.clear()
        was_sampled = self.chains.rows > 0
        if not was_sampled:
            self.calibration_draws = self.calibration.raw().detach()[..., -1:, :]
        probabilistic = any(isinstance(part, NoiseDraws) for part in self.modules())
        return was_sampled and not probabilistic and not self.batch_shape

    def stated_bias(self) -> Tensor:
        """`bias` on the model's scale, for each of the `m` responses. NaN where none is stated."""
        stated = [math.nan if value is None else value for value in self.bias]
        unit = variance_unit(self, self.train_inputs[0]).double().flatten()
        return unit.new_tensor(stated) * unit.sqrt()

    @torch.no_grad()
    def calibration_samples(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `batch x n x k` values of ζ, in the user's units. A point estimate repeats.

        Args:
            n: The number of samples.
            seed: Makes them repeat. If None, they come from torch's global generator.

        Example:
            >>> model.calibration_samples(1000, seed=0).quantile(0.975, dim=-2)
        """
        draws = self.calibration_draws
        if not isinstance(n, int) or n < 1:
            raise ValueError(f"n must be a positive integer, got {n!r}.")
        check_size("n", "samples", n)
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
        share = SMOOTHING * min(1, FEW_DRAWS / draws.shape[-2])
        deviation = (1 - share**2) ** 0.5 * (picked - centre) + share * noise
        return self.calibration.natural(centre + deviation)


class JointCalibrationGP(ModelListGP):
    """A `ModelListGP` of `CalibrationGP`s, one for each response, that share one ζ.

    Each has its own rows, units, noise and bias. Fitted together, they pin down what none can
    alone, and afterwards each holds the same draws of ζ.

    Args:
        models: With the same `calibration_priors`, in the same order.

    Example:
        >>> model = JointCalibrationGP(frequency_model, sag_model)
        >>> fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        >>> model.calibration_samples(1000).mean(0)
    """

    def __init__(self, *models: CalibrationGP) -> None:
        if not models or not all(isinstance(model, CalibrationGP) for model in models):
            kinds = [type(model).__name__ for model in models]
            raise TypeError(f"JointCalibrationGP takes one or more CalibrationGPs, got {kinds}.")
        priors = [repr(list(model.layout.calibration_priors.values())) for model in models]
        if len(set(priors)) > 1:
            raise BadInputError(
                f"The models need the same calibration_priors, in the same order, got {priors}."
            )
        super().__init__(*models)

    def custom_fit(self, mll: SumMarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Called by `fit_gpytorch_mll`, which passes on `fitter` and `seed` if given."""
        models: list[Any] = list(self.models)
        for model, own in zip(models, mll.mlls, strict=True):
            if not model.fit_hyperparameters(own, **kwargs):
                raise BadInputError(f"Sharing ζ between models {NEEDS_SAMPLING}")
        _draw_together(models, **kwargs)
        return mll.eval()

    def calibration_samples(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x k` values of ζ, in the user's units.

        Args:
            n: The number of samples.
            seed: Makes them repeat. If None, they come from torch's global generator.

        Example:
            >>> model.calibration_samples(1000, seed=0).T.corrcoef()
        """
        first: Any = self.models[0]
        return shared_samples(first, n, seed)


def shared_samples(model: CalibrationGP, n: int, seed: int | None) -> Tensor:
    """`n x k` samples from an unbatched model, whose responses all have the same."""
    samples = model.calibration_samples(n, seed)
    return samples[0] if model.num_outputs > 1 else samples


def _draw_together(
    models: list[CalibrationGP], fitter: Any = None, seed: int | None = None, **_: Any
) -> None:
    fitter = fitter or models[0].fitter
    assert isinstance(fitter, Sampler)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    draw_parameters(models, torch.Generator().manual_seed(seed), fitter.num_transitions or 0)


def _checked_bias(given: Any, model: CalibrationGP) -> list[float | None]:
    count = model.num_outputs
    values = given.tolist() if hasattr(given, "tolist") else given
    values = list(values) if isinstance(values, list | tuple) else [values] * count
    stated = [value for value in values if value is not None]
    if len(values) != count or not all(
        isinstance(value, int | float) and 0 <= value < math.inf for value in stated
    ):
        raise BadInputError(
            f"bias must be zero or a positive number, or {count} of them, got {given!r}."
        )
    transform = getattr(model, "outcome_transform", None)
    if stated and transform is not None and not transform._is_linear:
        raise BadInputError("bias is in the response's units, so needs a linear outcome_transform.")
    return values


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
        priors[column] = with_tensors(prior, Tensor.cpu)  # as summaries and saved files read it
    return priors
