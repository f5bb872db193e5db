"""How recorded results become the values that the Gaussian process describes."""

from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.readings import Readings
from botorch_gpplus.outcomes.warp import Warp


class Response(EnsembleModule):
    """The warps, limits and outliers that a fit found. All samples share them.

    Args:
        robust: Whether a fit may mask outliers.
        learn_warp: Whether it may warp the results.
        learn_limits: Whether it may take results that pile up at one end for a limit.
        stated: The limits that the user gave for each source, `sources x 2`.
        pass_fail: Whether the results are verdicts.
    """

    warp: Tensor
    outliers: Tensor
    piles: Tensor
    stated: Tensor

    def __init__(
        self, robust: bool, learn_warp: bool, learn_limits: bool, stated: Tensor, pass_fail: bool
    ) -> None:
        super().__init__()
        self.robust = robust
        self.learn_warp = learn_warp
        self.learn_limits = learn_limits
        self.pass_fail = pass_fail
        self.is_warped = False
        self.is_limited = False
        self.register_buffer("stated", stated, persistent=False)

    def build(self) -> None:
        self.add_statistic("warp", (self.layout.num_sources, len(Warp._fields)))
        # Inputs and result, not row numbers, so that the state also fits a longer or shorter table.
        self.register_buffer("outliers", self.warp.new_zeros(*self.layout.batch_shape, 0, 1))
        self.set_warp(None)
        # In the user's units, like the stated limits, so that results reach them exactly.
        self.add_statistic("piles", (self.layout.num_sources, 2))
        self.set_piles(self.no_piles())

    @property
    def is_gaussian(self) -> bool:
        """Whether the results are the latent values themselves."""
        return not (self.is_warped or self.is_limited or self.pass_fail)

    def no_piles(self) -> Tensor:
        return self.piles.new_tensor([-torch.inf, torch.inf]).expand_as(self.piles).clone()

    def set_piles(self, piles: Tensor) -> None:
        self.piles = piles
        self.is_limited = bool(piles.isfinite().any()) or bool(self.stated.isfinite().any())

    def limits_at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest result at each row of `... x n x d`, as `... x n`."""
        limits = self.piles.clamp(*self.stated.split(1, -1))
        own = limits.unsqueeze(-3).where(self.layout.sources(X).unsqueeze(-1) > 0, 0)
        least, most = own.sum(-2).squeeze(-3).unbind(-1)
        return least, most

    def set_warp(self, warp: Warp | None) -> None:
        """Take each source's warp, `batch x 1 x sources x 1`."""
        self.warp = torch.cat(warp or Warp.identity(self.warp[..., :1]), -1).to(self.warp)
        self.is_warped = warp is not None and self._bends()

    def _bends(self) -> bool:
        warp = Warp(*self.warp.unbind(-1))
        return bool((warp.high > warp.low).any())

    def warp_at(self, X: Tensor) -> Warp:
        """The warp of each row of `... x n x d`, as `... x n`."""
        return Warp(*(self.layout.sources(X) @ self.warp).squeeze(-3).unbind(-1))

    def read(self, X: Tensor, y: Tensor) -> Readings:
        if self.pass_fail:  # each verdict is a side of zero
            return Readings(torch.zeros_like(y).unsqueeze(-2))
        if not self.is_warped:
            return Readings(y.unsqueeze(-2))
        warp = self.warp_at(X)
        return Readings(warp(y).unsqueeze(-2), warp.slope(y).square().unsqueeze(-2))

    def set_outliers(self, X: Tensor, y: Tensor, outlier_mask: Tensor) -> None:
        count = int(outlier_mask.sum(-1).max())
        first = outlier_mask.int().argsort(dim=-1, descending=True, stable=True)[..., :count, None]
        rows = torch.cat([X, y.where(outlier_mask, torch.inf).unsqueeze(-1)], -1)
        self.outliers = rows.take_along_dim(first, -2)

    def is_outlier(self, X: Tensor, y: Tensor) -> Tensor:
        """Which of the rows, `... x n x d` with results `... x n`, were masked."""
        found = torch.zeros_like(y, dtype=torch.bool)
        if not self.outliers.numel():
            return found
        # Loading a state takes the results to the user's units and back.
        rounding = torch.finfo(y.dtype).eps ** 0.5 * (1 + y.detach().abs())
        outliers = self.outliers.expand(*y.shape[:-1], -1, -1)
        results, order = outliers[..., -1].to(y).sort()
        first, last = (
            torch.searchsorted(results.contiguous(), (y + gap).contiguous(), side=side)
            for gap, side in ((-rounding, "left"), (rounding, "right"))
        )
        for step in range(int((last - first).max())):  # over the outliers with that result
            index = order.gather(-1, (first + step).clamp_max(order.shape[-1] - 1))
            inputs = outliers[..., :-1].take_along_dim(index.unsqueeze(-1), -2)
            same = ((inputs == X) | (inputs.isnan() & X.isnan())).all(-1)
            found = found | (same & (first + step < last))
        return found

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (saved := state_dict.get(prefix + "outliers")) is not None:
            self.outliers = self.outliers.new_zeros(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.is_warped = self._bends()
        self.set_piles(self.piles)
