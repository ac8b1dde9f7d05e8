"""The joint eASSR's algebra and the pooled channel's weights, against scipy and closed forms."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from edge.engine.artifact.short_memory import short_covariance
from edge.engine.statistics.late_response import RESPONSE_SD_UV, LateResponse
from edge.engine.statistics.pooling import pool_weights

FREQUENCIES_HZ = (30.0, 34.0, 38.0, 42.0, 46.0)
DELAYS_MS = np.linspace(20, 100, 9)
TURNS = np.exp(-2j * np.pi * np.outer(FREQUENCIES_HZ, DELAYS_MS) / 1000)
PRIOR = np.full(len(DELAYS_MS), 1 / len(DELAYS_MS))
ARTIFACT_UV2 = 3.0**2 * short_covariance(FREQUENCIES_HZ)
COVARIANCE_UV2 = ARTIFACT_UV2 + 0.1**2 * np.eye(len(FREQUENCIES_HZ))


def draw(rng, count):
    white = rng.normal(size=(count, len(FREQUENCIES_HZ), 2)) @ [1, 1j] / np.sqrt(2)
    return white @ np.linalg.cholesky(COVARIANCE_UV2).T


def fitted(phasors_uv):
    square = (*phasors_uv.shape, len(FREQUENCIES_HZ))
    matrices = (np.broadcast_to(each, square) for each in (ARTIFACT_UV2, np.linalg.inv(COVARIANCE_UV2)))
    return LateResponse(phasors_uv, *matrices, TURNS, PRIOR)


def log_density(phasors_uv, covariance):
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]]) / 2
    return multivariate_normal(cov=real).logpdf(np.hstack([phasors_uv.real, phasors_uv.imag]))


def test_the_odds_are_the_ratio_of_two_gaussian_likelihoods_and_never_more():
    phasors_uv = draw(np.random.default_rng(0), 200) + 0.47 * TURNS[:, 2]
    by_delay = [
        log_density(phasors_uv, COVARIANCE_UV2 + RESPONSE_SD_UV**2 * np.outer(turn, turn.conj()))
        for turn in TURNS.T
    ]
    exact = logsumexp(by_delay, axis=0, b=PRIOR[:, None]) - log_density(phasors_uv, COVARIANCE_UV2)
    found = fitted(phasors_uv).log_odds()
    assert np.all(found <= exact + 1e-6)
    assert np.mean(np.isclose(found, exact)) > 0.7  # the rest have a remainder that counts as noise


def test_what_is_ruled_out_covers_the_response():
    phasors_uv = draw(np.random.default_rng(1), 1000) + 0.47 * TURNS[:, 2]
    ruled_out_uv = fitted(phasors_uv).ruled_out_uv(-np.log(0.01))
    assert np.mean(ruled_out_uv > 0.47) > 0.99
    assert np.median(ruled_out_uv) < 3 * 0.47


@pytest.mark.parametrize("seed", range(5))
def test_no_short_causal_artifact_looks_late(seed):
    """Each is noise that fades over 10 ms, at the size that the engine would allow for it."""
    rng, times_ms = np.random.default_rng(seed), np.arange(0, 10, 0.1)
    shapes = rng.normal(size=(400, len(times_ms))) * (1 - times_ms / 10)
    phasors_uv = shapes @ np.exp(-2j * np.pi * np.outer(times_ms, FREQUENCIES_HZ) / 1000)
    phasors_uv *= 1.5 / np.sqrt(np.mean(np.abs(phasors_uv) ** 2, axis=1, keepdims=True))
    phasors_uv += 0.1 * rng.normal(size=(*phasors_uv.shape, 2)) @ [1, 1j] / np.sqrt(2)
    assert np.mean(fitted(phasors_uv).log_odds() > -np.log(0.01)) <= 0.01


def test_one_stray_frequency_is_no_response():
    phasors_uv = draw(np.random.default_rng(2), 200)
    phasors_uv[:, 2] += 3.0
    assert np.mean(fitted(phasors_uv).log_odds() > -np.log(0.01)) <= 0.01


def pooled(covariance, good=(True, True, True)):
    noise = (
        np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, (20_000, 2)).transpose(2, 0, 1)
    )
    return pool_weights(noise + 5.0, np.ones(noise.shape[:2], bool), np.array(good))


def test_the_pooled_channel_has_the_least_noise():
    covariance = np.array([[1.0, 0.6, 0.1], [0.6, 1.0, 0.1], [0.1, 0.1, 2.0]])
    best = np.linalg.solve(covariance, np.ones(3))
    assert pooled(covariance) == pytest.approx(best / best.sum(), abs=0.02)


def test_a_channel_that_is_too_quiet_or_bad_does_not_take_over():
    assert pooled(np.diag([1e-4, 1, 1])) == pytest.approx([1 / 3] * 3, abs=0.02)
    assert pooled(np.eye(3), good=(True, False, True)) == pytest.approx([0.5, 0, 0.5], abs=0.02)
