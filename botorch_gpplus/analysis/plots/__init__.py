"""Plotly figures. Those of a model take a bare one or an `Emulator`, with a panel per response."""

from botorch_gpplus.analysis.plots.advice import forecast, tolerance_study
from botorch_gpplus.analysis.plots.campaign import cost_curve, source_history
from botorch_gpplus.analysis.plots.model import (
    latent_map,
    predicted_against_observed,
    sensitivity,
    source_slices,
)
from botorch_gpplus.analysis.plots.parameters import calibrated_fit, calibration, calibration_pairs

__all__ = [
    "calibrated_fit",
    "calibration",
    "calibration_pairs",
    "cost_curve",
    "forecast",
    "latent_map",
    "predicted_against_observed",
    "sensitivity",
    "source_history",
    "source_slices",
    "tolerance_study",
]
