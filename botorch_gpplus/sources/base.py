"""What the kernel needs from a kind of source."""

from typing import Protocol

from torch import Tensor

from botorch_gpplus.modules.terms import Design, Term


class SourceModel(Protocol):
    """Writes each row's result as gain · f + its source's own terms, where all rows share f."""

    def terms(self, design: Design, gain: Tensor) -> tuple[Tensor, list[Term]]:
        """Each row's gain on f, and the terms of what is its source's own.

        Args:
            design: The rows.
            gain: What it would be without this model, `... x samples x n x 1`.
        """


def heavy_tailed_gain(raw: Tensor) -> Tensor:
    """Map a standard normal to a change of gain, which is small as a rule but may flip the sign."""
    return 0.4 * (1.2 * raw).sinh()
