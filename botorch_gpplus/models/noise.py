"""The noise of new observations, on a scale that may be warped."""

from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from botorch_gpplus.modules.ensemble import Ensemble, stretched
from botorch_gpplus.outcomes.warp import Warp


class Noise(NamedTuple):
    """A variance in two parts.

    Attributes:
        learnt: On the warped scale.
        given: Of the result itself, as the user stated it.
    """

    learnt: Tensor
    given: Tensor

    def added_to(
        self, prediction: MultivariateNormal, warp: Warp | None, learnt: bool, given: bool
    ) -> MultivariateNormal:
        """The prediction with either part added. The mean result is the same with or without."""
        mean = prediction.mean
        covariance = prediction.lazy_covariance_matrix
        inner = self.learnt * learnt
        outer = self.given
        if warp is not None:
            # The noise-free response is the mean result, which lies off the median.
            mean = mean if learnt else mean + warp.drift(mean, self.learnt)
            if given:
                shift, outer = warp.with_noise(mean, prediction.variance + inner, outer)
                mean = mean + shift
        if learnt or given:
            covariance = covariance + DiagLinearOperator((inner + outer * given).expand_as(mean))
        return type(prediction)(mean, covariance)

    def of_results(self, y: Tensor, warp: Warp, stated: Tensor | None) -> Tensor:
        """The warped variance of the results y. `stated` replaces it wherever that is not NaN."""
        stretch = warp.slope(y).square()
        expected = self.learnt + stretched(self.given, stretch)
        if stated is None:
            return expected
        return stretched(stated.nan_to_num(), stretch).where(~stated.isnan(), expected)


def by_source(ensemble: Ensemble, X: Tensor, outlier_mask: Tensor) -> Tensor:
    """Each source's learnt and given noise, `batch x 1 x sources x 2`, from observed variances.

    A source's own rows say what to expect of it, and little of the others.
    """
    noise = ensemble.train_noise(X).mean(-2, keepdim=True)
    known = ensemble.noise_is_known(X)
    parts = torch.stack([noise * ~known, noise * known], -1)
    member = ensemble.response.layout.sources(X) * ~outlier_mask[..., None, :, None]
    count = member.sum(-2).unsqueeze(-1)
    return (member.mT @ parts / count.clamp_min(1)).where(count > 0, parts.mean(-2, True))


def expected_noise(ensemble: Ensemble, X: Tensor, table: Tensor | None) -> Noise:
    """The noise at each row of X: from the likelihood, or from a `by_source` table."""
    if table is not None:
        return Noise(*(ensemble.response.layout.sources(X) @ table).squeeze(-3).unbind(-1))
    noise = ensemble.train_noise(X.double()).mean(-2).to(X.dtype)
    known = ensemble.noise_is_known(X).squeeze(-2)
    return Noise(noise * ~known, noise * known)
