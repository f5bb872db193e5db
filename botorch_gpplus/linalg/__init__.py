"""The samples of an ensemble, conditioned on the training rows: exactly, or in linear time."""

from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.linalg.blocks import BlockSolver
from botorch_gpplus.linalg.exact import ExactSolver
from botorch_gpplus.linalg.solver import Solver

__all__ = ["BlockSolver", "ExactSolver", "Solver", "fits_in_groups", "is_big"]

# A table of more rows is approximated.
EXACT_ROWS = 2000
# Above this many rows, the groups give more draws than the whole likelihood does, in less time.
EXACT_FIT_ROWS = 1500
# A calibration's gradients are dearer, and its second stage conditions exactly on the runs anyway.
EXACT_CALIBRATION_ROWS = 600


def is_big(X: Tensor, limit: int | None = None) -> bool:
    """Whether `batch x n x d` inputs are approximated. A batch must share its rows for that."""
    if X.shape[-2] <= (limit or EXACT_ROWS):
        return False
    tables = X.flatten(0, -3).nan_to_num() if X.ndim > 2 else X[:0]
    return all(torch.equal(table, tables[0]) for table in tables[1:])


def fits_in_groups(model: Any) -> bool:
    """Whether a model's hyperparameters are fitted on groups of its rows."""
    if model.layout.calibration_priors:
        return is_big(model.train_inputs[0], EXACT_CALIBRATION_ROWS)
    return is_big(model.train_inputs[0], min(EXACT_ROWS, EXACT_FIT_ROWS))
