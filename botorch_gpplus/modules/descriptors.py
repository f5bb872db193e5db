"""Places levels by their known properties, before any of them has been tried."""

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule, join

# Descriptors that correlate as much as this are one descriptor.
COLLINEAR = 0.98
# The prior spread of the log weights of a column with many descriptors: a few of them matter.
UNEVENNESS = 1.3
# More distinct descriptors than the first are replaced by as many principal components as the
# second. A table of results can't weigh more, and what is dropped counts as the levels' own.
MAX_DESCRIPTORS = 24
MAX_COMPONENTS = 12
# In standard deviations. Beyond it a descriptor counts for less, so no trend runs away.
REACH = 2.0


class LevelDescriptors(EnsembleModule):
    """Learns how much each descriptor matters, and how far the levels depart from them all.

    Descriptors enter the kernel twice: as coordinates, and as a linear trend. What sets a level
    apart without them (its embedding, and its own effect) is scaled by its column's `departure`.
    """

    values: Tensor
    doubt: Tensor
    variable: Tensor
    log_weight: Tensor
    log_slope: Tensor
    relevance: Tensor
    unevenness: Tensor
    raw_departure: Tensor

    def build(self) -> None:
        self.columns = sorted(self.layout.descriptors)
        tables = [condense(self.layout.descriptors[i]) for i in self.columns]
        values, doubts = zip(*tables, strict=True)
        variable = torch.block_diag(*(torch.ones_like(table[:1]) for table in values))
        self.register_buffer("values", torch.block_diag(*values), persistent=False)
        self.register_buffer("doubt", torch.block_diag(*doubts), persistent=False)
        self.register_buffer("variable", variable, persistent=False)
        # How far the log weights of a column's descriptors may differ. A lone one has no rivals.
        unevenness = UNEVENNESS * (1 - 1 / variable.sum(-1)).sqrt() @ variable
        self.register_buffer("unevenness", unevenness, persistent=False)
        self.has_gaps = bool(self.doubt.any())
        # All of a column's descriptors together set its levels a third of a length scale apart.
        self.add_normal("log_weight", (1, len(values)), -1.2, 1.0)
        # Their trend is about a sixth of the response's spread, within a factor of seven.
        self.add_normal("log_slope", (1, len(values)), -1.8, 1.0)
        self.add_normal("relevance", (1, variable.shape[-1]), 0.0, 1.0)
        # Wide, as descriptors tend to say either little or nearly everything.
        self.add_normal("raw_departure", (1, len(values)), 1.0, 3.0)

    def departure(self, column: int) -> Tensor:
        """Between 0 and 1, `... x samples x 1 x 1`. It is 1 for a column without descriptors."""
        if column not in self.columns:
            return torch.ones_like(self.raw_departure[..., :1])
        return self.raw_departure[..., self.columns.index(column), None].sigmoid()

    def terms(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's coordinates, and its loadings on the trend, both `... x samples x n x f`."""
        one_hot = join([self.layout.one_hot(X, column) for column in self.columns])
        known = one_hot @ self.values
        parts = []
        log_relevance = self.unevenness * (self.relevance - self.unevenness / 2)
        for log_size in (self.log_weight, self.log_slope):
            weights = (log_size @ self.variable + log_relevance).exp()
            blocks = [known * weights]
            if self.has_gaps:  # a guessed entry moves its level in a direction of its own
                blocks.append(one_hot * (weights.square() @ self.doubt.T + 1e-30).sqrt())
            parts.append(join(blocks))
        return parts[0], parts[1]


def condense(values: Tensor) -> tuple[Tensor, Tensor]:
    """Map `L x p` raw descriptors to `L x k` distinct ones whose variances add up to one.

    Also returns the `L x k` variances of the entries that had to be guessed.
    """
    unit = REACH * (_merged(_standardised(values.double().cpu())) / REACH).tanh()
    missing = unit.isnan().double()
    if unit.shape[-1] <= MAX_DESCRIPTORS:
        unit = unit.nan_to_num(0)
        doubt = missing
    else:
        # Each pair of levels is compared on the descriptors that both have.
        present = 1 - missing
        filled = unit.nan_to_num(0)
        sizes, axes = torch.linalg.eigh(filled @ filled.T / (present @ present.T).clamp_min(1))
        sizes = sizes[-MAX_COMPONENTS:].clamp_min(0)
        axes = axes[:, -MAX_COMPONENTS:]
        unit = axes * sizes.sqrt()
        doubt = missing.mean(-1, True) / (1 + present.sum(-1, True)) * sizes / len(unit)
    total = (unit.square() + doubt).mean(0).sum().clamp_min(1e-30)
    return unit / total.sqrt(), doubt / total


def _standardised(values: Tensor) -> Tensor:
    """Without the columns that are constant or empty."""
    centre = values.nanmean(0)
    scale = (values - centre).square().nanmean(0).sqrt()
    return ((values - centre) / scale)[:, scale > 1e-12 * centre.abs()]


def _merged(unit: Tensor) -> Tensor:
    """The mean of each group of collinear columns, so that repeats gain no weight and fill gaps."""
    present = (~unit.isnan()).double()
    filled = unit.nan_to_num(0)
    free = torch.ones_like(unit[0], dtype=torch.bool)
    groups = []
    for leader in present.sum(0).argsort(descending=True, stable=True).tolist():
        if free[leader]:
            both = present * present[:, leader, None]
            count = both.sum(0).clamp_min(1)
            x = filled * both
            y = filled[:, leader, None] * both
            x_mean = x.sum(0) / count
            y_mean = y.sum(0) / count
            x = (x - x_mean) * both
            y = (y - y_mean) * both
            product = (x * y).sum(0)
            alike = product.abs() > COLLINEAR * x.norm(dim=0) * y.norm(dim=0)
            # Any two points lie on a line, so a column with gaps needs more of them.
            alike &= free & (count >= min(4, len(unit)))
            alike[leader] = True
            on_leader = y_mean + (unit - x_mean) * product / x.square().sum(0)
            groups.append(on_leader[:, alike].nanmean(-1))
            free &= ~alike
    return torch.stack(groups, -1) if groups else unit
