"""A fitted model's correlations of its sources with the target, for rows in the user's units."""

from itertools import compress
from typing import Any

import torch
from botorch.sampling.pathwise.utils import get_train_inputs
from torch import Tensor

from botorch_gpplus.models.validation import check_inputs
from botorch_gpplus.modules import Dependents, LatentKernel, SourceLikelihood
from botorch_gpplus.sources.correlation import correlations, count_draws, typical_designs
from botorch_gpplus.sources.lacking import filled


def source_correlations(model: Any, X: Tensor) -> Tensor:
    """Map `n x d` rows to `draws x batch x n x m`. Each distinct source is worked out once."""
    solver = model.mixture.solver
    layout = model.layout
    rows = model.transform_inputs(X)
    check_inputs("X", rows, layout)
    columns = list(layout.target)
    places = [tuple(place) for place in rows[:, columns].tolist()]
    is_cheap = (~layout.on_target(rows)).tolist()
    found = model.mixture.correlations
    for place in set(compress(places, is_cheap)) - found.keys():
        designs = _designs(model)
        own = designs.clone()
        own[..., columns] = own.new_tensor(place)
        own = _without_lacking(model, own)
        found[place] = correlations(solver, designs, own, _noise(model, own))
    ones = model.mixture.X.new_ones(count_draws(solver), *layout.batch_shape)
    result = torch.stack([found.get(place, ones) for place in places], -1).to(X)
    return result.mT if model.num_outputs > 1 else result.unsqueeze(-1)


def _without_lacking(model: Any, rows: Tensor) -> Tensor:
    """Transformed rows, with the stand-in for each input that their source lacks."""
    if model.stand_ins is None:
        return rows
    layout = model.layout
    first = get_train_inputs(model, transformed=False)[0].flatten(0, -2)[:1]
    by_source = torch.cat([layout.at_source(first, code) for code in range(layout.num_sources)])
    table = model.transform_inputs(by_source).where(~model.stand_ins.isnan(), torch.nan)
    return filled(rows, table, layout)


def _designs(model: Any) -> Tensor:
    kernel = model.covar_module
    bounds = kernel.numeric.bounds if isinstance(kernel, LatentKernel) else None
    designs = typical_designs(model.mixture.X, model.layout, bounds)
    transform = getattr(model, "input_transform", None)
    return transform(designs) if isinstance(transform, Dependents) else designs


def _noise(model: Any, X: Tensor) -> Tensor:
    """Each draw's warped noise variance at transformed rows, `batch x samples x n`."""
    mixture = model.mixture
    if isinstance(model.likelihood, SourceLikelihood) and model.likelihood.fixed is None:
        return mixture.ensemble.train_noise(X)
    noise = model.noise_parts(X.to(model.train_targets))
    warp = mixture.ensemble.response.warp_at(X)
    expected = warp.inverse(mixture.marginals(X)[0])
    return noise.of_results(expected, warp, None).unsqueeze(-2)
