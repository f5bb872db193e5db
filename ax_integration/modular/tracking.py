"""Lets stock acquisition functions find the best value of our models beside a tracking metric.

Ax takes tracking metrics out of the model, but not out of the training data that BoTorch's input
constructors read that value from. Neither has a hook between the two, so those are wrapped.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.sampling.pathwise.utils import get_train_targets
from botorch.utils.datasets import SupervisedDataset

from botorch_gpplus import LatentVariableGP

# What standardising the results and undoing it may cost, in single precision.
ROUNDING = 1e-5


def _is_fitted_to(model: LatentVariableGP, data: SupervisedDataset) -> bool:
    own = get_train_targets(model, transformed=False).flatten()
    given = data.Y.flatten()
    return len(own) == len(given) and bool((own - given).norm() <= ROUNDING * given.norm())


def _on_modelled_outcomes(constructor: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(constructor)
    def construct(*args: Any, **inputs: Any) -> Any:
        model = inputs.get("model")
        given = inputs.get("training_data")
        parts = getattr(model, "models", [model])
        are_ours = all(isinstance(part, LatentVariableGP) for part in parts)
        if are_ours and isinstance(given, dict) and len(given) > len(parts):
            own = [[data for data in given.values() if _is_fitted_to(p, data)] for p in parts]
            if all(own):
                inputs["training_data"] = {i: found[0] for i, found in enumerate(own)}
        return constructor(*args, **inputs)

    return construct


def leave_out_tracking_metrics() -> None:
    """Any other model's inputs pass through unchanged."""
    for kind, constructor in ACQF_INPUT_CONSTRUCTOR_REGISTRY.items():
        ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind] = _on_modelled_outcomes(constructor)
