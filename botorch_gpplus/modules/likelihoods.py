"""Observation noise that is learnt for each source, fixed, or partly observed."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, _GaussianLikelihoodBase
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.distributions import ExpTransform

from botorch_gpplus.modules.base import EnsembleModule, ParameterSpec
from botorch_gpplus.modules.shortfall import Shortfall

NOISE_FLOOR = 1e-9


class SourceLikelihood(EnsembleModule, _GaussianLikelihoodBase):
    """Gaussian noise with a variance for each source, which may change with a continuous fidelity.

    Args:
        shared: Learn one variance for all sources.
        fixed: Fix the variance, in squared units of the response: one value, or one per source.
        floor: The least learnt variance, relative to the variance of the source's responses.
        prior: The prior of the variance above the floor, on the same relative scale.
        partly_observed: Take known variances from `train_Yvar`, and learn those that are NaN.

    Example:
        >>> MultiSourceGP(X, Y, source_dim=-1, likelihood=SourceLikelihood(fixed=[0.01, 0]))
    """

    log_noise: Tensor
    unit: Tensor
    floor: Tensor
    known: Tensor
    log_growth: Tensor

    def __init__(
        self,
        *,
        shared: bool = False,
        fixed: float | Sequence[float] | None = None,
        floor: float = NOISE_FLOOR,
        prior: Prior | None = None,
        partly_observed: bool = False,
    ) -> None:
        _GaussianLikelihoodBase.__init__(self, noise_covar=None)
        if not 0 < floor < math.inf:
            raise ValueError(f"floor must be positive, got {floor}.")
        if fixed is not None and (prior is not None or partly_observed):
            raise ValueError("fixed noise can't also have a prior or be partly_observed.")
        self.shared = shared
        self.fixed = fixed
        self.partly_observed = partly_observed
        self.options = (prior, floor)
        self.train_inputs: Tensor | None = None

    def build(self) -> None:
        prior, floor = self.options
        num_sources = self.layout.num_sources
        self.add_statistic("floor", (1, 1))
        self.floor.fill_(floor)
        shape = (1 if self.shared else num_sources, 1)
        self.add_statistic("unit", (num_sources, 1))
        if self.fixed is not None:
            fixed = torch.as_tensor(self.fixed, dtype=torch.double).reshape(-1, 1)
            if len(fixed) not in (1, num_sources) or not (fixed.isfinite() & (fixed >= 0)).all():
                raise ValueError(f"fixed must be 1 or {num_sources} variances, got {self.fixed}.")
            self.add_statistic("known", (num_sources, 1))
        elif prior is None:
            # From an exact simulator to nothing but noise, and 3% of the spread as a rule. A fit
            # starts from 8%, as with less noise it more often ends in a poor local optimum.
            self.add_normal("log_noise", shape, -7.0, 3.5, start=2.0)
        else:
            spec = ParameterSpec(-6.0, 2.0, (-30, 5), ExpTransform())
            self.add_parameter("log_noise", shape, prior, spec)
        self.shortfall: Shortfall | None = None
        if self.layout.fidelity_dim is not None and self.fixed is None and not self.shared:
            self.shortfall = Shortfall().bind(self.layout)
            self.add_normal("log_growth", (1, 1), 0.5, 2.0)

    def adapt(self, X: Tensor, y: Tensor) -> None:
        unit = self.layout.source_moments(X, y)[1].square()
        self.unit = unit.amin(-2, keepdim=True).expand_as(unit).clone() if self.shared else unit
        self.train_inputs = X

    def widen(self, factor: Tensor) -> None:
        self.unit = self.unit * factor.square()

    def fix(self, unit: Tensor) -> None:
        """Set the fixed variances, given one squared unit of the response on the model's scale."""
        fixed = torch.as_tensor(self.fixed, dtype=unit.dtype, device=unit.device).reshape(-1, 1)
        self.known = (unit[..., None, None, None] * fixed).expand_as(self.unit).clone()

    def variances(self) -> Tensor:
        """Each sample's variance for each source, `batch x samples x sources x 1`."""
        if self.fixed is not None:
            return torch.maximum(self.known, self.floor * self.unit)
        return (self.log_noise.exp() + self.floor) * self.unit

    @property
    def noise(self) -> Tensor:
        """The variance for each source on the model's scale, `batch x sources`."""
        return self.variances().mean(-3).squeeze(-1)

    def per_sample(self, X: Tensor) -> Tensor:
        noise = self.layout.sources(X) @ self.variances()
        if self.shortfall is not None:
            growth = (self.log_growth * self.shortfall(X)[1].clamp_max(1)).exp()
            least = self.layout.sources(X) @ (self.floor * self.unit)
            noise = least + (noise - least) * growth
        return noise.squeeze(-1)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if kwargs.get("noise") is not None:
            return DiagLinearOperator(kwargs["noise"])
        X = params[0] if params else self.train_inputs
        X = X[0] if isinstance(X, list | tuple) else X
        if X is not None and X.shape[-2] == base_shape[-1]:
            # With no inputs given, this serves `mll(model(X), y)` and `efficient_loo_cv`.
            noise = self.per_sample(X.to(self.unit)).mean(-2)
        elif not self.layout.has_cheap_rows:
            noise = self.noise
        else:
            raise ValueError("The noise depends on the source: call likelihood(distribution, X).")
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))


class PartlyObservedLikelihood(FixedNoiseGaussianLikelihood):
    """Observed variances for the training rows, with `learnt` in place of each NaN."""

    def __init__(self, noise: Tensor, learnt: SourceLikelihood) -> None:
        super().__init__(noise=noise)
        self.learnt = learnt

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        learnt = self.learnt._shaped_noise_covar(base_shape, *params).diagonal(dim1=-2, dim2=-1)
        observed = kwargs.get("noise")
        observed = self.noise if observed is None else observed
        if observed.shape[-1] != learnt.shape[-1]:
            return DiagLinearOperator(learnt)
        return DiagLinearOperator(torch.where(observed.isnan(), learnt, observed))
