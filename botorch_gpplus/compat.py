"""Every migration of an older stored format.

An old state predicts as it did. Its model takes on today's form at the next fit.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpplus.fit.record import ChainRecord, State
from botorch_gpplus.modules.base import EnsembleModule, join
from botorch_gpplus.modules.kernels import LatentKernel
from botorch_gpplus.modules.numeric import WarpedFeatures
from botorch_gpplus.modules.terms import Design, Term
from botorch_gpplus.outcomes.warp import Warp
from botorch_gpplus.sources.base import heavy_tailed_gain
from botorch_gpplus.sources.unordered import SourceRelation

OUT_OF_REACH = 1e-7

# What version 1 lacks in each kind of module, and the values that mean what it did without.
_ADDED_IN_VERSION_2: dict[str, Callable[[Any], State]] = {
    "LatentVariableGP": lambda model: {"stays_exact": torch.ones_like(model.stays_exact)},
    "SourceDiscrepancy": lambda module: {"caution": torch.zeros_like(module.caution)},
    "SimulatorBias": lambda module: {"biased": torch.ones_like(module.biased)},
    "SourceCoupling": lambda module: {
        **{name: getattr(module, name).detach().narrow(-3, 0, 1) for name in module.specs},
        "spread": module.spread,
        "merged": torch.ones_like(module.merged),
    },
    "Response": lambda module: {
        "warp": torch.cat(Warp.identity(module.warp[..., :1]), -1),
        "outliers": module.outliers[..., :0, :],
    },
    "Findings": lambda module: {
        name: torch.full_like(buffer, torch.nan) for name, buffer in module.named_buffers()
    },
}


class SourceDiscrepancy(EnsembleModule):
    """How sources differ in versions 1 and 2: yₛ = gainₛ f(x, zₛ) + δₛ(x). It only predicts."""

    raw_gain: Tensor
    log_variance: Tensor
    log_rate: Tensor
    spread: Tensor
    caution: Tensor

    def __init__(self, kernel: LatentKernel) -> None:
        super().__init__()
        # In tuples, or they would count as parts of this module.
        self.replaced = (kernel.discrepancy, kernel.source_embedding)
        self.numeric = (kernel.numeric,)

    def build(self) -> None:
        shape = (self.layout.num_sources, 1)
        for name in ("raw_gain", "log_variance", "log_rate"):
            self.add_normal(name, shape, 0.0, 1.0)  # the state has the priors too
        self.add_statistic("spread", shape)
        self.add_statistic("caution", shape)

    def terms(self, design: Design, gain: Tensor) -> tuple[Tensor, list[Term]]:
        sources = self.layout.sources(design.X)
        std = self.spread * (0.5 * self.log_variance).exp()
        own = Term(sources * std.mT, design.features * (sources @ self.log_rate.exp()))
        # Version 2 gave a target of few rows another discrepancy, on fixed length scales.
        numbers = self.numeric[0].standardised(design.X)
        levels = design.features[..., numbers.shape[-1] :]
        cautious = Term(sources @ (self.caution * std), join([numbers, levels]))
        return sources @ ((1 + heavy_tailed_gain(self.raw_gain)) * self.spread), [own, cautious]


def drop_old_modules(model: Any) -> None:
    """Put today's modules back in place of any that an old state brought. The next fit is cold."""
    kernel = model.covar_module
    if isinstance(getattr(kernel, "discrepancy", None), SourceDiscrepancy):
        kernel.discrepancy, kernel.source_embedding = kernel.discrepancy.replaced
        kernel.to(model.train_targets)
        model.chains = ChainRecord()


def _logarithm(bend: Tensor, pivot: Tensor, edge: Tensor) -> Tensor:
    """Version 2's warp, pivot + log(1 + bend (y − pivot)) / bend, with its tails out of reach.

    `edge` is a fifth of the logarithm's least argument over the training results.
    """
    least = (OUT_OF_REACH * edge).clamp_min(torch.finfo(edge.dtype).eps ** 0.75)
    ends = pivot + (torch.cat([least, 1 / least], -1) - 1) / bend
    low, high = ends.aminmax(dim=-1, keepdim=True)
    warp = Warp(bend, bend, pivot, pivot, low, high, torch.zeros_like(bend))
    return torch.cat(warp, -1).where(bend != 0, torch.cat(Warp.identity(bend), -1))


def upgrade_state(model: Any, state: State, prefix: str) -> None:
    """Make `model` and a `state` of any version fit each other."""
    drop_old_modules(model)
    kernel = model.covar_module
    has_relation = isinstance(getattr(kernel, "discrepancy", None), SourceRelation)
    if has_relation and f"{prefix}covar_module.discrepancy.raw_gain" in state:
        kernel.discrepancy = SourceDiscrepancy(kernel).bind(kernel.layout)
        kernel.embed_sources()
        kernel.to(model.train_targets)
    if f"{prefix}response.bend" in state:
        old = (state.pop(f"{prefix}response.{name}") for name in ("bend", "pivot", "edge"))
        state[f"{prefix}response.warp"] = _logarithm(*old)
    warp = state.get(f"{prefix}response.warp")
    if warp is not None and warp.shape[-1] < len(Warp._fields):  # version 3 has no cap
        state[f"{prefix}response.warp"] = pad(warp, (0, 1))
    state.setdefault(f"{prefix}response.piles", model.response.no_piles())
    if f"{prefix}fit_record" in state:  # up to version 3
        numbered = state.pop(f"{prefix}fit_record")
        cold_rows, log_density, step = numbered.tolist()
        rows = int(state.pop(f"{prefix}response.rows_seen", 0))
        ChainRecord(int(cold_rows), rows, log_density, step).write(state, prefix, numbered)
    for path, module in model.named_modules():
        if isinstance(module, WarpedFeatures):  # up to version 3 no input has a log scale
            state.setdefault(f"{prefix}{path}.knee", torch.zeros_like(module.knee))
        if isinstance(module, SourceRelation):
            tied = torch.zeros_like(module.independence)
            state.setdefault(f"{prefix}{path}.independence", tied)
        for kind in type(module).__mro__:
            if added := _ADDED_IN_VERSION_2.get(kind.__name__):
                for name, value in added(module).items():
                    state.setdefault(prefix + f"{path}.{name}".lstrip("."), value)


def upgrade_emulator(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of an `Emulator` file in today's format. Version 1 has a single response."""
    if version < 3:
        content = content | {"robust": True, "learn_warp": None}
    if version < 2:
        response = {"name": content["response"], "y": content["y"], "state": content["state"]}
        responses = [response | {"variance": None, "bias": None}]
        content = content | {"responses": responses, "descriptors": [], "listed": False}
    if version < 4:
        plain: dict[str, Any] = {"censored": None, "bounds": [], "pass_fail": False}
        content = content | {"responses": [response | plain for response in content["responses"]]}
    return content
