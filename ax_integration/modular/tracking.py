"""Lets stock acquisition functions find the best value so far beside a tracking metric."""

import sys
from typing import Any

from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.storage.json_store.encoders import surrogate_to_dict
from botorch.utils.datasets import SupervisedDataset

from ax_integration import hooks


class TrackingAwareSurrogate(Surrogate):
    """Shows an `Acquisition` the data of only those outcomes that it has kept in its model.

    Ax takes tracking metrics out of the model, but not out of the data. `LogExpectedImprovement`
    and its like read the best value so far from the data, and then fail. A model is never handed
    the `Acquisition`, so only the caller tells which outcomes are in use.
    """

    @property
    def training_data(self) -> list[SupervisedDataset]:
        datasets = super().training_data
        caller = sys._getframe(1).f_locals.get("self")
        if not isinstance(caller, Acquisition) or len(datasets) != len(self.outcomes):
            return datasets
        kept = hooks.outcomes_in_use(caller)
        return datasets if kept is None else [datasets[i] for i in kept]


def make_tracking_aware(surrogate: Surrogate) -> None:
    """For a surrogate that builds one of our models. A user's own subclass stays as it is."""
    if type(surrogate) is Surrogate:
        hooks.set_class(surrogate, TrackingAwareSurrogate)


def stored_as_plain(surrogate: TrackingAwareSurrogate) -> dict[str, Any]:
    return surrogate_to_dict(surrogate) | {"__type": Surrogate.__name__}
