"""Lets stock acquisition functions find the best value so far beside a tracking metric."""

import copy
from typing import Any

from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.acquisition import AcquisitionFunction


class TrackingAwareAcquisition(Acquisition):
    """Ax's `Acquisition`, which also leaves tracking metrics out of the training data.

    Ax takes them out of the model only. `LogExpectedImprovement` and its like read the best value
    so far from the data, and then fail. This class overrides a private method, as Ax has no hook.

    Example:
        >>> options = {"acquisition_class": TrackingAwareAcquisition}
        >>> GeneratorSpec(Generators.BOTORCH_MODULAR, options)
    """

    def _construct_botorch_acquisition(self, *args: Any, **kwargs: Any) -> AcquisitionFunction:
        datasets = self.surrogate.training_data
        outcomes = self.surrogate.outcomes
        if self._subset_idcs is None or len(datasets) != len(outcomes):
            return super()._construct_botorch_acquisition(*args, **kwargs)
        used = self._subset_idcs.tolist()
        narrowed = copy.copy(self)
        narrowed.surrogate = copy.copy(self.surrogate)
        narrowed.surrogate._training_data = [datasets[i] for i in used]
        narrowed.surrogate._outcomes = [outcomes[i] for i in used]
        return Acquisition._construct_botorch_acquisition(narrowed, *args, **kwargs)
