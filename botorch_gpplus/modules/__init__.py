"""The parts of a model. Pass them as `covar_module`, `mean_module` and `likelihood`."""

from botorch_gpplus.modules.calibration import ProbabilisticCalibration
from botorch_gpplus.modules.correlations import Gaussian, Matern, PowerExponential
from botorch_gpplus.modules.dependents import Dependents
from botorch_gpplus.modules.embeddings import (
    LevelEmbedding,
    MappedEmbedding,
    ProbabilisticEmbedding,
)
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.likelihoods import SourceLikelihood
from botorch_gpplus.modules.means import BasisMean, NetworkMean, Polynomial, SourceMean
from botorch_gpplus.modules.numeric import ScaledFeatures

__all__ = [
    "BasisMean",
    "Dependents",
    "Gaussian",
    "LatentKernel",
    "LevelEmbedding",
    "MappedEmbedding",
    "Matern",
    "NetworkMean",
    "Polynomial",
    "PowerExponential",
    "ProbabilisticCalibration",
    "ProbabilisticEmbedding",
    "ScaledFeatures",
    "SourceLikelihood",
    "SourceMean",
]
