"""What `fit_gpytorch_mll` does with one of this package's models."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.fit import _fit_fallback
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.fit.initialize import forget, initialize_response
from botorch_gpplus.fit.optimize import MultiStart
from botorch_gpplus.fit.sampler import Sampler
from botorch_gpplus.limits import check_size
from botorch_gpplus.outcomes.outliers import OutlierWarning

Fitter = Sampler | MultiStart


def fit_model(
    mll: MarginalLogLikelihood,
    fitter: Fitter | None = None,
    seed: int | None = None,
    max_attempts: int = 3,
    warn_of_outliers: bool = True,
    **stock_options: Any,
) -> Tensor | None:
    """Fit `mll.model`; return the draws of its calibration parameters if they were sampled.

    Without `seed`, the fit takes one number from torch's global generator.
    """
    rows = mll.model.train_targets.shape[-1]
    given = {name: value for name, value in stock_options.items() if value}
    chosen = mll.model.fitter if fitter is None else fitter
    if not isinstance(chosen, Fitter):
        raise TypeError(f"fitter must be a Sampler, MultiStart or Continuation, got {chosen!r}.")
    scipy_options = given.get("optimizer_kwargs", {}).get("options", {})
    if list(scipy_options) == ["maxiter"] and len(given["optimizer_kwargs"]) == 1:
        chosen = replace(chosen, max_iterations=given.pop("optimizer_kwargs")["options"]["maxiter"])
    if given or type(mll) is not ExactMarginalLogLikelihood:
        if fitter is not None or seed is not None:
            raise ValueError(f"fitter and seed don't combine with {list(given) or type(mll)}.")
        check_size("train_X", "rows to solve exactly", rows)
        warnings.warn(
            f"{list(given) or type(mll).__name__} needs BoTorch's own routine, which finds one "
            "optimum instead of running the model's fitter.",
            OptimizationWarning,
            stacklevel=4,
        )
        forget(mll.model)
        _fit_fallback(mll, max_attempts=max_attempts, **given)
        return None
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    before = mll.model.discounted
    generator = torch.Generator().manual_seed(seed)
    for attempts_left in reversed(range(max(1, max_attempts))):
        try:
            with progress.shown(rows):
                if not isinstance(chosen, Sampler):
                    initialize_response(mll.model, generator)
                draws = chosen(mll.model, generator)
            break
        except ModelFittingError:
            if not attempts_left:
                raise
    mll.eval()
    new = mll.model.discounted & ~before
    found = new.reshape(-1, new.shape[-1]).any(0).nonzero().flatten().tolist()
    if found and warn_of_outliers:
        warnings.warn(OutlierWarning.about(found, "train_Y"), stacklevel=4)
    return draws
