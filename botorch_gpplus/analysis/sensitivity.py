"""Which inputs matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.analysis.responses import for_each_response
from botorch_gpplus.analysis.view import Subject, View, view_of
from botorch_gpplus.limits import check_size
from botorch_gpplus.modules import LatentKernel
from botorch_gpplus.modules.numeric import column_moments

# Levels that correlate less are simply unrelated, and their distance would be mostly noise.
LEAST_CORRELATION = 1e-3


@for_each_response
@progress.shown("Sobol indices")
def sobol(
    subject: Subject,
    bounds: Mapping[Any, tuple[float, float]] | None = None,
    source: Any = None,
    num_samples: int = 4096,
    seed: int = 0,
) -> pd.DataFrame:
    """Compute the Sobol indices of the posterior mean, with a row for each input.

    `main` is the share of the variance that an input causes alone, and `total` includes its
    interactions. The inputs are taken to be independent. Each is uniform over its levels, or over
    the range of the data.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of those.
        bounds: A dict of `(lower, upper)` for numeric inputs, to use instead of the data's range.
        source: The source to analyse. The default is the target.
        num_samples: The number of quasi-random points, which must be a power of two.
        seed: The seed of those points.

    Example:
        >>> sobol(emulator, bounds={"heat": (40, 80)})["total"]
    """
    check_size("num_samples", "samples", num_samples)
    view = view_of(subject)
    dims = view.design_dims
    if not dims:
        raise ValueError("Sobol indices need an input besides the source and calibration columns.")
    ranges = dict(enumerate(torch.stack(view.X.nan_to_num().aminmax(dim=0), -1).tolist()))
    for name, (lower, upper) in (bounds or {}).items():
        position = view.position(name)
        if position not in dims or view.columns[position].labels or not lower < upper:
            raise ValueError(f"bounds[{name!r}] must be (lower, upper) of a numeric input.")
        ranges[position] = [lower, upper]
    template = view.model.layout.at_source(view.designs()[:1], view.source_code(source))

    def mean(unit: np.ndarray) -> np.ndarray:
        X = template.repeat(unit.shape[-1], 1)
        for column, u in zip(dims, X.new_tensor(unit), strict=True):
            labels = view.columns[column].labels
            (lower, upper) = ranges[column]
            X[:, column] = (u * len(labels)).floor() if labels else lower + (upper - lower) * u
        return view.predict(X)[0].double().cpu().numpy()

    uniform = [stats.uniform()] * len(dims)
    result = stats.sobol_indices(
        func=mean, n=num_samples, dists=uniform, rng=np.random.default_rng(seed)
    )
    indices = {"main": np.ravel(result.first_order), "total": np.ravel(result.total_order)}
    return pd.DataFrame(indices, pd.Index([view.columns[i].name for i in dims])).clip(0, 1)


def _level_distances(view: View, column: int) -> Tensor:
    """Each sample's distances √(−log correlation) between levels, `samples x L x L`.

    In the paper's model these are the distances in the embedding. In the default model they also
    count what else sets levels apart: their Hamming distance and their own effects.
    """
    mixture = view.model.mixture
    X = view.model.transform_inputs(view.across_levels(column, 1)[:, 0]).double()
    terms = mixture.ensemble.terms(X)
    covariance = mixture.ensemble.covariance(terms, terms)
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    correlation = covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return correlation.clamp(LEAST_CORRELATION, 1).log().neg().sqrt()


@for_each_response
@torch.no_grad()
def relevance(subject: Subject) -> pd.DataFrame:
    """Read the GP+ paper's measures of each input's importance from the kernel.

    A numeric input has `10^omega`, which is its squared inverse length scale, with the input in
    standard deviations. A categorical input has `S_cat`, which is the mean distance between its
    levels. For both, a larger value means that the response changes more with that input.

    Args:
        subject: A fitted `Emulator`, a model of one response, or a `ModelListGP` of those.

    Example:
        >>> relevance(emulator)["10^omega"]
    """
    view = view_of(subject)
    mixture = view.model.mixture
    layout = view.model.layout
    kernel = mixture.ensemble.covar_module
    if not isinstance(kernel, LatentKernel) or layout.num_dims != len(view.columns):
        raise ValueError(
            "relevance needs a LatentKernel on the original columns. Use sobol instead."
        )
    std = column_moments(mixture.X[:, layout.numeric_dims])[1]
    roughness = (kernel.numeric.inverse_lengthscale() * std).log().mean(0).mul(2).exp().flatten()
    s_cat = {}
    for column in layout.cat_dims:
        count = layout.levels[column]
        s_cat[column] = float(_level_distances(view, column).mean(0).sum()) / max(
            1, count * (count - 1)
        )
    omega = dict(zip(layout.numeric_dims, roughness.tolist(), strict=True))
    dims = sorted([*omega, *s_cat])
    rows = [[omega.get(i, np.nan), s_cat.get(i, np.nan)] for i in dims]
    return pd.DataFrame(rows, pd.Index([view.columns[i].name for i in dims]), ["10^omega", "S_cat"])
