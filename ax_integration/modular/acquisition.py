"""Ax's wrapper of an acquisition function, made to work beside tracking metrics."""

from typing import Any

from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.acquisition import AcquisitionFunction

from ax_integration import hooks


class SubsetAcquisition(Acquisition):
    """Leaves tracking metrics out of the data that an acquisition function is built from.

    Ax takes them out of the model, but not out of the training data. BoTorch then can't find the
    best value so far, which `LogExpectedImprovement` and its like need.

    Example:
        >>> options = {"botorch_acqf_class": LogExpectedImprovement}
        >>> options["acquisition_class"] = SubsetAcquisition
        >>> GeneratorSpec(Generators.BOTORCH_MODULAR, options)
    """

    def _construct_botorch_acquisition(self, *args: Any, **kwargs: Any) -> AcquisitionFunction:
        whole, kept = self.surrogate, self._subset_idcs
        if kept is not None and len(kept) < len(whole.outcomes):
            self.surrogate = hooks.with_outcomes(whole, [whole.outcomes[i] for i in kept.tolist()])
        try:
            return super()._construct_botorch_acquisition(*args, **kwargs)
        finally:
            self.surrogate = whole
