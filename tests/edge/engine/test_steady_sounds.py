"""An eASSR through a processor. The pedestals and the noise here share nothing with the simulator's."""

import evokd
import numpy as np
import pytest
from scipy import signal

from edge.engine.measures import sound_origin

RATE_HZ = 500
MODULATIONS_HZ = np.array([30, 34, 38, 42, 46])
TRIAL_S = 0.5
EPOCHS = 8
LATENCY_MS = 45.0


class Recording:
    """Channels in a row from the left ear to the right, with noise that neighbours share."""

    def __init__(self, channels):
        self.places = np.linspace(-1, 1, channels)
        self.order = np.tile(np.arange(len(MODULATIONS_HZ)), EPOCHS)
        self.starts = RATE_HZ + np.arange(len(self.order)) * round((TRIAL_S + 0.1) * RATE_HZ)
        shared = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(self.places, self.places)) / 2))
        shape = channels, self.starts[-1] + RATE_HZ
        self.values_uv = 0.8 * shared @ np.random.default_rng(channels).standard_normal(shape)
        self.truth_uv = np.zeros((channels, len(MODULATIONS_HZ)), complex)

    def _add(self, pattern_uv, delay_ms, wave):
        for start, hz in zip(self.starts, MODULATIONS_HZ[self.order], strict=True):
            time_s = (np.arange(self.values_uv.shape[1]) - start) / RATE_HZ - delay_ms / 1000
            during = (time_s >= 0) & (time_s < TRIAL_S)
            self.values_uv[:, during] += np.outer(pattern_uv, wave(time_s[during], hz))
        return self

    def with_pedestal(self, size_uv, delay_ms, side=-1):
        """It is compressed, overshoots at each start, and shrinks with the modulation frequency."""

        def wave(time_s, hz):
            return (
                np.abs(np.sin(np.pi * hz * time_s)) ** 0.8 * (1 + np.exp(-time_s / 0.04)) * (38 / hz) ** 0.5
            )

        return self._add(size_uv * (1.2 * np.exp(-3 * np.abs(self.places - side)) - 0.2), delay_ms, wave)

    def with_response(self, size_uv=1.0):
        pattern_uv = size_uv * (0.7 + 0.3 * self.places**2)
        played_share = 1 - LATENCY_MS / 1000 / TRIAL_S
        turns = np.exp(-2j * np.pi * MODULATIONS_HZ * LATENCY_MS / 1000)
        self.truth_uv = played_share * np.outer(pattern_uv, turns)
        return self._add(pattern_uv, LATENCY_MS, lambda time_s, hz: np.cos(2 * np.pi * hz * time_s))

    def analysed(self, montage=None, with_envelopes=False, **rig):
        tone = {"duration_s": TRIAL_S, "measures": ["assr"], "source": "processor"}
        trials = [
            {"trigger": code, "segment": [tone | {"name": f"am{hz}", "modulation_hz": hz}]}
            for code, hz in enumerate(MODULATIONS_HZ.tolist(), 1)
        ]
        for trial, hz in zip(trials, MODULATIONS_HZ, strict=True) if with_envelopes else ():
            envelope = np.sin(np.pi * hz * np.arange(0, TRIAL_S, 0.002)) ** 2
            trial["segment"][0]["sound_envelope"] = envelope.tolist()
        return evokd.analyze_array(
            self.values_uv,
            {"trial": trials, "montage": montage or {}, "rig": rig},
            sample_rate_hz=RATE_HZ,
            channels=[f"E{index}" for index in range(len(self.places))],
            triggers=zip(self.starts.tolist(), (self.order + 1).tolist(), strict=True),
        )


def by_channel(results, name):
    return np.reshape([getattr(each, name) for each in results.estimates], (len(MODULATIONS_HZ), -1)).T


def errors_uv(results, recording):
    phasors_uv = by_channel(results, "amplitude_uv") * np.exp(
        1j * np.radians(by_channel(results, "phase_deg"))
    )
    return np.abs(phasors_uv - recording.truth_uv)


def test_two_large_pedestals_are_removed_from_every_estimate():
    recording = Recording(12).with_pedestal(90, 8).with_pedestal(-40, 17, side=1).with_response()
    results = recording.analysed()
    (condition,) = results.conditions
    assert condition.detected
    assert condition.latency_ms == pytest.approx(LATENCY_MS, abs=4)
    assert condition.amplitude_uv == pytest.approx(np.abs(recording.truth_uv).mean(), rel=0.2)
    assert condition.ruled_out_uv > np.abs(recording.truth_uv).mean()
    assert errors_uv(results, recording).max() < 0.4
    assert (errors_uv(results, recording) < 2.5 * by_channel(results, "noise_uv")).all()
    assert len(results.group_delays) == 12
    assert [each.latency_ms for each in results.group_delays] == pytest.approx([LATENCY_MS] * 12, abs=6)


def test_a_dead_channel_is_left_out_and_the_others_are_still_cleaned():
    recording = Recording(4).with_pedestal(60, 10).with_response()
    recording.values_uv[1, 13 * RATE_HZ :] = np.nan
    results = recording.analysed()
    assert results.conditions[0].detected
    assert errors_uv(results, recording)[[0, 2, 3]].max() < 0.4
    assert by_channel(results, "detected")[3].any()
    assert set(by_channel(results, "origin")[1]) == {"unverified"}
    assert (errors_uv(results, recording)[1] < 2.5 * by_channel(results, "noise_uv")[1]).all()


def test_one_channel_under_a_large_pedestal_says_that_it_cannot_tell():
    recording = Recording(1).with_pedestal(90, 10).with_response(0.5)
    results = recording.analysed()
    (condition,) = results.conditions
    assert (condition.significant, condition.origin, condition.latency_ms) == (True, "unverified", None)
    assert 0.45 < condition.ruled_out_uv < 10
    assert {each.reason for each in results.estimates} == {sound_origin.HIDDEN_BY_PEDESTAL.reason}
    assert (errors_uv(results, recording) < 2.5 * by_channel(results, "noise_uv")).all()


def test_pedestals_through_a_notch_and_an_average_reference_are_no_response():
    recording = Recording(8).with_pedestal(100, 5).with_pedestal(3, 20, side=1)
    recording.values_uv = signal.lfilter(*signal.iirnotch(50, 10, RATE_HZ), recording.values_uv)
    results = recording.analysed({"reference": "average"})
    (condition,) = results.conditions
    assert (condition.significant, condition.detected) == (True, False)
    assert not by_channel(results, "detected").any()
    assert (errors_uv(results, recording) < 3 * by_channel(results, "noise_uv")).all()


@pytest.mark.parametrize("channels", [1, 2])
def test_a_small_pedestal_after_an_early_trigger_is_no_response(channels):
    (condition,) = Recording(channels).with_pedestal(3, LATENCY_MS).analysed().conditions
    assert (condition.detected, condition.reason) == (False, sound_origin.MAY_BE_LATE_PEDESTAL.reason)


def test_a_large_pedestal_shows_that_the_trigger_was_early():
    recording = Recording(2).with_pedestal(50, 38).with_pedestal(3, LATENCY_MS, side=1)
    assert not recording.analysed().conditions[0].detected


def test_one_channel_shows_a_response_by_its_delay_once_the_triggers_latency_is_given():
    recording = Recording(1).with_response()
    results = recording.analysed(trigger_latency_ms=0)
    assert results.conditions[0].detected
    assert by_channel(results, "detected").all()
    assert errors_uv(results, recording).max() < 0.2


def test_sounds_that_each_have_their_own_envelope_are_still_one_stimulus():
    (condition,) = Recording(2).with_pedestal(30, 10).with_response().analysed(with_envelopes=True).conditions
    assert condition.detected
