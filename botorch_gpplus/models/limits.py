"""A model's limits, which are in the user's units, and the rows that lie at them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_gpplus.models.validation import BadInputError
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.outcomes.intervals import added_noise, site
from botorch_gpplus.outcomes.limits import Bounds, check_bounds, piles
from botorch_gpplus.outcomes.links import Chance, Limited, Link
from botorch_gpplus.outcomes.warp import Warp

OutcomeBounds = Bounds | Mapping[int, Bounds]
# A result's way to the model's scale and back changes it by less than this many roundings.
ROUNDINGS = 32


class Line(NamedTuple):
    """A linear outcome transform: a result is zero + unit · its value. Both are `batch x 1`."""

    zero: Tensor
    unit: Tensor

    @classmethod
    def of(cls, model: Any) -> "Line":
        batch = model.layout.batch_shape
        zero = model.train_targets.new_zeros(*batch[: len(batch) - (model.num_outputs > 1)], 1, 1)
        zero = zero.expand(*zero.shape[:-1], model.num_outputs)
        variance = zero + 1
        if hasattr(model, "outcome_transform"):
            zero, variance = model.outcome_transform.untransform(zero, variance)
        return cls(zero.reshape(*batch, 1), variance.sqrt().reshape(*batch, 1))

    def results(self, values: Tensor) -> Tensor:
        return self.zero + self.unit * values

    def values(self, results: Tensor) -> Tensor:
        return (results - self.zero) / self.unit

    def rounding(self, results: Tensor) -> Tensor:
        size = results.abs() + self.zero.abs() + self.unit
        return ROUNDINGS * torch.finfo(results.dtype).eps * size


def stated_limits(bounds: OutcomeBounds | None, layout: Layout, like: Tensor) -> Tensor:
    """Each source's least and greatest result, `sources x 2`."""
    limits = like.new_tensor([-math.inf, math.inf]).repeat(layout.num_sources, 1)
    if bounds is None:
        return limits
    by_source = bounds if isinstance(bounds, Mapping) else {layout.target_source: bounds}
    for code, pair in by_source.items():
        if code not in range(layout.num_sources):
            raise BadInputError(
                f"outcome_bounds names source {code!r}, but the sources are 0 to "
                f"{layout.num_sources - 1}."
            )
        limits[int(code)] = like.new_tensor(check_bounds("train_Y", pair))
    return limits


def find_piles(model: Any) -> Tensor:
    """Where each source's sound results pile up, `batch x 1 x sources x 2`."""
    line = Line.of(model)
    y = line.results(model.train_targets.detach())
    # Rounded, so that a result of 100 is 100 again.
    step = 10 ** line.rounding(y).double().log10().ceil()
    results = (y.double() / step).round() / step.reciprocal().round().where(step < 1, 1 / step)
    X = model.train_inputs[0].detach()
    members = model.layout.sources(X).squeeze(-3).bool() & ~model.discounted.unsqueeze(-1)
    parts = [part.cpu().numpy() for part in (X, results, model.censored, members.mT)]
    found = [
        [piles(*(part[batch][rows] for part in parts[:3])) for rows in parts[3][batch]]
        for batch in np.ndindex(y.shape[:-1])
    ]
    return y.new_tensor(found).view_as(model.response.piles)


def sides_of(model: Any) -> Tensor:
    """1 where a training row's latent value is at least its reading, and −1 where at most."""
    y = model.train_targets.detach()
    if model.response.pass_fail:
        return (2 * y - 1).sign()
    # The second stage of a calibration takes every reading as exact.
    if not model.response.is_limited or model.layout.calibration_priors:
        return model.censored
    line = Line.of(model)
    least, most = model.response.limits_at(model.train_inputs[0])
    return model.censored.where(model.censored != 0, _at_limits(line, y, least, most))


def _at_limits(line: Line, values: Tensor, least: Tensor, most: Tensor) -> Tensor:
    results = line.results(values)
    rounding = line.rounding(results)
    return (results >= most - rounding).to(values) - (results <= least + rounding).to(values)


def link_at(model: Any, rows: Tensor, line: Line, noisy: bool = False) -> Warp | Link:
    """The link at transformed rows, `... x q`, between results and latent values in their units."""
    response = model.response
    if response.pass_fail:
        width = model.noise_at(rows).sqrt()
        return Chance(width * torch.finfo(width.dtype).eps if noisy else width)
    warp = response.warp_at(rows).in_units(*line)
    return Limited(warp, *response.limits_at(rows)) if response.is_limited else warp


def hidden_by_limits(link: Link, line: Line, mean: Tensor, variance: Tensor) -> Tensor:
    """`added_noise` on the model's scale, for a reading whose latent value has these moments."""
    return added_noise(mean, variance, *map(line.values, link.cuts()))


def as_gaussian(model: Any, rows: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian readings, and their noise, that stand for later results y of a limited model.

    A result that equals its prediction stands for one that is awaited, and leaves the mean alone.
    It counts as a reading of the latent value itself, or a batch would crowd beside it.
    """
    line = Line.of(model)
    link = link_at(model, rows, line)
    assert isinstance(link, Link)
    mean, variance = model.mixture.marginals(rows)
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
    centre = mean
    if model.response.is_warped:
        centre = mean + model.response.warp_at(rows).drift(mean, model.noise_parts(rows).learnt)
    expected = link.moments(line.results(centre), line.unit.square() * variance)[0]
    results = line.results(y)
    is_awaited = (results - expected).abs() <= torch.finfo(y.dtype).eps ** 0.5 * line.unit
    side = _at_limits(line, y, *link.range())
    lower, upper = link.cuts()
    inside = link(results.clamp(*link.range()))
    value = line.values(inside.where(side == 0, lower.where(side < 0, upper)))
    offset, spread = site(mean - value, variance + noise, side)
    value = value + offset * side.abs()
    spread = spread * side.abs()
    return mean.where(is_awaited, value), noise + spread * ~is_awaited
