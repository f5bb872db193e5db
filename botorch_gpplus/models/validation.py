"""Checks of a model's arguments, made before anything is built."""

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from botorch_gpplus.limits import check_size
from botorch_gpplus.modules.layout import Layout


class BadInputError(InputDataError, ValueError):
    """Both what BoTorch raises for bad data and what Python raises for a bad argument."""


def _first_rows(mask: Tensor) -> list[int]:
    """The first rows where a `... x n x k` mask is true."""
    return mask.any(-1).reshape(-1, mask.shape[-2]).any(0).nonzero().flatten()[:5].tolist()


def check_finite(name: str, values: Tensor, nan_columns: Iterable[int] = ()) -> None:
    bad = ~values.isfinite()
    allowed = list(nan_columns)
    if allowed:
        bad[..., allowed] = values[..., allowed].isinf()
    if bad.any():
        raise BadInputError(f"{name} has NaN or infinite values, in rows {_first_rows(bad)}.")


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, partly_observed: bool) -> None:
    for name, values in (
        ("train_X", X),
        ("train_Y", Y),
        ("train_Yvar", Y if Yvar is None else Yvar),
    ):
        if not isinstance(values, Tensor) or not values.is_floating_point():
            kind = getattr(values, "dtype", type(values).__name__)
            raise BadInputError(f"{name} must be a floating-point torch tensor, got {kind}.")
        if values.ndim < 2 or values.shape[:-1] != X.shape[:-1] or not values.numel():
            raise BadInputError(
                f"{name} has shape {tuple(values.shape)}, but train_X must be n x d and train_Y "
                "n x m, with the same n ≥ 1 rows and the same batch dimensions, if any. train_X is "
                f"{tuple(X.shape)}. To turn a vector into a column, use unsqueeze(-1)."
            )
        if (values.dtype, values.device) != (X.dtype, X.device):
            raise BadInputError(
                f"{name} is {values.dtype} on {values.device}, but train_X is {X.dtype} on "
                f"{X.device}. Give them the same dtype and device."
            )
    check_size("train_X", "rows", X.shape[-2])
    check_finite("train_Y", Y)
    if Yvar is None:
        return
    if Yvar.shape != Y.shape:
        raise BadInputError(
            f"train_Yvar has shape {tuple(Yvar.shape)}, but train_Y has {tuple(Y.shape)}."
        )
    if Yvar.isnan().any() and not partly_observed:
        raise BadInputError(
            f"train_Yvar is NaN in rows {_first_rows(Yvar.isnan())}. To learn the noise of such "
            "rows, pass likelihood=SourceLikelihood(partly_observed=True)."
        )
    if (bad := (Yvar < 0) | Yvar.isinf()).any():
        raise BadInputError(f"train_Yvar is negative or infinite in rows {_first_rows(bad)}.")


def censored_sides(censored: Tensor | None, Y: Tensor, pass_fail: bool, layout: Layout) -> Tensor:
    """`censored` in the dtype of Y, or zeros."""
    if pass_fail and (bad := (Y != 0) & (Y != 1)).any():
        raise BadInputError(
            f"With pass_fail, train_Y must be 1 or 0, but is not in rows {_first_rows(bad)}."
        )
    sides = torch.zeros_like(Y) if censored is None else censored
    is_shaped = isinstance(sides, Tensor) and sides.shape == Y.shape and sides.dtype != torch.bool
    if not is_shaped or (sides != sides.sign()).any():
        raise BadInputError(
            f"censored must be a tensor of shape {tuple(Y.shape)}, like train_Y. It holds -1 where "
            "a result is at most train_Y, 1 where it is at least that, and 0 elsewhere."
        )
    if pass_fail and sides.any():
        raise BadInputError("A pass or a fail can't be censored.")
    if layout.calibration_priors and (pass_fail or sides.any()):
        raise BadInputError(
            "A calibration needs numbers: it takes no censored results or verdicts."
        )
    return sides.to(Y)


def integer(name: str, value: object) -> int:
    try:
        return operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        raise BadInputError(f"{name} must be an integer, got {value!r}.") from None


def column_index(name: str, column: object, num_dims: int) -> int:
    index = integer(f"A column in {name}", column)
    if not -num_dims <= index < num_dims:
        raise BadInputError(f"{name} names column {index}, but there are {num_dims} columns.")
    return index % num_dims


def check_codes(name: str, X: Tensor, levels: Mapping[int, int], source_dim: int | None) -> None:
    codes = X[..., list(levels)]
    bad = (codes != codes.round()) | (codes < 0) | (codes >= X.new_tensor(list(levels.values())))
    if bad.any():
        position = int(bad.reshape(-1, len(levels)).any(0).nonzero()[0])
        column, count = list(levels.items())[position]
        wrong = codes[..., position][bad[..., position]][0]
        raise BadInputError(
            f"{name} holds {float(wrong):g} in column {column} "
            f"({'source_dim' if column == source_dim else 'cat_dims'}), which takes integer codes "
            f"in the range 0 to {count - 1}. If there are more levels, declare them in num_levels. "
            "Don't transform this column, and use an optimiser that keeps it whole, such as "
            "optimize_acqf_mixed."
        )


def check_inputs(name: str, X: Tensor, layout: Layout) -> None:
    if X.ndim < 2 or X.shape[-1] != layout.num_dims:
        raise BadInputError(
            f"{name} must be of shape ... x n x {layout.num_dims}, got {tuple(X.shape)}."
        )
    check_finite(name, X, layout.calibration_priors)
    check_codes(name, X, layout.levels, layout.source_dim)


def count_levels(
    X: Tensor, cat_dims: Iterable[int], num_levels: Mapping[int, int] | None, source_dim: int | None
) -> dict[int, int]:
    """The level count of each categorical column: as declared, or as far as the codes go."""
    num_dims = X.shape[-1]
    columns = sorted(column_index("cat_dims", column, num_dims) for column in cat_dims)
    if len(set(columns)) < len(columns):
        raise BadInputError(f"cat_dims names a column twice: {columns}.")
    if source_dim in columns:
        raise BadInputError(f"Column {source_dim} is both in cat_dims and source_dim.")
    columns += [] if source_dim is None else [source_dim]
    if num_levels is not None and not isinstance(num_levels, Mapping):
        raise BadInputError(f"num_levels must map columns to level counts, got {num_levels!r}.")
    levels = {i: max(1, int(X[..., i].nan_to_num(0, 0, 0).max()) + 1) for i in columns}
    for key, count in (num_levels or {}).items():
        column = column_index("num_levels", key, num_dims)
        if column not in levels:
            raise BadInputError(f"num_levels names column {key}, which is not in cat_dims.")
        levels[column] = integer(f"num_levels[{key}]", count)
        if count < 1:
            raise BadInputError(f"num_levels[{key}] must be at least 1, got {count}.")
    check_size("cat_dims", "levels", sum(levels.values()))
    return levels


def descriptor_tables(given: Mapping[int, Tensor] | None, num_dims: int) -> dict[int, Tensor]:
    if not isinstance(given, Mapping | None):
        raise BadInputError(
            f"descriptors must map columns to tensors with a row per level, got {given!r}."
        )
    tables = {}
    for key, values in (given or {}).items():
        if not isinstance(values, Tensor) or values.ndim != 2 or values.isinf().any():
            raise BadInputError(
                f"descriptors[{key}] must be an L x p tensor without infinities: "
                "a row for each level, and a column for each property."
            )
        tables[column_index("descriptors", key, num_dims)] = values.detach().clone()
    return tables


def with_described_levels(
    num_levels: Mapping[int, int] | None,
    descriptors: Mapping[int, Tensor],
    X: Tensor,
    cat_dims: Iterable[int],
) -> Mapping[int, int] | None:
    """A column with descriptors has a level for each of their rows."""
    if not descriptors:
        return num_levels
    d = X.shape[-1]
    levels = count_levels(X, cat_dims, None, None)
    declared = {column_index("num_levels", i, d): n for i, n in (num_levels or {}).items()}
    for column, values in descriptors.items():
        if column not in levels:
            raise BadInputError(f"descriptors names column {column}, which is not in cat_dims.")
        if declared.setdefault(column, len(values)) != len(values) or len(values) < levels[column]:
            raise BadInputError(
                f"descriptors[{column}] has {len(values)} rows, and needs one for each of the "
                f"column's {max(levels[column], declared[column])} levels."
            )
    return declared


def with_fidelity(layout: Layout, column: int | None, target: float | None) -> Layout:
    if column is None:
        if target is not None:
            raise BadInputError(
                "target_fidelity needs fidelity_dim, the column that holds the fidelity."
            )
        return layout
    column = column_index("fidelity_dim", column, layout.num_dims)
    target = 1.0 if target is None else target
    if column in layout.levels or layout.calibration_priors or not math.isfinite(target):
        raise BadInputError(
            "fidelity_dim must be a numeric column with a finite target_fidelity, in a model "
            "without calibration."
        )
    return replace(layout, fidelity_dim=column, target_fidelity=float(target))
