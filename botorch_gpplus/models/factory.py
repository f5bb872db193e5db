"""The model that suits a table: the one choice that `Emulator` and the Ax strategy share."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from botorch_gpplus.models.calibration import CalibrationGP
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.models.multi_source import MultiSourceGP
from botorch_gpplus.modules import SourceLikelihood


def model_for(
    X: Tensor,
    y: Tensor,
    variance: Tensor | None,
    levels: Mapping[int, int],
    source_dim: int | None,
    target_source: int | None,
    **options: Any,
) -> LatentVariableGP:
    """An unfitted model of one response, or of a batch of them.

    Args:
        X: `n x d` inputs.
        y: `n` results, or `n x m`.
        variance: Their noise variances, with NaN for those that are to be learnt.
        levels: The number of codes in each categorical column, the source's included.
        source_dim: The source's column, if there is one.
        target_source: The code of the source that counts as the truth.
        options: The model's other arguments. With `calibration_priors` it is a `CalibrationGP`.
            `censored` has the shape of y.
    """
    Y = y.unsqueeze(-1) if y.ndim == 1 else y
    calibrates = "calibration_priors" in options
    if options.get("censored") is not None:
        options["censored"] = options["censored"].reshape_as(Y)
    if options.get("pass_fail"):
        variance = None
    options |= {"cat_dims": [i for i in levels if i != source_dim], "num_levels": levels}
    if variance is not None and not variance.isnan().all():
        options["train_Yvar"] = variance.reshape_as(Y)
        if variance.isnan().any():
            options["likelihood"] = SourceLikelihood(partly_observed=True)
    if source_dim is None:
        return LatentVariableGP(X, Y, **options)
    options |= {"source_dim": source_dim, "target_source": target_source}
    return (CalibrationGP if calibrates else MultiSourceGP)(X, Y, **options)
