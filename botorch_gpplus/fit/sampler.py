"""The default fit: a short optimisation, then draws from the hyperparameters' posterior."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_gpplus.fit.effort import Effort, effort_of
from botorch_gpplus.fit.hamiltonian import LEAPFROG_STEPS, MEDIUM, SLOW, Chains
from botorch_gpplus.fit.initialize import FIRST_WARM_UP, ITERATIONS, forget, initialize
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import best_of, check_counts, maximize
from botorch_gpplus.fit.record import ChainRecord, Fit
from botorch_gpplus.fit.refine import refine
from botorch_gpplus.fit.warm_start import resume
from botorch_gpplus.fit.widening import widen

WARM_UP_SHARE = 0.4
# After this many transitions sampling stops if the draws agree: if their differences make less than
# this share of the predictive variance.
FIRST_CHECK = 10
AGREEMENT = 0.03
# Rows are nearly exact if the others predict them to within this share of the results' spread.
NEARLY_EXACT = 0.15


def _agree(objective: Objective, draws: list[Tensor]) -> bool:
    """Whether the draws differ little, for every source, in how they predict left-out rows."""
    errors = objective.held_out(torch.cat(draws, -2))(objective.outlier_mask)
    share = errors.error.var(-2) / errors.pooled()[1].square()
    sources = objective.model.layout.sources(objective.inputs()).squeeze(-3)
    membership = sources * ~objective.outlier_mask.unsqueeze(-1)
    by_source = (share.unsqueeze(-1) * membership).sum(-2) / membership.sum(-2).clamp_min(1)
    return bool(by_source.max() < AGREEMENT)


def _first(effort: Effort) -> int:
    """The transitions after which the outliers are settled."""
    return min(int(WARM_UP_SHARE * effort.transitions), FIRST_WARM_UP)


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Sample hyperparameters by Hamiltonian Monte Carlo; the model predicts with their mixture.

    A model that holds an earlier fit's state carries on from it, for a fraction of the work.

    Attributes:
        num_chains: Chosen from the data if None, like the next two.
        num_transitions: Per chain, of ten gradients each. The first 40% are warm-up. If None,
            sampling also stops early where the draws agree.
        draws_per_chain: How many of the others the model keeps.
        max_iterations: Of L-BFGS-B, which takes the chains to their starting points.
        warm_start: Carry on from the model's state where it suits the data.

    Example:
        >>> fit_gpytorch_mll(mll, fitter=Sampler(num_transitions=100), seed=0)
    """

    num_chains: int | None = None
    num_transitions: int | None = None
    draws_per_chain: int | None = None
    max_iterations: int = ITERATIONS
    warm_start: bool = True

    def __post_init__(self) -> None:
        check_counts(self, "num_chains", "num_transitions", "draws_per_chain", "max_iterations")

    def __call__(self, model: Any, generator: torch.Generator) -> Fit:
        """Fit `model`, which is a working copy."""
        effort = self._effort(model)
        iterations = max(1, int(effort.optimisation * self.max_iterations))

        rows = model.train_targets.shape[-1]
        if resumed := self._resume(model, effort, generator):
            chains, trace = resumed
            cold_rows = model.chains.cold_rows
        else:
            forget(model)
            chains = initialize(model, effort.chains, iterations, _first(effort), generator)
            chains, trace = self._sample(chains, effort, generator)
            cold_rows = rows
        if chains.objective.has_stock:
            # Stock modules hold one value, so they are fitted first and the rest given them.
            objective = Objective(model, sampling=True, fit_stock=False)
            if objective.size:
                chains = Chains(objective, objective.current()[..., -effort.chains :, :], generator)
                chains.warm_up(_first(effort))
                chains, trace = self._sample(chains, effort, generator)
                cold_rows = rows
        record = ChainRecord(
            cold_rows=cold_rows,
            rows=rows,
            log_density=chains.value.amax(-1).tolist(),
            step=chains.step.log().mean((-2, -1)).exp().tolist(),
        )
        calibration = chains.objective.calibration_values(trace)
        return replace(Fit.of(model), calibration=calibration, chains=record)

    def _effort(self, model: Any) -> Effort:
        usual = effort_of(model)
        return usual._replace(
            chains=self.num_chains or usual.chains,
            transitions=self.num_transitions or usual.transitions,
            draws_per_chain=self.draws_per_chain or usual.draws_per_chain,
        )

    def _sample(
        self, chains: Chains, effort: Effort, generator: torch.Generator
    ) -> tuple[Chains, Tensor]:
        """Finish the warm-up, draw, and store the samples. Return the chains and every draw."""
        total = effort.transitions
        trace: list[Tensor] = []
        warm_up = int(WARM_UP_SHARE * total)
        first = _first(effort)
        layout = chains.objective.model.layout
        may_stop = (
            self.num_transitions is None and layout.numeric_dims and not layout.calibration_priors
        )
        for done in range(first, total):
            if done == FIRST_CHECK and may_stop and _agree(chains.objective, trace[-2:]):
                warm_up = first
                break
            chains.advance(LEAPFROG_STEPS, adaptation=MEDIUM if done < warm_up else SLOW)
            if done < warm_up:
                chains.replace_stragglers()
            trace.append(chains.points)
        trace = trace[warm_up - first :]
        if self.num_transitions is None:
            if effort.transitions_if_exact and _is_nearly_exact(chains):
                start = maximize(chains.objective, chains.points, self.max_iterations)[0]
                chains = Chains(chains.objective, start, generator)
                full = effort._replace(transitions=effort.transitions_if_exact)
                chains.warm_up(_first(full))
                return self._sample(chains, full._replace(transitions_if_exact=0), generator)
            if (optimum := refine(chains)) is not None:
                trace = [optimum]
        keep = min(effort.draws_per_chain, len(trace))
        _store(chains, [trace[(i + 1) * len(trace) // keep - 1] for i in range(keep)])
        return chains, torch.cat(trace, -2)

    def _resume(
        self, model: Any, effort: Effort, generator: torch.Generator
    ) -> tuple[Chains, Tensor] | None:
        """Carry on with the last fit's chains, and return them with their draws."""
        if not self.warm_start:
            return None
        resumed = resume(model, model.chains, effort.chains, generator)
        if resumed is None:
            return None
        chains, samples = resumed
        trace = []
        for _ in range(effort.warm_transitions):
            chains.advance(LEAPFROG_STEPS, adaptation=SLOW)
            trace.append(chains.points)
        # A row or two changes the posterior little, so the newest of the old draws stay.
        draws = torch.cat([samples, *trace], -2)
        _store(chains, [draws[..., -effort.draws_per_chain * effort.chains :, :]])
        return chains, torch.cat(trace, -2)


def _is_nearly_exact(chains: Chains) -> bool:
    """If so, the posterior is narrow, and a short run ends far from it."""
    objective = chains.objective
    if objective.model.response.pass_fail:
        return False
    share = objective.unexplained(chains.points, ~objective.outlier_mask)
    return bool((share < NEARLY_EXACT).any())


def _store(chains: Chains, samples: list[Tensor]) -> None:
    best_of(chains.points, chains.value)  # raises if no chain ever had a density
    points = torch.cat(samples, -2)
    chains.objective.store(points)
    widen(chains.objective, points)
