"""How far a continuous fidelity falls short of the target's. Its bias and noise grow with that.

t is the distance from the target's fidelity, as a share of the greatest in the data. w rises from
0 at the target to 1 there.
"""

from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule


class Shortfall(EnsembleModule):
    """w = t / (t + c (1 − t)). With c = 1 that is t; with c = n_max / n_min it falls as 1/n."""

    log_convexity: Tensor
    reach: Tensor

    def build(self) -> None:
        # Errors tend to fall fastest at the cheap end, so c is about e, within a factor of 20.
        self.add_normal("log_convexity", (1, 1), 1.0, 1.5)
        self.add_statistic("reach", (1, 1))

    def _gap(self, X: Tensor) -> Tensor:
        return (X[..., None, :, self.layout.fidelity_dim, None] - self.layout.target_fidelity).abs()

    def adapt(self, X: Tensor, y: Tensor) -> None:
        reach = self._gap(X).amax(-2, keepdim=True)
        self.reach = reach.where(reach > 0, abs(self.layout.target_fidelity) or 1.0)

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """t and w, both `... x samples x n x 1`. Beyond the data, w goes on as t."""
        t = self._gap(X) / self.reach
        inside = t.clamp_max(1)
        w = inside / (inside + self.log_convexity.exp() * (1 - inside)) + (t - inside)
        return t.expand_as(w), w
