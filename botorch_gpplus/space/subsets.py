"""Rules that allow only some columns to be on at once, such as at most three of ten ingredients.

The allowed designs then lie on faces of the box. They have no volume, so random points miss them
and no gradient leads from one to another. Points are put on a face by switching columns off.
"""

import torch
from torch import Tensor

from botorch_gpplus.space.forbidden import Forbidden


class Subsets:
    """The columns that the rules switch, within `bounds`.

    Attributes:
        columns: The `k` of them.
        off: Their `k` coordinates while they are off.
    """

    def __init__(self, forbidden: Forbidden, bounds: Tensor, off: dict[int, float]) -> None:
        self.forbidden = forbidden
        self.columns = list(off)
        self.off = bounds.new_tensor(list(off.values()))
        self.width = bounds.diff(dim=0)[0, self.columns]
        own = [{switch.column for switch in clause.switches} for clause in forbidden.clauses]
        self.in_clause = bounds.new_tensor([[i in columns for i in off] for columns in own]).bool()

    @classmethod
    def of(cls, forbidden: Forbidden, bounds: Tensor) -> "Subsets | None":
        """None without switches. Outside a count, `a > 0` is one, but `heat > 35` is an edge."""
        switches = [switch for clause in forbidden.clauses for switch in clause.switches]
        lower, upper = bounds.tolist() if switches else ([], [])
        off = {
            column: min(max(coordinate, lower[column]), upper[column])
            for column, coordinate, counted in switches
            if lower[column] < upper[column] and (counted or coordinate == lower[column])
        }
        return cls(forbidden, bounds, off) if off else None

    def amounts(self, X: Tensor) -> Tensor:
        """Map `n x d` to `n x k`: how far each column is from off, as a share of its range."""
        return ((X[:, self.columns] - self.off) / self.width).abs()

    def is_off(self, X: Tensor) -> Tensor:
        """`n x d`. It is False in the columns that are no switches."""
        mask = torch.zeros_like(X, dtype=torch.bool)
        mask[:, self.columns] = X[:, self.columns] == self.off
        return mask

    def switched_off(self, X: Tensor, priority: Tensor) -> Tensor:
        """Switch off the columns of each broken rule, by rising `priority`, `n x k`."""
        X = X.clone()
        for _ in self.columns:
            broken = self.forbidden.margins(X) > 0
            values = X[:, self.columns]
            helps = (broken.unsqueeze(-1) & self.in_clause).any(-2) & (values != self.off)
            if not helps.any():
                break
            first = priority.masked_fill(~helps, torch.inf).argmin(-1, keepdim=True)
            is_first = first == torch.arange(len(self.columns), device=X.device)
            X[:, self.columns] = torch.where(helps & is_first, self.off, values)
        return X

    def exchanges(self, row: Tensor) -> Tensor:
        """Each way to hand the amount of a column that is on to one that is off, `m x d`."""
        amounts = self.amounts(row[None])[0]
        columns = row.new_tensor(self.columns).long()
        giver, taker = ((amounts > 0).unsqueeze(-1) & (amounts == 0)).nonzero().T
        X = row.repeat(len(giver), 1)
        rows = torch.arange(len(giver), device=row.device)
        X[rows, columns[giver]] = self.off[giver]
        X[rows, columns[taker]] = self.off[taker] + amounts[giver] * self.width[taker]
        return X
