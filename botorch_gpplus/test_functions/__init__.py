"""Test problems that BoTorch lacks."""

from botorch_gpplus.test_functions.synthetic import (
    Beam,
    Borehole,
    BoreholeMixed,
    MixedHartmannMultiSource,
    Sinusoidal,
)

__all__ = ["Beam", "Borehole", "BoreholeMixed", "MixedHartmannMultiSource", "Sinusoidal"]
