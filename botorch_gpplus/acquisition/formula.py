"""What a search needs to know of the value that it maximises."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.linalg.recordable import may_record

# How many of the best designs so far the search looks around.
NUM_PROMISING = 5


class Formula(ABC):
    """A value for each row of a design and its source.

    Attributes:
        is_log: Whether that value is a logarithm.
    """

    is_log = True

    def __init__(self, belief: Belief, cost: Cost) -> None:
        self.belief = belief
        self.cost = cost
        self.layout = belief.layout

    @property
    def is_recordable(self) -> bool:
        """Whether `value` runs only our own tensor operations, so that a tape may replay it."""
        return self.cost.is_recordable and may_record(*self.belief.fitted)

    @abstractmethod
    def value(self, X: Tensor) -> Tensor:
        """Map rows, `n x d`, to `n` values."""

    def merit(self, mean: Tensor) -> Tensor:
        """Map the target's means, `n x m`, to `n` scores of how good each design is."""
        return mean[:, 0]

    @torch.no_grad()
    def promising(self, X: Tensor) -> Tensor:
        """The few rows of X where the target is expected to be best, to search around."""
        mean, _ = self.belief.marginals(self.layout.at_source(X))
        return X[self.merit(mean).topk(min(NUM_PROMISING, len(X))).indices]
