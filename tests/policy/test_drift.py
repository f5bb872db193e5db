"""The offsets of batches, from repeated designs."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from botorch_gpplus.policy import drift
from botorch_gpplus.policy.drift import Rows, batch_offsets


def weeks(offsets, seed, noise=0.05, control=True, size=8):
    rng = np.random.default_rng(seed)
    X = rng.random((len(offsets) * size, 2))
    if control:
        X[::size] = X[0]
    batch = np.repeat(range(len(offsets)), size)
    y = np.sin(3 * X[:, 0]) + X[:, 1] + np.take(offsets, batch) + rng.normal(0, noise, len(X))
    return Rows(X, y, y * np.nan, batch)


def test_the_evidence_and_the_offsets_are_those_of_the_dense_model(monkeypatch):
    for name in ("SIGNALS", "NOISES", "DRIFTS"):
        monkeypatch.setattr(drift, name, getattr(drift, name)[2::3])
    monkeypatch.setattr(drift, "NUM_KERNELS", 2)
    rows = weeks([0.3, -0.1, 0], 0, size=4)
    Z = np.eye(3)[rows.batch]
    unit = np.std(rows.y - Z @ rows.y.reshape(3, 4).mean(1))
    y = (rows.y - rows.y.mean()) / unit
    steady = [
        signal**2 * K + noise**2 * np.eye(12) + drift.LEVEL_VARIANCE
        for K in drift._kernels(rows, ())
        for signal in drift.SIGNALS
        for noise in drift.NOISES
    ]
    drifting = [(C + size**2 * Z @ Z.T, size) for C in steady for size in drift.DRIFTS]
    without = [multivariate_normal(cov=C).logpdf(y) for C in steady]
    logs = np.array([multivariate_normal(cov=C).logpdf(y) for C, _ in drifting])
    means = [unit * size**2 * Z.T @ np.linalg.solve(C, y) for C, size in drifting]
    evidence, offsets = drift._posterior(rows, ())
    assert evidence == pytest.approx(logsumexp(logs) - logsumexp(without) - np.log(3), abs=1e-5)
    weights = np.exp(logs - logsumexp(logs))
    values, errors = np.transpose(list(offsets.values()))
    assert values == pytest.approx(weights @ means, abs=1e-6)
    within = [s**2 - s**4 * np.diag(Z.T @ np.linalg.solve(C, Z)) for C, s in drifting]
    variance = weights @ (unit**2 * np.array(within) + (means - values) ** 2)
    assert errors == pytest.approx(variance**0.5, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_only_drift_that_a_control_shows_is_taken_out(seed):
    offsets = [0.6, -0.5, 0.1, -0.2]
    found = batch_offsets(weeks(offsets, seed), [])
    assert [offset.value for offset in found.values()] == pytest.approx(offsets, abs=0.1)
    assert batch_offsets(weeks(offsets, seed, control=False), []) == {}
    for noise in (0, 0.05, 0.5):
        assert batch_offsets(weeks([0] * 4, seed, noise), []) == {}


@pytest.mark.parametrize("factor", [1.5, 10])
def test_a_mistyped_control_moves_no_batch(factor):
    rows = weeks([0] * 4, 0)
    rows.y[8] *= factor
    assert batch_offsets(rows, []) == {}


def test_a_lone_repeat_is_no_evidence():
    rows = weeks([0, 1], 0).take(np.arange(9))
    assert batch_offsets(rows, []) == {}


def test_many_large_batches_are_judged_in_parts(monkeypatch):
    monkeypatch.setattr(drift, "MAX_ROWS", 40)
    monkeypatch.setattr(drift, "MAX_BATCHES", 4)
    offsets = np.tile([0.5, -0.5], 4)
    found = batch_offsets(weeks(offsets, 0, size=500), [])
    assert [offset.value for offset in found.values()] == pytest.approx(offsets, abs=0.1)
