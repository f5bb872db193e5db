"""Simple shapes over a search's whole box, which a handful of rows can already reveal."""

import math

from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.terms import Term


class Trends(EnsembleModule):
    """A bowl that the sources share, and a slope in each one's discrepancy.

    The bowl is c (3 mean(u²) − 1), at inputs u in [−1, 1]. Once a few corners have proved poor it
    marks down the others, which a stationary kernel would have a search visit one by one. The slope
    lets a source that is merely tilted be corrected from a few target rows. Their coefficients are
    Gaussian, and are integrated out.
    """

    log_bowl_variance: Tensor
    log_slope_variance: Tensor

    def build(self) -> None:
        # As a rule the bowl has 0.6 of the spread of its process with two inputs, and less with
        # more, since few of many may matter. The slopes have 0.4 of the spread of theirs.
        inputs = len(self.layout.numeric_dims)
        self.add_normal("log_bowl_variance", (1, 1), -1.0 - math.log(inputs / 2), 2.0)
        if self.layout.num_sources > 1:
            self.add_normal("log_slope_variance", (1, 1), -2.0, 2.0)

    def bowl(self, unit: Tensor) -> Tensor:
        """Map `... x 1 x n x d` inputs to the bowl's loadings, `... x samples x n x 1`."""
        return (3 * unit.square().mean(-1, keepdim=True) - 1) * (0.5 * self.log_bowl_variance).exp()

    def slopes(self, unit: Tensor, discrepancy: Term) -> list[Term]:
        """An independent slope for each source and input, in proportion to its `discrepancy`."""
        if self.layout.num_sources == 1:
            return []
        spread = math.sqrt(3 / unit.shape[-1]) * (0.5 * self.log_slope_variance).exp()
        by_source = (discrepancy.loadings * spread).unsqueeze(-1)
        return [Term((by_source * unit.unsqueeze(-2)).flatten(-2), None)]
