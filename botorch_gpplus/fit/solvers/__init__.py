"""The members of an ensemble, conditioned on the training rows: exactly, or in linear time."""

import torch
from torch import Tensor

from botorch_gpplus.fit.solvers.base import Solver
from botorch_gpplus.fit.solvers.blocks import BlockSolver
from botorch_gpplus.fit.solvers.exact import ExactSolver

__all__ = ["BlockSolver", "ExactSolver", "Solver", "is_big"]

# A table of more rows is approximated.
EXACT_ROWS = 2000


def is_big(X: Tensor) -> bool:
    """Whether `batch x n x d` inputs are approximated. A batch must share its rows for that."""
    if X.shape[-2] <= EXACT_ROWS:
        return False
    tables = X.flatten(0, -3).nan_to_num() if X.ndim > 2 else X[:0]
    return all(torch.equal(table, tables[0]) for table in tables[1:])
