"""How sources relate to the target.

Each kind of source is a `SourceModel`, which adds its terms to the kernel. `correlation.py` reads
from the fitted model how far a source of any kind can be trusted.
"""

from botorch_gpplus.sources.base import SourceModel
from botorch_gpplus.sources.choice import source_models

__all__ = ["SourceModel", "source_models"]
