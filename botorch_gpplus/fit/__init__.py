"""Ways to fit a model. Pass one as `fitter` to the model or to `fit_gpytorch_mll`."""

from botorch_gpplus.fit.optimize import Continuation, MultiStart
from botorch_gpplus.fit.sampler import Sampler
from botorch_gpplus.outcomes.outliers import OutlierWarning

__all__ = ["Continuation", "MultiStart", "OutlierWarning", "Sampler"]
