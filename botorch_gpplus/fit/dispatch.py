"""What `fit_gpytorch_mll` does with one of this package's models."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.fit import _fit_fallback
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from botorch_gpplus import progress
from botorch_gpplus.fit.initialize import forget, initialize_response
from botorch_gpplus.fit.optimize import MultiStart
from botorch_gpplus.fit.record import ChainRecord, Fit
from botorch_gpplus.fit.sampler import Sampler
from botorch_gpplus.limits import check_size
from botorch_gpplus.modules.copying import copy_of
from botorch_gpplus.outcomes.outliers import OutlierWarning

Fitter = Sampler | MultiStart


def fit(
    model: Any,
    fitter: Fitter,
    generator: torch.Generator,
    start: Fit | None = None,
    max_attempts: int = 3,
) -> Fit:
    """Fit a model's parts to its rows. The model itself does not change.

    Args:
        model: A `LatentVariableGP`.
        fitter: Samples or optimises the hyperparameters.
        generator: The source of all random numbers.
        start: The fit to carry on from, which must suit the model. The model's own if None.
        max_attempts: How often to try, while no start has a density.
    """
    data = [model.train_inputs, model.train_targets, model._original_train_inputs]
    working = copy_of(model, [*data, model.prediction_strategy])
    if start is not None:
        working.train().load_state_dict(start.state_dict())
    working.adapt()
    with progress.shown(f"Fitting {working.train_targets.shape[-1]:,} rows"):
        for _ in range(max_attempts - 1):
            with suppress(ModelFittingError):
                return _run(fitter, working, generator)
        return _run(fitter, working, generator)


def _run(fitter: Fitter, working: Any, generator: torch.Generator) -> Fit:
    if isinstance(fitter, Sampler):
        return fitter(working, generator)
    initialize_response(working, generator)
    fitter(working, generator)
    return replace(Fit.of(working), chains=ChainRecord())


def fit_model(
    mll: MarginalLogLikelihood,
    fitter: Fitter | None = None,
    seed: int | None = None,
    start: Fit | None = None,
    max_attempts: int = 3,
    warn_of_outliers: bool = True,
    **stock_options: Any,
) -> None:
    """Fit `mll.model`, from `start` if that suits it, and otherwise from its own state.

    Without `seed`, the fit takes one number from torch's global generator.
    """
    model: Any = mll.model
    given = {name: value for name, value in stock_options.items() if value}
    chosen = model.fitter if fitter is None else fitter
    if not isinstance(chosen, Fitter):
        raise TypeError(f"fitter must be a Sampler, MultiStart or Continuation, got {chosen!r}.")
    scipy_options = given.get("optimizer_kwargs", {}).get("options", {})
    if list(scipy_options) == ["maxiter"] and len(given["optimizer_kwargs"]) == 1:
        chosen = replace(chosen, max_iterations=given.pop("optimizer_kwargs")["options"]["maxiter"])
    if given or type(mll) is not ExactMarginalLogLikelihood:
        if any(option is not None for option in (fitter, seed, start)):
            others = list(given) or type(mll)
            raise ValueError(f"fitter and seed don't combine with {others}, and nor does start.")
        if model.response.pass_fail or model.censored.any():
            raise ValueError(
                f"{list(given) or type(mll).__name__} needs BoTorch's own routine, which can't fit "
                "censored results or verdicts."
            )
        check_size("train_X", "rows to solve exactly", model.train_targets.shape[-1])
        warnings.warn(
            f"{list(given) or type(mll).__name__} needs BoTorch's own routine, which finds one "
            "optimum instead of running the model's fitter.",
            OptimizationWarning,
            stacklevel=4,
        )
        forget(model)
        model.chains = ChainRecord()
        _fit_fallback(mll, max_attempts=max_attempts, **given)
        return
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    if start is not None and not start.suits(model):
        start = None
    result = fit(model, chosen, torch.Generator().manual_seed(seed), start, max_attempts)
    if start is not None:
        model.train().load_state_dict(start.state_dict())  # the results take on its units
    before = model.discounted
    model.adapt()
    model.load_state_dict(result.state_dict(), keep_transforms=False)
    mll.eval()
    new = model.discounted & ~before
    found = new.reshape(-1, new.shape[-1]).any(0).nonzero().flatten().tolist()
    if found and warn_of_outliers:
        warnings.warn(OutlierWarning.about(found, "train_Y"), stacklevel=4)
