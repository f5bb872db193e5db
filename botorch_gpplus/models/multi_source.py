"""The model for several sources of the same response."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_gpplus.models import validation
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.modules.layout import Layout


class MultiSourceGP(LatentVariableGP):
    """A `LatentVariableGP` that fuses any number of unordered, biased sources.

    Each source has a learnt scale, offset and noise, and a discrepancy whose share says how far the
    source can be trusted.

    Example:
        >>> model = MultiSourceGP(train_X, train_Y, source_dim=-1, cat_dims=[0])
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(model.at_source(test_X)).mean
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        source_dim: int | None = None,
        data_fidelities: Sequence[int] | None = None,
        target_source: int = 0,
        cat_dims: Sequence[int] = (),
        num_levels: Mapping[int, int] | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            source_dim: The column of source codes. `num_levels` may declare sources without data.
            data_fidelities: The column of a continuous fidelity, in a list, as for
                `SingleTaskMultiFidelityGP`. It is another way to give `fidelity_dim`.
            target_source: The code of the source that counts as the truth.
            kwargs: These, and the other arguments, are `LatentVariableGP`'s.
        """
        if data_fidelities is not None:
            if len(data_fidelities) != 1 or kwargs.get("fidelity_dim") is not None:
                raise validation.BadInputError(
                    "A model has one continuous fidelity: give one column in data_fidelities, "
                    f"and no fidelity_dim. Got {list(data_fidelities)}."
                )
            (kwargs["fidelity_dim"],) = data_fidelities
        if source_dim is None and kwargs.get("fidelity_dim") is None:
            raise validation.BadInputError("MultiSourceGP needs source_dim or data_fidelities.")
        if source_dim is None and target_source != 0:
            raise validation.BadInputError("target_source needs source_dim. See target_fidelity.")
        self.source_dim = source_dim
        self.target_source = validation.integer("target_source", target_source)
        super().__init__(
            train_X, train_Y, train_Yvar, cat_dims=cat_dims, num_levels=num_levels, **kwargs
        )

    def _layout(
        self,
        X: Tensor,
        cat_dims: Sequence[int],
        num_levels: Mapping[int, int] | None,
        batch_shape: torch.Size,
    ) -> Layout:
        if self.source_dim is None:
            return super()._layout(X, cat_dims, num_levels, batch_shape)
        self.source_dim = validation.column_index("source_dim", self.source_dim, X.shape[-1])
        levels = validation.count_levels(X, cat_dims, num_levels, self.source_dim)
        if not 0 <= self.target_source < levels[self.source_dim]:
            raise validation.BadInputError(
                f"target_source is {self.target_source}, but the sources are 0 to "
                f"{levels[self.source_dim] - 1}. Declare a source without data in num_levels."
            )
        return Layout(X.shape[-1], levels, self.source_dim, self.target_source, batch_shape)

    def at_source(self, X: Tensor, source: int | None = None) -> Tensor:
        """A copy of X with the source column set to `source`, or to the target if None.

        Args:
            X: `... x d` inputs.
            source: A source's code.

        Example:
            >>> model.posterior(model.at_source(test_X, 1))
        """
        return self.layout.at_source(X, source)

    def source_bias(self, X: Tensor, source: int) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of `source` minus the target at the rows of X.

        Both are `... x n x m`, in the user's units. X's own source column is not read.

        Args:
            X: `... x n x d` inputs.
            source: A source's code.

        Example:
            >>> bias, std = model.source_bias(test_X, source=1)
        """
        if self.source_dim is None:
            raise ValueError("source_bias needs a model with a source_dim.")
        pairs = torch.stack([self.at_source(X, source), self.at_source(X)], -2).movedim(-3, 0)
        mean, variance, covariance = pair_moments(self, pairs)
        spread = (variance.sum(-2) - 2 * covariance).clamp_min(0).sqrt()
        return (mean[..., 0, :] - mean[..., 1, :]).movedim(0, -2), spread.movedim(0, -2)


def pair_moments(model: Model, pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Map `... x 2 x d` to means and variances, `... x 2 x m`, and covariances, `... x m`."""
    posterior = model.posterior(pairs)
    if not isinstance(posterior, GPyTorchPosterior):
        raise ValueError("This needs a Gaussian posterior, so a linear outcome transform.")
    joint = posterior.distribution.covariance_matrix
    outputs = model.num_outputs
    if getattr(posterior.distribution, "_interleaved", True):
        covariance = joint.diagonal(outputs, dim1=-2, dim2=-1)
    else:
        covariance = joint.diagonal(1, dim1=-2, dim2=-1)[..., ::2]
    return posterior.mean, posterior.variance, covariance
