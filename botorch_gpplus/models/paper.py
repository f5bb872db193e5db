"""The published model, whatever this package's own defaults are."""

from typing import Any

from gpytorch.priors import HorseshoePrior, LogNormalPrior

from botorch_gpplus.fit import MultiStart
from botorch_gpplus.modules import (
    BasisMean,
    Gaussian,
    LatentKernel,
    MappedEmbedding,
    Polynomial,
    ScaledFeatures,
    SourceLikelihood,
)


def paper_defaults(*, learn_noise: bool = True, **kernel_options: Any) -> dict[str, Any]:
    """Model keywords that give the GP+ paper's model with the paper's defaults.

    Args:
        learn_noise: False leaves out the likelihood, for use with `train_Yvar`.
        kernel_options: `LatentKernel` arguments to change, such as `correlation`.

    Example:
        >>> MultiSourceGP(train_X, train_Y, source_dim=-1, **paper_defaults())
    """
    options: dict[str, Any] = {
        "correlation": Gaussian(),
        "numeric": ScaledFeatures(),
        "embedding": MappedEmbedding(),
        "source_embedding": MappedEmbedding(),
        "level_effects": False,
        "discrepancy": False,
        "variance_prior": LogNormalPrior(0.0, 1.0),
    }
    return {
        "covar_module": LatentKernel(**options | kernel_options),
        "mean_module": BasisMean([Polynomial(0)]),
        "likelihood": SourceLikelihood(shared=True, floor=1e-8, prior=HorseshoePrior(0.01))
        if learn_noise
        else None,
        "robust": False,
        "learn_warp": False,
        "fitter": MultiStart(num_starts=32),
    }
