"""The tracker follows a schedule, which needn't be even."""

import numpy as np
import pytest

from edge.engine.input.ring import Ring
from edge.engine.pulses import tracking
from protocol.wire.block import Block, Stream


@pytest.mark.parametrize("seed", range(3))
def test_jittered_pulses_are_timed_along_their_schedule_on_a_clock_that_is_off(seed):
    rng, pulses = np.random.default_rng(seed), 400
    places = np.arange(pulses + 1) + np.append(0, rng.uniform(-0.3, 0.3, pulses))
    true_samples = 200.3 + 100 * (1 + 80e-6) * places[:-1]
    since = np.arange(100 * pulses + 400)[:, None] - true_samples - 4
    counts = (1e4 * np.exp(-0.5 * (since / 1.5) ** 2)).sum(axis=1) + rng.normal(0, 20, len(since))
    block = Block(Stream("s", 1e5, ("A",), 1.0), 0, counts.astype(np.int32)[:, None])
    ring = Ring(block, len(counts), len(counts))
    ring.add(block, 0, len(counts))

    probes, tracks = np.array([tracking.make_probe(0, 1, -3, 13)]), np.zeros(1, tracking.TRACK)
    track = tracks[0]
    track["onset_sample"], track["period_samples"], track["centroid_lag_samples"] = 200, 100, 4.5
    track["onset_variance"], track["period_variance"] = 0.25, 1e-4
    onsets_samples, amplitudes = np.empty((2, pulses))
    tracking.follow(ring.sums, probes, tracks, places, onsets_samples, amplitudes, np.inf)
    assert onsets_samples[20:] == pytest.approx(true_samples[20:], abs=0.1)
    assert track["period_samples"] == pytest.approx(100.008, abs=2e-4)
