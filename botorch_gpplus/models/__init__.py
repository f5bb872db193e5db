"""The three `SingleTaskGP` subclasses."""

from botorch_gpplus.models import paths  # noqa: F401  (registers with BoTorch)
from botorch_gpplus.models.calibration import CalibrationGP, JointCalibrationGP
from botorch_gpplus.models.latent_variable import LatentVariableGP
from botorch_gpplus.models.multi_source import MultiSourceGP
from botorch_gpplus.models.paper import paper_defaults

__all__ = [
    "CalibrationGP",
    "JointCalibrationGP",
    "LatentVariableGP",
    "MultiSourceGP",
    "paper_defaults",
]
