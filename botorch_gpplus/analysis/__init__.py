"""Understanding a fitted model or `Emulator`. Figures are in `botorch_gpplus.analysis.plots`."""

from botorch_gpplus.analysis.anomalies import outlying_levels
from botorch_gpplus.analysis.calibration import calibration_summary
from botorch_gpplus.analysis.held_out import leave_one_out
from botorch_gpplus.analysis.latent import latent_positions
from botorch_gpplus.analysis.metrics import prediction_scores
from botorch_gpplus.analysis.outliers import suspect_rows
from botorch_gpplus.analysis.sensitivity import relevance, sobol
from botorch_gpplus.analysis.sources import source_table

__all__ = [
    "calibration_summary",
    "latent_positions",
    "leave_one_out",
    "outlying_levels",
    "prediction_scores",
    "relevance",
    "sobol",
    "source_table",
    "suspect_rows",
]
