"""What one request may be answered with."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from botorch_gpplus.acquisition.tolerances import Tolerances
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.space.search_space import Space


@dataclass(frozen=True, eq=False)
class Allowed:
    """Today's search space, and how a request narrows it.

    Attributes:
        space: All that may be suggested today.
        fixed: The columns that this request holds at a value.
        candidates: The only rows that may be suggested, each once, if they are listed.
        rungs: A few values of a fidelity, which stand for all where the designs are a finite set.
        tolerances: How the inputs scatter when a design is made. It is then judged as made.
        is_sample: Whether the candidates only stand for a continuous space, as in a forecast.
    """

    space: Space
    fixed: Mapping[int, float] = field(default_factory=dict)
    candidates: Tensor | None = None
    rungs: Tensor | None = None
    tolerances: Tolerances | None = None
    is_sample: bool = False

    def target_rows(self, layout: Layout) -> Tensor | None:
        """Every row of the target, whatever is held fixed, if they are listed or few."""
        if self.candidates is None:
            return self.space.fixed(layout.target).enumerated()
        return self.candidates[layout.on_target(self.candidates)]

    def target_sample(self, layout: Layout, count: int) -> Tensor:
        """Up to `count` rows that stand for all of the target's. Each call gives the same."""
        X = self.target_rows(layout)
        if X is None:
            X = self.space.fixed(layout.target).sample(count, seed=0)
        return shuffled(X, seed=0)[:count]


def shuffled(X: Tensor, seed: int) -> Tensor:
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed), device="cpu")
    return X[order.to(X.device)]
