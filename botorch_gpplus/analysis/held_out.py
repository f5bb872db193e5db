"""Each training row as the other rows predict it."""

from collections.abc import Sequence

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling.pathwise.utils import get_train_targets
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, View, view_of
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.record import ChainRecord
from botorch_gpplus.linalg.density import Z_95
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.scale import Scale
from botorch_gpplus.modules.copying import copy_of

# With fewer rows for each label, the labels' learnt positions remember the rows that are held out.
# Each of so many folds is then fitted from scratch.
ROWS_PER_LABEL = 10
NUM_FOLDS = 8
# With fewer rows, a fold has no scale.
MIN_ROWS = 4


@for_each_response
@progress.shown("Cross-validating")
def leave_one_out(subject: Subject) -> pd.DataFrame:
    """Each training row as predicted from the others.

    Columns: `observed`, `mean`, `std`; the standardised error `z`, on the warped scale; the 95%
    interval's `lower` and `upper`; and whether the fit `discounted` the row.

    With under ten rows for each label, the rows are dealt into eight folds, and the model's
    `fitter` starts from scratch without each. That takes about eight times as long as the fit.
    Otherwise the draws of the hyperparameters are reweighted to forget each row.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of such.

    Example:
        >>> leave_one_out(emulator)["z"].abs().nlargest(3)
    """
    view = view_of(subject)
    if remembers_rows(view):
        return refitted(view, [[row] for row in range(len(view.X))])
    return reweighted(view)


def remembers_rows(view: View) -> bool:
    """Whether the hyperparameters are so many that only a new fit forgets a row."""
    labels = sum(view.model.layout.levels.get(column, 0) for column in view.design_dims)
    return MIN_ROWS <= len(view.X) < ROWS_PER_LABEL * labels


@torch.no_grad()
def reweighted(view: View) -> pd.DataFrame:
    """The table of `leave_one_out`, in closed form from the whole fit's draws."""
    discounted = view.model.discounted
    errors = view.model.mixture.solver.held_out(discounted)
    # The samples never saw a discounted row, so it needs no correction.
    pairs = zip(errors.pooled(), errors.reweighted(), strict=True)
    error, std = (plain.where(discounted, corrected) for plain, corrected in pairs)
    return _table(view, _predictions(view.model, view.X, error, std))


def refitted(view: View, groups: Sequence[Sequence[int]]) -> pd.DataFrame:
    """The table of `leave_one_out`, by fits that have never seen the rows that they predict.

    Each of the `groups` of rows is held out as a whole. A row that is in none gets NaN.
    """
    X = view.X
    predictions = X.new_full((5, len(X)), torch.nan, dtype=torch.double)
    for seed, held in enumerate(_folds(view, groups)):
        fold = _fitted_without(view.model, held, seed)
        with torch.no_grad():
            errors = fold.mixture.solver.held_out(fold.discounted | held)
            predictions = _predictions(fold, X, *errors.pooled()).where(held, predictions)
    return _table(view, predictions)


def _folds(view: View, groups: Sequence[Sequence[int]]) -> list[Tensor]:
    """Masks. The groups are dealt in turn, so that no fold takes a whole source or label."""
    layout = view.model.layout
    columns = sorted(layout.levels, key=lambda column: column != layout.source_dim)
    codes = view.X[:, columns].tolist()
    groups = sorted(groups, key=lambda rows: codes[rows[0]])
    masks = view.X.new_zeros(min(NUM_FOLDS, len(groups)), len(codes), dtype=torch.bool)
    for turn, rows in enumerate(groups):
        masks[turn % NUM_FOLDS, list(rows)] = True
    return list(masks)


def _fitted_without(model: LatentVariableGP, held: Tensor, seed: int) -> LatentVariableGP:
    """A copy with all of the rows, whose hyperparameters are learnt without the `held` ones."""
    whole = copy_of(model, [model.prediction_strategy]).train()
    fold = copy_of(whole)
    _take_rows(fold, whole, ~held)
    # A fitter would otherwise start from what the held rows taught.
    fold.chains = ChainRecord()
    objective = Objective(fold)
    objective.store(objective.starts(1, torch.Generator().manual_seed(seed)))
    mll = ExactMarginalLogLikelihood(fold.likelihood, fold)
    with torch.enable_grad():
        fit_gpytorch_mll(mll, seed=seed, warn_of_outliers=False)
    _take_rows(fold.train(), whole, torch.ones_like(held))
    return fold.eval()


def _take_rows(model: LatentVariableGP, whole: LatentVariableGP, rows: Tensor) -> None:
    """Give `model` these rows of `whole`. Both are in training mode."""
    model.train_inputs = (whole.train_inputs[0][rows],)
    model.train_targets = whole.train_targets[rows]
    model._censored = whole.censored[rows]
    if isinstance(whole.likelihood, FixedNoiseGaussianLikelihood):
        model.likelihood.noise_covar.noise = whole.likelihood.noise[rows]


def _predictions(model: LatentVariableGP, X: Tensor, error: Tensor, std: Tensor) -> Tensor:
    """`5 x n`: mean, std, z, lower and upper, from the errors on the model's own scale."""
    scale = Scale(model)
    solver = model.mixture.solver
    centre = solver.ensemble.response.read(solver.X, solver.y).values[0] - error
    centre = centre.unsqueeze(-1)
    spread = std.unsqueeze(-1)
    mean, variance = scale.result_moments(X, centre, spread.square())
    ends = scale.to_results(X, torch.stack([centre - Z_95 * spread, centre + Z_95 * spread]))
    # A prediction on the side that a limit or a verdict gives is no error.
    z = (error / std).where(error * model.sides >= 0, 0)
    return torch.stack([mean[:, 0], variance[:, 0].sqrt(), z, *ends[..., 0]])


def _table(view: View, predictions: Tensor) -> pd.DataFrame:
    columns = {
        "observed": get_train_targets(view.model, transformed=False),
        **dict(zip(["mean", "std", "z", "lower", "upper"], predictions, strict=True)),
        "discounted": view.model.discounted,
    }
    return pd.DataFrame({name: values.tolist() for name, values in columns.items()}, view.index)
