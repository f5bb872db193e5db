"""GP+ for BoTorch: latent-variable, multi-source and calibration Gaussian processes."""

from botorch_gpplus.emulator import Emulator
from botorch_gpplus.models import (
    CalibrationGP,
    JointCalibrationGP,
    LatentVariableGP,
    MultiSourceGP,
    paper_defaults,
)
from botorch_gpplus.policy.acquisition_functions import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LearningAcquisition,
)
from botorch_gpplus.policy.optimize import optimize_acqf_multi_source
from botorch_gpplus.space.forbidden import Forbidden

__all__ = [
    "CalibrationGP",
    "CompositeAcquisition",
    "CostAwareExpectedImprovement",
    "Emulator",
    "Forbidden",
    "JointCalibrationGP",
    "LatentVariableGP",
    "LearningAcquisition",
    "MultiSourceGP",
    "optimize_acqf_multi_source",
    "paper_defaults",
]
