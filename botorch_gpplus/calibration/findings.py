"""What a calibration found out about itself, kept with the model's state."""

import torch
from botorch.exceptions import OptimizationWarning
from torch import Tensor

# Of the fitted parameters, before any widening.
LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
# Above this R̂ the draws are not a posterior.
MAX_DISAGREEMENT = 1.1


class CalibrationWarning(OptimizationWarning):
    """The draws of the calibration parameters can't be trusted."""


class Findings(torch.nn.Module):
    """The checks of the last fit. All are NaN if it made none, as when it only optimised.

    Attributes:
        quantiles: Of the unconstrained parameters before widening, `LEVELS x k`.
        best: Their values where the bare simulator fits best, `k`.
        disagreement: R̂, `k`.
        effective_draws: The effective sample size, `k`.
        chance: The posterior probability of a misfit, for each output.
        ratio: The best fit's miss over what noise and emulation explain, for each output.
    """

    quantiles: Tensor
    best: Tensor
    disagreement: Tensor
    effective_draws: Tensor
    chance: Tensor
    ratio: Tensor

    def __init__(self, parameters: int, outputs: int) -> None:
        super().__init__()
        shapes = {
            "quantiles": (len(LEVELS), parameters),
            "best": (parameters,),
            "disagreement": (parameters,),
            "effective_draws": (parameters,),
            "chance": (outputs,),
            "ratio": (outputs,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.full(shape, torch.nan, dtype=torch.double))

    @property
    def exist(self) -> bool:
        return not self.best.isnan().any()

    def clear(self) -> None:
        for buffer in self.buffers():
            buffer.fill_(torch.nan)

    def record(self, **values: Tensor) -> None:
        for name, value in values.items():
            self.get_buffer(name).copy_(value)
