"""The one model, against scipy's Gaussian density and against its own promise of an error rate."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from edge.engine.model import evidence, scalp
from edge.engine.model.sources import SIZE_STEP, SIZES_UV, Response, Rival, gather

COORDINATES = 7


def log_ratio(values, covariance):
    """Of signal with this covariance plus unit noise, against the noise alone."""
    unit = np.eye(values.size)
    return multivariate_normal(cov=unit + covariance).logpdf(values.ravel()) - multivariate_normal(
        cov=unit
    ).logpdf(values.ravel())


def covariances(rival, kind, gain, patterns):
    """Each of a rival's possibilities in full, with its log prior."""
    sizes = [at for at, uv in enumerate(SIZES_UV) if rival.least_uv <= uv <= rival.most_uv]
    for form, size, pattern, spread in itertools.product(
        rival.forms, sizes, range(len(patterns.rotations)), range(len(patterns.steps))
    ):
        steps = patterns.steps[spread]
        sds = np.where(steps <= size, gain * SIZES_UV[size] / SIZE_STEP ** steps.astype(float), 0)
        over_axes = patterns.rotations[pattern].T * sds**2 @ patterns.rotations[pattern]
        log_prior = (
            patterns.log_priors[kind % len(patterns.log_priors), pattern] + patterns.spread_log_priors[spread]
        )
        yield np.kron(over_axes, form @ form.T), log_prior - np.log(len(rival.forms) * len(sizes))


@pytest.mark.parametrize("axes", [1, 2])
def test_the_likelihoods_are_those_of_the_full_gaussian_mixture(axes, monkeypatch):
    rng = np.random.default_rng(axes)
    values, gain = 3 * rng.normal(size=(axes, COORDINATES)), 1.7
    response = Response(rng.normal(size=(2, axes, COORDINATES, 2)), np.array([1.5]))
    rivals = [
        Rival("a", [rng.normal(size=(COORDINATES, 3))], 0.5, 1.0, chance=0.3),
        Rival("b", [rng.normal(size=(COORDINATES, shapes)) for shapes in (1, 2)], 2.0, 3.0, chance=0.2),
    ]
    patterns = scalp.ONE_CHANNEL
    if axes == 2:
        expected = [scalp.Expected(np.array([1.0, share]), 0.3, 0.1) for share in (0.2, -1.0)]
        patterns = scalp.two_channels(values, np.array([[1.0, 0.0], [-0.4, 1.3]]), expected)
        assert np.exp(patterns.log_priors).sum(axis=1) == pytest.approx(1)
        assert np.exp(patterns.spread_log_priors).sum() == pytest.approx(1)
    own = [1.5**2 * flat @ flat.T for flat in response.forms.reshape(2, -1, 2)]
    alone, beside = [], []
    for kind, rival in enumerate(rivals):
        each = list(covariances(rival, kind, gain, patterns))
        alone.append(logsumexp([prior + log_ratio(values, other) for other, prior in each]))
        beside.append(
            logsumexp([prior + log_ratio(values, other + one) for other, prior in each for one in own])
        )
    nothing_beside = logsumexp([log_ratio(values, one) for one in own])
    whole = logsumexp([nothing_beside, *beside], b=np.array([0.5, 0.3, 0.2]) / len(own))

    found = evidence.weigh(values, response, gather(rivals), gain, patterns)
    assert list(found.rivals_alone.values()) == pytest.approx(alone)
    assert found.with_response <= whole + 1e-9
    monkeypatch.setattr(evidence, "_MOST_TRIED_ALONE", 10**6)
    monkeypatch.setattr(evidence, "_NEGLIGIBLE", 1e9)
    found = evidence.weigh(values, response, gather(rivals), gain, patterns, most_tried=10**6)
    assert found.log_evidence == pytest.approx(whole - max(0, *alone))


def test_a_rival_like_the_response_passes_at_most_alpha_however_often_it_is_read_and_a_response_passes():
    rng, alpha, runs = np.random.default_rng(5), 0.1, 60
    shape = rng.normal(size=(COORDINATES, 1))
    rival = Rival("any shape", [np.eye(COORDINATES)], 0.05, 1.0)
    rivals = gather([rival])

    def ever_passes(truth):
        total = np.zeros(COORDINATES)
        for epochs in range(10, 210, 10):
            total += 10 * truth + np.sqrt(10) * rng.normal(size=COORDINATES)
            response = Response(np.sqrt(epochs) * shape[None, None], np.array([0.3, 1.0]))
            found = evidence.weigh(
                total[None] / np.sqrt(epochs), response, rivals, np.sqrt(epochs), scalp.ONE_CHANNEL
            )
            if found.log_evidence > -np.log(alpha):
                return True
        return False

    sizes_uv = SIZES_UV[(rival.least_uv <= SIZES_UV) & (rival.most_uv >= SIZES_UV)]
    assert (
        sum(ever_passes(rng.choice(sizes_uv) * rng.normal(size=COORDINATES)) for _ in range(runs))
        <= alpha * runs
    )
    assert all(ever_passes(0.5 * shape[:, 0]) for _ in range(5))
