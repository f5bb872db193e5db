"""Divides the input space into cells that each hold a bounded number of training rows."""

import torch
from torch import Tensor

# A cut leaves at least this share of the rows on either side, at the widest gap that does.
MIN_SHARE = 0.35
POWER_STEPS = 4
# Later gaps count this much more, so that rounding does not choose among the equal ones of a grid.
TILT = 0.01


class Cells:
    """A tree of hyperplanes, each across the direction in which its rows spread most.

    Args:
        features: `n x f`, in which distance means dissimilarity.
        size: The most rows in a cell.

    Attributes:
        rows: The row numbers in each cell.

    Example:
        >>> cells = Cells(features, 200)
        >>> neighbours = cells.rows[cells.find(new_features)[0]]
    """

    def __init__(self, features: Tensor, size: int) -> None:
        self.size = size
        self.rows: list[Tensor] = []
        nodes = [(torch.arange(len(features), device=features.device), 0)]
        normals = []
        offsets = []
        children = []
        cells = []
        for node, (rows, self.depth) in enumerate(nodes):  # it grows as it is walked
            cells.append(len(self.rows))
            if len(rows) <= size:
                self.rows.append(rows)
                normal = features[0] * 0
                offset = features.new_zeros(())
                below = [node, node]
            else:
                normal, offset, sides = _cut(features[rows])
                below = [len(nodes), len(nodes) + 1]
                nodes += [(rows[side], self.depth + 1) for side in sides]
            normals.append(normal)
            offsets.append(offset)
            children.append(below)
        self.normals = torch.stack(normals)
        self.offsets = torch.stack(offsets)
        self.children, self.cell_of_node = map(self.rows[0].new_tensor, (children, cells))

    def find(self, features: Tensor) -> Tensor:
        """The cell of each row of `n x f`."""
        node = torch.zeros_like(features[:, 0], dtype=torch.long)
        for _ in range(self.depth):
            above = (features * self.normals[node]).sum(-1) > self.offsets[node]
            node = self.children[node, above.long()]
        return self.cell_of_node[node]


def _cut(features: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """A hyperplane's normal and offset, and the rows on its two sides."""
    centred = features - features.mean(0)
    # Grids have exact ties. An irregular start and tilt break them, so that rounding does not.
    normal = (
        torch.arange(1, features.shape[-1] + 1, device=features.device).to(features).square().sin()
    )
    for _ in range(POWER_STEPS):
        normal = centred.T @ (centred @ normal)
        normal = normal / normal.norm().clamp_min(1e-300)
    heights, order = (features * normal).sum(-1).sort(stable=True)
    first = max(1, int(MIN_SHARE * len(order)))
    gaps = heights[first - 1 : len(order) - first + 1].diff()
    tilt = torch.linspace(1, 1 + TILT, len(gaps), dtype=gaps.dtype, device=gaps.device)
    cut = first + int((gaps * tilt).argmax())
    return normal, heights[cut - 1 : cut + 1].mean(), order.tensor_split([cut])
