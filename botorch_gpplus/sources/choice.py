"""The one place that asks which kinds of source a model has."""

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.sources.fidelity import FidelityBias
from botorch_gpplus.sources.simulator import SimulatorBias
from botorch_gpplus.sources.unordered import SourceRelation


def source_models(layout: Layout, discrepancy: bool) -> dict[str, EnsembleModule]:
    """The bound `SourceModel`s for these columns, by their names in the kernel.

    Args:
        layout: The model's columns. A table of history is one more code in the source's.
        discrepancy: Whether a source may differ by more than its position in an embedding.
    """
    models: dict[str, EnsembleModule] = {}
    if layout.source_dim is not None and discrepancy:
        models["discrepancy"] = SimulatorBias() if layout.calibration_priors else SourceRelation()
    if layout.fidelity_dim is not None:
        models["fidelity"] = FidelityBias()
    return {name: model.bind(layout) for name, model in models.items()}
