"""The default fit: a short climb, then draws from the hyperparameters' posterior."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_gpplus.fit.hamiltonian import Chains
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import best_of, check_counts, climb

LEAPFROG_STEPS = 10
WARM_UP_SHARE = 0.4
PILOT_ROWS = 250


class Effort(NamedTuple):
    chains: int
    transitions: int
    draws_per_chain: int


def effort_for(rows: int) -> Effort:
    """More rows pin the hyperparameters down, and make each gradient dearer."""
    if rows <= 200:
        return Effort(4, 36, 6)
    if rows <= 500:
        return Effort(2, 30, 6)
    return Effort(1, 16, 6) if rows <= 1500 else Effort(1, 3, 2)


def _draws(chains: Chains, count: int) -> list[Tensor]:
    trace = []
    for _ in range(count):
        chains.advance(LEAPFROG_STEPS, adaptation=0.3)
        trace.append(chains.points)
    return trace


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Sample hyperparameters by Hamiltonian Monte Carlo; the model predicts with their mixture.

    A model that holds an earlier fit's state carries on from it, for a tenth of the work.

    Attributes:
        num_chains: Chosen from the number of rows if None, like the next two.
        num_transitions: Per chain, of ten gradients each. The first 40% are warm-up.
        draws_per_chain: How many of the others the model keeps.
        max_iterations: Of L-BFGS-B, which takes the chains to their starting points.
        warm_start: Carry on from the model's state where it suits the data.
    """

    num_chains: int | None = None
    num_transitions: int | None = None
    draws_per_chain: int | None = None
    max_iterations: int = 40
    warm_start: bool = True

    def __post_init__(self) -> None:
        check_counts(self, "num_chains", "num_transitions", "draws_per_chain", "max_iterations")

    def __call__(self, model: SingleTaskGP, generator: torch.Generator) -> Tensor | None:
        """Fit the model, and return every draw of its calibration parameters, if it has any."""
        objective, record = Objective(model, sampling=True), model.get_buffer("fit_record")
        if objective.has_stock:
            # Stock modules hold one value, so they are settled first and the rest given them.
            self._sample(objective, generator, record)
            objective = Objective(model, sampling=True, fit_stock=False)
        if not objective.size:
            return None
        return objective.calibration_values(self._sample(objective, generator, record))

    def _sample(self, objective: Objective, generator: torch.Generator, record: Tensor) -> Tensor:
        rows = objective.y.shape[-1]
        default = effort_for(rows)
        count = self.num_chains or default.chains
        calibrating = bool(objective.calibration_indices)
        # The tails of a calibration interval need more draws than a prediction does.
        total = self.num_transitions or default.transitions * (3 if calibrating else 1)
        keep = self.draws_per_chain or default.draws_per_chain
        chains = None if calibrating else self._resume(objective, count, generator, record)
        if chains is None:
            chains = Chains(objective, self._starts(objective, count, generator), generator)
            record[0], warm_up = rows, int(WARM_UP_SHARE * total)
            for transition in range(warm_up):
                chains.advance(LEAPFROG_STEPS, adaptation=1.0)
                if 2 * transition + 1 >= warm_up:
                    chains.replace_stragglers()
            trace = _draws(chains, total - warm_up)
            keep = min(keep, len(trace))
            members = torch.cat([trace[(i + 1) * len(trace) // keep - 1] for i in range(keep)], -2)
        else:
            # A row or two changes the posterior little, so the newest of the old draws stay.
            chains.replace_stragglers()
            trace = _draws(chains, max(1, total // 12))
            members = torch.cat([objective.current(), *trace], -2)[..., -keep * count :, :]
        best_of(chains.points, chains.value)  # raises if no chain ever had a density
        record[1], record[2] = chains.value.amax(-1).mean(), chains.step.log().mean().exp()
        objective.store(members)
        return torch.cat(trace, -2)

    def _starts(self, objective: Objective, count: int, generator: torch.Generator) -> Tensor:
        rows, iterations = objective.y.shape[-1], self.max_iterations
        if rows > 2 * PILOT_ROWS:
            subset = torch.randperm(rows, generator=generator, device="cpu")[:PILOT_ROWS]
            pilot = objective.on_rows(subset.to(objective.y.device))
            chains = Chains(pilot, self._starts(pilot, max(2, count), generator), generator)
            for _ in range(10):
                chains.advance(LEAPFROG_STEPS, adaptation=1.0)
            starts = best_of(chains.points, chains.value, count)
            iterations = iterations if rows <= 1500 else max(1, iterations // 3)
        else:
            starts = objective.starts(count, generator, spread=0.5)
        points, values = climb(objective, starts, iterations)
        return points.where(values.isfinite().unsqueeze(-1), best_of(points, values))

    def _resume(
        self, objective: Objective, count: int, generator: torch.Generator, record: Tensor
    ) -> Chains | None:
        """The last fit's chains, unless the data have since grown by half or contradict them."""
        rows, (cold_rows, last_value, step) = objective.y.shape[-1], record.tolist()
        points = objective.current()[..., -count:, :].clamp(objective.lower, objective.upper)
        if not (self.warm_start and 0 < rows <= 1.5 * cold_rows and points.shape[-2] == count):
            return None
        chains = Chains(objective, points, generator, step)
        return chains if chains.value.amax(-1).mean() > last_value - 25 - 0.25 * rows else None
