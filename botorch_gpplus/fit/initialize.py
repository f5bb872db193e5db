"""The start of a cold fit: optimise, and find the scales, the warp and the outliers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_gpplus.fit.hamiltonian import FAST, LEAPFROG_STEPS, Chains
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import best_of, maximize
from botorch_gpplus.fit.other_mode import with_other_mode
from botorch_gpplus.linalg import EXACT_FIT_ROWS
from botorch_gpplus.linalg.subsets import pilot_rows
from botorch_gpplus.models.limits import Line
from botorch_gpplus.modules.numeric import WarpedFeatures
from botorch_gpplus.outcomes.contamination import Contamination, training_table
from botorch_gpplus.outcomes.outliers import Review, absurd, screen
from botorch_gpplus.outcomes.warp import Warp
from botorch_gpplus.outcomes.warp_search import WarpSearch

# The default optimisation only has to bring the chains near the posterior.
ITERATIONS = 40
# A table of twice this many rows first goes most of the way on a subset of this size.
PILOT_ROWS = 250
# Outliers hide each other, so the doubts are raised again after a fit without them.
MAX_ROUNDS = 2
# A warp is kept if it is this strong, and raises the log density by this much.
MIN_STRENGTH = 0.5
MIN_EVIDENCE = 4.0
# Its cap is kept if that gains this much over a cap so many standard deviations down its prior.
CAP_EVIDENCE = 3.0
NO_CAP = -3.0
# A few greatest results that lie together by chance gain as much. So a cap needs more, unless the
# results reach this part of the way to 1 or 100, as fractions and percentages do.
UNLIKELY_CAP_EVIDENCE = 15.0
SHARE_REACH = (1 / 3, 1.05)
# Up to this many inputs that span decades are also tried on a log scale one by one.
MAX_SINGLE_LOGS = 3
# Transitions before the doubtful rows are judged.
FIRST_WARM_UP = 5
# Starts lie within half the prior's spread, away from where the likelihood is flat.
START_SPREAD = 0.5
# The transitions that take the chains out of the pilot's optimum, which overfits its few rows.
PILOT_TRANSITIONS = 10


class _Optimum(NamedTuple):
    """Where an optimisation ended. `peak` is its greatest log density of the unwarped results."""

    objective: Objective
    points: Tensor
    peak: Tensor
    cap: Tensor | None = None

    def chains(self, warm_up: int, generator: torch.Generator) -> Chains:
        chains = Chains(self.objective, self.points, generator)
        chains.warm_up(warm_up)
        return chains


def review(objective: Objective, points: Tensor) -> Review:
    table = Contamination.of(objective.model)
    warp = objective.ensemble.response.warp_at(table.X)
    return Review(table, warp, objective.held_out(points), objective.sides != 0)


def mask_outliers(model: Any, rows: Tensor) -> None:
    model.response.set_outliers(model.train_inputs[0], model.train_targets, rows)
    model.find_limits()
    model.adapt()


def forget(model: Any) -> None:
    """Drop the last fit's log scales, warp and outliers."""
    model.response.set_warp(None)
    if (numeric := _numeric(model)) is not None:
        numeric.set_knees(torch.zeros_like(numeric.knee))
    mask_outliers(model, torch.zeros_like(model.train_targets, dtype=torch.bool))


def initialize_response(model: Any, generator: torch.Generator) -> None:
    """Find the warp and the outliers, for a fitter that then takes them as given."""
    forget(model)
    if model.response.robust or model.response.learn_warp:
        initialize(model, 2, ITERATIONS, FIRST_WARM_UP, generator)


def initialize(
    model: Any, count: int, iterations: int, warm_up: int, generator: torch.Generator
) -> Chains:
    """Set the model's warp and outliers, and return `count` chains after `warm_up` transitions.

    Doubtful rows are left out first, and judged by chains that have never seen them.
    """
    robust = model.response.robust
    fewer = max(1, iterations // 2)
    if robust:
        mask_outliers(model, screen(Contamination.of(model)))
    optimum = _maximize_with_logs(model, count, iterations, generator)
    for _ in range(MAX_ROUNDS * robust):
        before = optimum.objective.outlier_mask
        doubts = review(optimum.objective, optimum.points).doubts(before)
        if not (doubts & ~before).any():
            break
        mask_outliers(model, doubts)
        # An outlier can lead a small table's fit astray, which then has to start again.
        is_large = _is_large(optimum.objective)
        start, steps = (optimum.points, fewer) if is_large else (None, iterations)
        optimum = _maximize_with_warp(model, start, count, steps, generator, optimum.cap)
    chains = optimum.chains(warm_up, generator)
    doubts = chains.objective.outlier_mask
    if not doubts.any():
        return chains
    outliers = review(chains.objective, chains.points).verdict(doubts)
    if not torch.equal(outliers, doubts):
        mask_outliers(model, outliers)
        optimum = _maximize_with_warp(model, chains.points, count, fewer, generator, optimum.cap)
        chains = optimum.chains(warm_up, generator)
    if not outliers.any() or chains.objective.is_big:
        return chains
    restored = _restore_together(chains, optimum.peak, iterations, generator)
    return chains if restored is None else restored.chains(warm_up, generator)


def _restore_together(
    chains: Chains, peak: Tensor, iterations: int, generator: torch.Generator
) -> _Optimum | None:
    """Take the outliers back if a fit of all rows is more probable than so many gross errors.

    A fit without a steep corner, or without the top of a skewed response, has the wrong warp and
    length scales to judge those rows by. `peak` is that fit's greatest log density.
    """
    model = chains.objective.model
    outliers = chains.objective.outlier_mask
    count = chains.points.shape[-2]
    judge = review(chains.objective, chains.points)
    doubtful = outliers & ~absurd(judge.table)
    if not doubtful.any():
        return None
    apart = peak + judge.log_gross(outliers).where(doubtful, 0).sum(-1)
    warp = Warp(*model.response.warp.split(1, -1))
    piles = model.response.piles
    mask_outliers(model, outliers & ~doubtful)
    # A row at a limit has a chance and not a density, so fits with other limits don't compare.
    is_comparable = (model.response.piles == piles).flatten(-3).all(-1)
    together = _maximize_with_warp(model, None, count, iterations, generator)
    is_sound = (together.peak > apart + _needed(together.objective.size)) & doubtful.any(-1)
    is_sound &= is_comparable
    if torch.equal(is_sound, doubtful.any(-1)):
        return together
    model.response.set_warp(warp)
    mask_outliers(model, outliers & ~(doubtful & is_sound.unsqueeze(-1)))
    if not is_sound.any():
        return None
    return _maximize_with_warp(model, None, count, iterations, generator)


def _numeric(model: Any) -> WarpedFeatures | None:
    """The module that may put inputs on a log scale, if the model has one."""
    numeric = getattr(model.covar_module, "numeric", None)
    may_log = model.layout.numeric_dims and not model.layout.calibration_priors
    return numeric if may_log and isinstance(numeric, WarpedFeatures) else None


def _maximize_with_logs(
    model: Any, count: int, iterations: int, generator: torch.Generator
) -> _Optimum:
    """Optimise, with a log scale for the inputs that span decades if the results bear that out."""
    numeric = _numeric(model)
    with torch.no_grad():
        X = model.transform_inputs(model.train_inputs[0])
    if numeric is None or not (knees := numeric.possible_knees(X)).any():
        return _maximize_with_warp(model, None, count, iterations, generator)
    is_possible = knees.flatten(0, -2).any(0)
    choices = [knees]
    if 1 < is_possible.sum() <= MAX_SINGLE_LOGS and X.shape[-2] <= 2 * PILOT_ROWS:
        choices += [knees * alone for alone in is_possible.diag()[is_possible]]
    choices.append(torch.zeros_like(knees))
    peaks = []
    for choice in choices:
        numeric.set_knees(choice)
        optimum = _maximize_with_warp(model, None, count, iterations, generator)
        peaks.append(optimum.peak)
    peaks[-1] = peaks[-1] + _needed(optimum.objective.size)
    best = torch.stack(peaks).argmax(0)[None, ..., None, None, None]
    numeric.set_knees(torch.stack(choices).take_along_dim(best, 0)[0])
    if not numeric.has_logs:
        return optimum
    return _maximize_with_warp(model, None, count, iterations, generator)


def _maximize_with_warp(
    model: Any,
    points: Tensor | None,
    count: int,
    iterations: int,
    generator: torch.Generator,
    cap: Tensor | None = None,
) -> _Optimum:
    """Optimise from `points`, or from random ones, and give the model the warp that was found.

    The warp's cap converges slowly, so it starts from an earlier optimum's `cap` if there is one.
    """
    search = None
    if model.response.learn_warp:
        X, y, zero = training_table(model)
        search = WarpSearch(X, y, model.discounted, zero, model.sides)
        with X.device:
            search.bind(model.layout)
    if search is None or not search.active.any():
        model.response.set_warp(None)
        model.adapt()
        objective = Objective(model, sampling=True)
        starts = objective.starts(count, generator, START_SPREAD) if points is None else points
        points, values = _ascend(objective, starts, iterations, generator, points is None)
        return _Optimum(objective, points, values.amax(-1))

    search.guess()
    model.response.set_warp(search.warp(search.strengths()))
    model.adapt()
    objective = Objective(model, sampling=True, search=search)
    size = objective.size - objective.search_size
    starts = objective.starts(count, generator, START_SPREAD)
    starts[..., size:] = objective.current()[..., :1, size:]
    if points is not None:
        starts[..., :size] = points
    is_cap = objective.entries_of("search.cap")
    starts = starts if cap is None else cap.where(is_cap, starts)
    points, values = _ascend(objective, starts, iterations, generator, points is None)
    cap = (best_of(points, values) * is_cap).sum(-1, keepdim=True)
    strengths = _strengths(objective, points, values)
    keep = strengths.abs().amax((-3, -2, -1)) > MIN_STRENGTH
    if keep.any():
        plain = torch.cat([points[..., :size], 0 * points[..., size:]], -1)
        gain = values.amax(-1) - objective.value_and_gradient(plain)[0].amax(-1)
        needed = _needed(size)
        keep &= gain > needed
        if keep.any():  # So far the other hyperparameters have been tuned to the warp alone.
            objective.lower[size:] = objective.upper[size:] = 0
            plain, plain_values = maximize(objective, plain, max(1, iterations // 2))
            keep &= values.amax(-1) - plain_values.amax(-1) > needed
            points = points.where(keep[..., None, None], plain)
    model.response.set_warp(search.warp(strengths * keep[..., None, None, None]))
    model.adapt()
    return _Optimum(Objective(model, sampling=True), points[..., :size], values.amax(-1), cap)


def _needed(size: int) -> float:
    """Two short optimisations end further apart by chance, the more parameters they have."""
    return max(MIN_EVIDENCE, size**0.5)


def _strengths(objective: Objective, points: Tensor, values: Tensor) -> Tensor:
    """The best point's, without its cap unless the results bear that out."""
    best = best_of(points, values)
    uncapped = best.masked_fill(objective.entries_of("search.cap"), NO_CAP)
    gain = values.amax(-1) - objective.value_and_gradient(uncapped)[0][..., 0] - NO_CAP**2 / 2
    needed = torch.where(_may_be_shares(objective.model), CAP_EVIDENCE, UNLIKELY_CAP_EVIDENCE)
    is_capped = (gain > needed)[..., None, None, None]
    strength, cap = objective.strengths(best).split(1, -1)
    if objective.is_big:
        # The groups lack the extreme results, so a cap beside those may have any strength, and
        # even reverse the whole warp's. What they bore out is the first bend.
        strength = strength.where(is_capped, objective.strengths(uncapped)[..., :1])
    return torch.cat([strength, cap * is_capped], -1)


def _may_be_shares(model: Any) -> Tensor:
    results = Line.of(model).results(model.train_targets).masked_fill(model.discounted, 0)
    reach = results.abs().amax(-1, keepdim=True) / results.new_tensor([1, 100])
    return ((reach > SHARE_REACH[0]) & (reach < SHARE_REACH[1])).any(-1)


def _is_large(objective: Objective) -> bool:
    return objective.y.shape[-1] > 2 * PILOT_ROWS


def _ascend(
    objective: Objective, starts: Tensor, iterations: int, generator: torch.Generator, cold: bool
) -> tuple[Tensor, Tensor]:
    """Optimise from `starts`. A large table first goes most of the way on some of its rows."""
    rows = objective.y.shape[-1]
    if not objective.size:
        return starts, starts.sum(-1)
    if cold and _is_large(objective):
        model: Any = objective.model
        subset = pilot_rows(model.train_inputs[0], model.layout, PILOT_ROWS, generator)
        pilot = objective.on_rows([subset])
        more = torch.cat([starts, objective.starts(1, generator, START_SPREAD)], -2)
        chains = Chains(pilot, _ascend(pilot, more, iterations, generator, cold)[0], generator)
        for _ in range(PILOT_TRANSITIONS):
            chains.advance(LEAPFROG_STEPS, adaptation=FAST)
        starts = best_of(chains.points, chains.value, starts.shape[-2])
    if _is_large(objective) and (rows > EXACT_FIT_ROWS or not cold):
        iterations = max(1, iterations // 3)
    points, values = maximize(objective, starts, iterations)
    points = points.where(values.isfinite().unsqueeze(-1), best_of(points, values))
    if cold and not _is_large(objective):
        return with_other_mode(objective, starts, points, values, iterations)
    return points, values
