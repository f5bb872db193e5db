"""A batch for a BoTorch loop: an acquisition function's rule, applied point by point."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.parameter_constraints import get_constraint_tolerance
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.acquisition.belief import evaluated_inputs, submodels
from botorch_gpplus.limits import check_size
from botorch_gpplus.modules.dependents import Dependents
from botorch_gpplus.optim.search import NUM_RESTARTS, RAW_SAMPLES, Search
from botorch_gpplus.optim.shortlist import Shortlist
from botorch_gpplus.policy.acquisition_functions import SourceAcquisition
from botorch_gpplus.space.batch import BatchConstraints
from botorch_gpplus.space.forbidden import Forbidden
from botorch_gpplus.space.search_space import Constraint, Space
from botorch_gpplus.space.success import SuccessModel


@progress.shown("Suggesting")
def optimize_acqf_multi_source(
    acq_function: SourceAcquisition,
    bounds: Tensor | None = None,
    q: int = 1,
    *,
    candidates: Tensor | None = None,
    discrete_dims: Mapping[int, Sequence[float]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    forbid: Forbidden | None = None,
    X_failed: Tensor | None = None,
    num_restarts: int = NUM_RESTARTS,
    raw_samples: int = RAW_SAMPLES,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose q distinct points, inputs and source, that have not been evaluated yet.

    Categorical columns, the source and `Dependents` are known from the model. The search alternates
    between changing one discrete column and gradient steps in the rest, so it never lists their
    combinations. Whatever limits the points also limits the best so far that they must beat.

    Args:
        acq_function: A `CostAwareExpectedImprovement`, `LearningAcquisition` or
            `CompositeAcquisition`.
        bounds: `2 x d`. Not needed with `candidates`.
        q: How many points; each is chosen with the earlier ones pending.
        candidates: `n x d`, the only rows that may be chosen.
        discrete_dims: The allowed values of ordered, discrete columns.
        fixed_features: Columns to hold at a value, such as the source.
        inequality_constraints: `(indices, coefficients, rhs)`, for Σ c x ≥ rhs. As in BoTorch,
            `indices` are columns, or `k x 2` pairs of a point and a column, across the batch.
        equality_constraints: The same, for Σ c x = rhs.
        forbid: Rules that no chosen point breaks.
        X_failed: Points whose evaluation failed. The chance of success is learnt from them, for
            each source, and weighs the acquisition.
        num_restarts: Local searches for the target, and as many for the other sources together.
        raw_samples: The random points from which those start, shared out in the same way.
        seed: Without it, one number is taken from torch's global generator.

    Returns:
        The `q x d` points and their `q` values; fewer if the candidates or the budget run out.

    Example:
        >>> acquisition = CostAwareExpectedImprovement(model, [9, 1])
        >>> points, values = optimize_acqf_multi_source(acquisition, bounds, q=2)
    """
    if not isinstance(acq_function, SourceAcquisition):
        raise TypeError(
            "acq_function must be a CostAwareExpectedImprovement, LearningAcquisition or "
            "CompositeAcquisition. For others, use BoTorch's optimize_acqf_mixed_alternating."
        )
    if acq_function.input_transform is not None:
        raise ValueError("This search takes the model's own columns: leave out input_transform.")
    if min(q, num_restarts, raw_samples) < 1:
        raise ValueError("q, num_restarts and raw_samples must be at least 1.")
    check_size("q", "points to choose", q)
    check_size("raw_samples", "samples", raw_samples)
    if not isinstance(forbid, Forbidden | None):
        raise TypeError(f"forbid must be a Forbidden(rules, names, labels), got {forbid!r}.")
    evaluated = torch.cat([evaluated_inputs(model) for model in submodels(acq_function.model)])
    space = _space(acq_function, evaluated, bounds, candidates, discrete_dims or {})
    inequalities, tied_inequalities = _split(inequality_constraints, q, evaluated)
    equalities, tied_equalities = _split(equality_constraints, q, evaluated)
    space = space.constrained(inequalities, equalities)
    space = replace(space, forbidden=forbid, dependents=_dependents(acq_function))
    evaluated = space.blanked(evaluated)
    layout = acq_function.layout
    fixed = {column % evaluated.shape[-1]: v for column, v in (fixed_features or {}).items()}
    target = layout.target
    seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
    success = None
    if X_failed is not None and len(X_failed):
        worked = evaluated.nan_to_num().unique(dim=0)
        success = SuccessModel(space, worked, X_failed.to(worked), layout.source_dim)
    space = (space if target.keys() & fixed else space.useful_to(layout.at_source)).fixed(fixed)
    batch = None
    if tied_inequalities or tied_equalities:
        batch = BatchConstraints(space, q, tied_inequalities, tied_equalities)
    pending = acq_function.X_pending
    chosen = evaluated[:0]
    values = evaluated[:0, 0]
    shared: dict[object, Shortlist] = {}
    for i in range(q):
        progress.step(f"point {i + 1} of {q}")
        waiting = chosen if pending is None else torch.cat([pending, chosen])
        taken = torch.cat([evaluated, waiting])
        if not i or batch:
            left = batch.space_after(chosen) if batch else space
            listed = None if candidates is None else _listed(candidates, left, space, fixed)
        if not i and forbid and not len(left.probes() if listed is None else listed):
            raise ValueError(f"No point was found that the forbid rules allow: {forbid.rules}.")
        if candidates is not None and candidates.dtype == torch.float32:
            taken = torch.cat([taken, taken.float().to(taken)])  # as they would be listed
        rule = acq_function.rule_with(waiting, left.fixed(target))
        search = Search(left, taken, seed + i, listed, None, success, num_restarts, raw_samples)
        point, value = rule.search(search if batch else replace(search, shortlists=shared)).best()
        chosen = torch.cat([chosen, point])
        values = torch.cat([values, value])
    if batch and len(chosen) < q:
        message = (
            f"Only {len(chosen)} of {q} points were found, so constraints between them may fail."
        )
        warnings.warn(message, OptimizationWarning, stacklevel=2)
    return chosen, values


def _split(
    constraints: Sequence[Constraint] | None, q: int, like: Tensor
) -> tuple[list[Constraint], list[Constraint]]:
    """The constraints on each point, and those between points, on the model's device and dtype."""
    own: list[Constraint] = []
    tied: list[Constraint] = []
    for indices, coefficients, rhs in constraints or ():
        if indices.shape not in (coefficients.shape, (*coefficients.shape, 2)):
            raise ValueError(
                "A constraint needs a column, or a point and a column, for each coefficient; got "
                f"indices {indices.tolist()} and coefficients {coefficients.tolist()}."
            )
        sizes = indices.new_tensor([q, like.shape[-1]][-indices.ndim :])
        if ((indices >= sizes) | (indices < -sizes)).any():
            raise ValueError(
                f"A constraint has indices {indices.tolist()}, but there are {q} points of "
                f"{like.shape[-1]} columns."
            )
        constraint = ((indices % sizes).to(like.device), coefficients.to(like), float(rhs))
        (tied if indices.ndim > 1 else own).append(constraint)
    return own, tied


def _listed(candidates: Tensor, left: Space, space: Space, fixed: Mapping[int, float]) -> Tensor:
    """The candidates that may be chosen, in the model's precision but judged in their own.

    `left` is `space`, or the part of it that the earlier points of the batch leave.
    """
    X = candidates.to(space.bounds)
    tolerance = get_constraint_tolerance(
        candidates.dtype if candidates.is_floating_point() else X.dtype
    )
    kept = left.feasible(X, tolerance)
    for column, held in fixed.items():
        kept &= (candidates[:, column] == held).to(X.device)
    narrowed = (left.bounds != space.bounds).any(0)
    kept &= ((X - X.clamp(*left.bounds)).abs() <= tolerance)[:, narrowed].all(-1)
    return space.blanked(X[kept])


def _dependents(acquisition: SourceAcquisition) -> Dependents | None:
    parts = submodels(acquisition.model)[0].modules()
    return next((part for part in parts if isinstance(part, Dependents)), None)


def _space(
    acquisition: SourceAcquisition,
    evaluated: Tensor,
    bounds: Tensor | None,
    candidates: Tensor | None,
    discrete_dims: Mapping[int, Sequence[float]],
) -> Space:
    d = evaluated.shape[-1]
    levels = acquisition.layout.levels
    if candidates is not None:
        if candidates.ndim != 2 or candidates.shape[-1] != d:
            raise ValueError(f"candidates must be n x {d}, got {tuple(candidates.shape)}.")
        check_size("candidates", "candidates", len(candidates))
        if bounds is None:
            bounds = torch.stack(
                torch.cat([candidates.to(evaluated), evaluated]).nan_to_num().aminmax(dim=0)
            )
    if bounds is None or bounds.shape != (2, d):
        raise ValueError(f"bounds must be 2 x {d}, got {getattr(bounds, 'shape', None)}.")
    if not (bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()):
        raise ValueError(f"bounds must be finite, with lower ≤ upper, got {bounds.tolist()}.")
    bounds = bounds.to(evaluated)
    options = {i % d: values for i, values in discrete_dims.items()}
    options = {i: range(count) for i, count in levels.items()} | options
    choices = {}
    for column, allowed in options.items():
        values = bounds.new_tensor(list(allowed)).unique()
        choices[column] = values[(values >= bounds[0, column]) & (values <= bounds[1, column])]
        if not len(choices[column]):
            raise ValueError(f"bounds leave column {column} none of its values {list(allowed)}.")
    return Space(bounds, choices, list(levels))
