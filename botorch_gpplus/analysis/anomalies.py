"""Rows, levels and sources that don't fit the rest."""

import copy
from typing import Any

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling.pathwise.utils import get_train_targets
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch import Tensor

from botorch_gpplus.analysis.view import Subject, View, view_of
from botorch_gpplus.models import LatentVariableGP
from botorch_gpplus.models.mixture import Mixture

# A level is far if its nearest neighbour is this many times further than the others' widest gap,
FAR_RATIO = 3.0
# and at least this many standard deviations of the response away.
FAR_GAP = 0.5
UNRELATED = 0.5
# An error below this share of the response's standard deviation is never suspect.
NEGLIGIBLE = 0.02
# Rows this many standard deviations from their prediction are left out of the refit.
DOUBTFUL = 2.4


def _precision(view: View, fitted: LatentVariableGP | None = None) -> tuple[Tensor, Tensor]:
    """Each member's K⁻¹ and K⁻¹(y − m) on all rows, with the hyperparameters of `fitted`."""
    model = view.model.eval()
    if fitted is None and model.mixture.update is None:
        mixture = model.mixture
    else:
        mixture = Mixture((fitted or model).ensemble, model.train_inputs[0], model.train_targets)
    alpha = torch.linalg.solve_triangular(mixture.factor.mT, mixture.whitened, upper=True)
    return torch.cholesky_inverse(mixture.factor), alpha.squeeze(-1)


def _errors(precision: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    variance = precision.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).reciprocal()
    error = alpha * variance
    return error.mean(0), (variance.mean(0) + error.var(0, correction=0)).sqrt()


def _table(view: View, error: Tensor, std: Tensor) -> pd.DataFrame:
    model = view.model
    mean, variance = (model.train_targets - error).unsqueeze(-1), std.square().unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        mean, variance = model.outcome_transform.untransform(
            mean, variance, X=model.train_inputs[0]
        )
    columns = {
        "observed": get_train_targets(model, transformed=False),
        "mean": mean[:, 0],
        "std": variance[:, 0].sqrt(),
        "z": error / std,
    }
    return pd.DataFrame({name: values.tolist() for name, values in columns.items()}, view.index)


@torch.no_grad()
def leave_one_out(subject: Subject) -> pd.DataFrame:
    """Each training row as predicted from the others: `observed`, `mean`, `std` and `z`.

    The hyperparameters have seen every row, so this is a little kinder than cross-validation.
    """
    view = view_of(subject)
    return _table(view, *_errors(*_precision(view)))


@torch.no_grad()
def suspect_rows(subject: Subject, false_alarm_rate: float = 0.01) -> pd.DataFrame:
    """The rows of `leave_one_out` that are too far from their prediction, worst first.

    A wrong value inflates the fitted noise and hides behind it, so doubtful rows are judged by a
    copy of the model that is fitted without them; with `train_Yvar` there is no refit.
    `false_alarm_rate` is about the chance of any alarm if the errors are Gaussian.
    """
    if not 0 < false_alarm_rate < 1:
        raise ValueError(f"false_alarm_rate must be between 0 and 1, got {false_alarm_rate}.")
    view = view_of(subject)
    # Student's t, since each source's noise is estimated from its own rows.
    members = view.model.layout.sources(view.X)[0]
    freedom = (members @ members.sum(0)).clamp_min(10).cpu().numpy()
    threshold = members.new_tensor(stats.t.isf(false_alarm_rate / 2 / len(members), freedom))
    precision = _precision(view)
    doubtful, _, _ = _set_aside(view, threshold.clamp_max(DOUBTFUL), *precision)
    if doubtful and not isinstance(view.model.likelihood, FixedNoiseGaussianLikelihood):
        precision = _precision(view, _without(view.model, doubtful))
    found, errors, stds = _set_aside(view, threshold, *precision)
    return _table(view, errors, stds).iloc[found]


def _without(model: LatentVariableGP, rows: list[int]) -> LatentVariableGP:
    model = copy.deepcopy(model).train()
    kept = [i for i in range(len(model.train_targets)) if i not in rows]
    X, y = model.train_inputs[0][kept], model.train_targets[kept]
    model.set_train_data(X, y, strict=False)  # type: ignore[operator]
    # A warm start would keep what the doubtful rows taught it.
    model.fit_record.zero_()
    with torch.enable_grad():
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=0)
    return model


def _set_aside(
    view: View, threshold: Tensor, precision: Tensor, alpha: Tensor
) -> tuple[list[int], Tensor, Tensor]:
    """Rows beyond `threshold`, removed one by one so that none incriminates its neighbours."""
    negligible = NEGLIGIBLE * view.model.train_targets.std(correction=0)
    found: list[int] = []
    errors, stds = _errors(precision, alpha)
    while len(found) < len(errors) // 4:
        error, std = _errors(precision, alpha)
        excess = (error / std).abs() / threshold * (error.abs() > negligible)
        excess[found] = 0
        worst = int(excess.argmax())
        if excess[worst] < 1:
            break
        found.append(worst)
        errors[worst], stds[worst] = error[worst], std[worst]
        weights = precision[..., worst] / precision[..., worst, worst, None]
        alpha = alpha - weights * alpha[..., worst, None]
        precision = precision - weights.unsqueeze(-1) * precision[..., None, worst, :]
    return found, errors, stds


@torch.no_grad()
def outlying_levels(subject: Subject) -> pd.DataFrame:
    """Levels and sources whose predictions, over the training designs, are unlike all the others'.

    Columns: `column`, `level`, `reason`, and `distance`, the root mean squared gap to the nearest
    other level in standard deviations of the response.
    """
    view, found = view_of(subject), []
    layout = view.model.layout
    for column, count in layout.levels.items():
        grid = view.across_levels(column, 64)
        profiles = view.predict(grid.flatten(0, 1))[0].view(count, -1)
        noise = None
        if column == layout.source_dim:
            noise = view.model.observation_variance(grid).mean((-2, -1))
        for code, reason, distance in _outliers(profiles, noise):
            if count > 2 or code != layout.target_source:
                found.append(
                    [view.columns[column].name, view.labels(column)[code], reason, distance]
                )
    return pd.DataFrame(found, columns=["column", "level", "reason", "distance"])


def _outliers(profiles: Tensor, noise: Tensor | None) -> list[tuple[int, str, Any]]:
    """With each one's `noise`, the profiles are sources, which should also be correlated."""
    count, found = len(profiles), []
    gaps = torch.cdist(profiles, profiles) / profiles.shape[-1] ** 0.5
    likeness = profiles.corrcoef().reshape(count, count).abs().nan_to_num(1)
    if noise is not None:
        signal = (1 + noise / profiles.var(-1, correction=0)).rsqrt()
        likeness = likeness * signal.outer(signal)
    for code in range(count if count > 1 else 0):
        rest = [i for i in range(count) if i != code]
        distance = gaps[code, rest].min()
        relative = float(distance / profiles[rest].std(correction=0).clamp_min(1e-300))
        # Two other levels say little about the usual gap, so three need a clearer case.
        ratio = FAR_RATIO * (2 if count == 3 else 1)
        if count > 2 and distance > ratio * gaps[rest][:, rest].max() and relative > FAR_GAP:
            found.append((code, "far from the rest", relative))
        elif noise is not None and likeness[code, rest].max() < UNRELATED:
            found.append((code, "unrelated to the rest", relative))
    return found
