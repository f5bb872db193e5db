"""Cost-aware acquisition functions, and their optimisation over inputs and source."""

from botorch_gpplus.acquisition.composite import CompositeAcquisition
from botorch_gpplus.acquisition.forbidden import Forbidden
from botorch_gpplus.acquisition.learning import LearningAcquisition
from botorch_gpplus.acquisition.optimize import optimize_acqf_multi_source
from botorch_gpplus.acquisition.safe import SafeAcquisition

__all__ = [
    "CompositeAcquisition",
    "Forbidden",
    "LearningAcquisition",
    "SafeAcquisition",
    "optimize_acqf_multi_source",
]
