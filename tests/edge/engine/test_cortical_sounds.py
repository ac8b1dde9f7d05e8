"""Cortical responses to a sound through a processor. The heads here are built by hand, and not by the simulator."""

import evokd
import mne
import numpy as np
import pytest
from scipy.signal import butter, detrend, lfilter, sosfilt

from edge.engine.analysis import Analysis
from edge.engine.epochs.epoch import Epoch, PulseAmplitudes
from edge.engine.epochs.grid import frame_grid
from edge.engine.input.channels import Channels
from edge.engine.model.standing import Standing
from protocol import InputError
from protocol.plan import Plan

RATE_HZ = 250
TOKEN = {"name": "ba", "duration_s": 0.7, "source": "processor", "sound_s": 0.2, "measures": ["acc"]}
TIMES_S = np.arange(RATE_HZ) / RATE_HZ


def bump(at_s, width_s):
    return np.exp(-0.5 * ((TIMES_S - at_s) / width_s) ** 2)


def adult(late_s=0.0):
    """N1 at 110 ms, and about 6 µV from N1 to P2."""
    return 3 * (bump(0.19 + late_s, 0.03) - bump(0.11 + late_s, 0.02))


def gate(length_s=0.2, from_s=0.01):
    """It overshoots, and has ramps of 8 ms."""
    since_s = TIMES_S - from_s
    opened = np.clip(since_s / 0.008, 0, 1) * np.clip((length_s - since_s) / 0.008, 0, 1)
    return opened * (1 + 0.4 * np.exp(-np.maximum(since_s, 0) / 0.05))


def discharge(wave):
    return lfilter([0.04], [1, -0.96], wave)


def analyse(
    locked_uv,
    segment=TOKEN,
    epochs=40,
    every_s=1.0,
    lead_s=0.5,
    seed=0,
    noise_uv=2.0,
    drift=0.0,
    flat=(),
    **tables,
):
    """`locked_uv` is (channels, times). The channels' noise is partly shared. The first is `flat` in those epochs."""
    rng, channels = np.random.default_rng(seed), len(locked_uv)
    onsets = np.rint((lead_s + every_s * np.arange(epochs)) * RATE_HZ).astype(int)
    white = rng.normal(size=(channels + 1, onsets[-1] + 2 * RATE_HZ))
    coloured = lfilter([0.44], [1, -0.9], white)
    eeg_uv = noise_uv * (coloured[1:] + coloured[0]) + 5000 + drift * np.arange(white.shape[1]) / RATE_HZ
    for onset in onsets:
        eeg_uv[:, onset : onset + RATE_HZ] += locked_uv
    for onset in onsets[list(flat)]:
        eeg_uv[0, onset : onset + RATE_HZ] = 5000
    plan = {"trial": [{"trigger": 1, "segment": [segment]}]} | tables
    info = mne.create_info([f"E{at}" for at in range(channels)], RATE_HZ, "eeg")
    raw = mne.io.RawArray(1e-6 * eeg_uv, info, verbose=False)
    return evokd.analyze(raw, plan, triggers=[(int(onset), 1) for onset in onsets])


def waveforms(found):
    """The times in seconds, and the values in µV as (channels, times)."""
    (evoked,) = found.to_evokeds().values()
    return evoked.times, 1e6 * evoked.data


def error_uv(found, truth_uv):
    times_s, values_uv = waveforms(found)
    expected_uv = np.array([np.interp(times_s, TIMES_S, each, left=0) for each in truth_uv])
    return np.sqrt(np.mean((values_uv - expected_uv) ** 2))


def cap(channels):
    """A response that turns over across the scalp, and a pedestal of 80 µV whose discharge has its own pattern."""
    place = np.linspace(0, 1, channels)
    response_uv = np.outer(np.cos(2.5 * place), adult())
    pedestal_uv = np.outer(80 * np.exp(-8 * (1 - place)), gate())
    return response_uv, pedestal_uv + np.outer(20 * np.exp(-40 * (place - 0.7) ** 2), discharge(gate()))


def test_a_cap_gives_the_response_and_its_waveform_from_under_the_pedestal():
    response_uv, pedestal_uv = cap(24)
    found, without = analyse(response_uv + pedestal_uv), analyse(response_uv)
    (condition,) = found.results.conditions
    assert condition.detected
    assert condition.latency_ms == pytest.approx(110, abs=10)
    assert condition.amplitude_uv == pytest.approx(np.ptp(adult()), rel=0.25)
    assert error_uv(found, response_uv) < 2 * error_uv(
        without, response_uv
    )  # left in, the pedestal gives 30 times
    assert "bad_channel" not in [each.code for each in found.results.warnings]
    by_channel = [each.detected for each in found.results.estimates]
    assert by_channel[0]
    assert not by_channel[14]  # the response turns over here


@pytest.mark.parametrize(
    "pedestal_uv",
    [
        cap(12)[1],
        np.outer([1, 4], 20 * gate()),
        -8 * discharge(gate())[None],
        6 * gate(from_s=0.09)[None],
        -6 * gate(length_s=0.11)[None],
        10 * np.sin(np.pi * np.clip((TIMES_S[None] - 0.01) / 0.2, 0, 1)) ** 2,
        sosfilt(butter(2, 2, "high", fs=RATE_HZ, output="sos"), 30 * gate()[None]),
    ],
    ids=["a cap", "two channels", "discharge alone", "late", "too short", "no edges", "high-passed"],
)
def test_a_pedestal_alone_is_significant_and_never_detected(pedestal_uv):
    found = analyse(pedestal_uv, epochs=30)
    assert found.results.conditions[0].significant
    assert "pedestal" in found.results.conditions[0].reason
    assert not any(each.detected for each in [*found.results.conditions, *found.results.estimates])


def test_one_channel_is_rid_of_its_pedestal():
    found = analyse((adult() + 30 * gate(0.03))[None], TOKEN | {"sound_s": 0.03})
    assert found.results.conditions[0].detected
    assert error_uv(found, adult()[None]) < 0.8  # the pedestal's own RMS is 7 µV


@pytest.mark.parametrize(
    ("source", "cortex", "starts_s"),
    [("acoustic", {}, -0.1), ("acoustic", {"baseline_s": 0.2}, -0.2), (None, {}, 0.0)],
)
def test_the_waveform_begins_at_its_baseline_whatever_the_drift(source, cortex, starts_s):
    """The first sound comes before a whole baseline has been recorded."""
    segment = TOKEN | {"source": source}
    found = analyse(adult()[None], segment, epochs=20, lead_s=0.05, drift=50, noise_uv=0.3, cortex=cortex)
    times_s, values_uv = waveforms(found)
    assert times_s[0] == pytest.approx(starts_s, abs=0.005)
    assert abs(values_uv[0, times_s < 0].sum()) < 1e-4
    assert error_uv(found, adult()[None]) < 0.25
    assert found.results.estimates[0].epochs >= 19


def test_short_segments_may_follow_each_other_closely():
    short = TOKEN | {"duration_s": 0.3, "sound_s": 0.06}
    locked_uv = np.outer([1, 1], adult()) + np.outer([25, -4], gate(0.06) + discharge(gate(0.06)))
    (condition,) = analyse(locked_uv, short, every_s=0.32).results.conditions
    assert condition.detected
    assert condition.latency_ms == pytest.approx(110, abs=10)
    with pytest.raises(InputError, match=r"needs duration_s of 0\.25"):
        analyse(locked_uv, short | {"duration_s": 0.2})


@pytest.mark.parametrize("cortex", [{}, {"waves": "child"}])
def test_a_childs_late_p1_is_found_and_named(cortex):
    child_uv = 8 * bump(0.22, 0.06) - 3 * bump(0.45, 0.08)
    locked_uv = np.outer([1, 0.9], child_uv) + np.outer([3, 40], gate(0.03))
    found = analyse(locked_uv, TOKEN | {"sound_s": 0.03}, cortex=cortex)
    assert found.results.conditions[0].detected
    assert found.results.conditions[0].latency_ms == pytest.approx(220, abs=20)
    assert found.results.estimates[0].peaks.keys() == {"P1", "N2"}
    assert found.results.estimates[0].amplitude_uv == pytest.approx(np.ptp(child_uv), rel=0.2)


def test_a_sound_that_opens_with_silence_and_has_a_gap_is_followed_by_its_envelope():
    envelope = [0.0] * 50 + [1.0] * 30 + [0.0] * 20 + [0.3] * 40
    segment = TOKEN | {"sound_s": 0.28, "sound_envelope": envelope}
    pedestal_uv = np.outer([20, -3], gate(0.06, 0.11) + 0.7 * gate(0.08, 0.21))
    assert not analyse(pedestal_uv, segment, epochs=30).results.conditions[0].detected
    (condition,) = analyse(pedestal_uv + adult(late_s=0.1), segment).results.conditions
    assert condition.detected
    assert condition.latency_ms == pytest.approx(210, abs=10)
    with pytest.raises(InputError, match=r"opens with 0\.1 s of silence"):
        analyse(pedestal_uv, segment | {"duration_s": 0.3})


def test_a_large_pedestal_is_not_subtracted_as_a_blink():
    locked_uv = np.outer([1, 1], adult()) + np.outer([100, -10], gate())
    found = analyse(locked_uv, artifact={"blinks": True})
    assert found.results.conditions[0].detected
    assert error_uv(found, np.outer([1, 1], adult())) < 0.8


def test_a_dead_and_a_noisy_electrode_spoil_no_other():
    response_uv, pedestal_uv = cap(12)
    noise_uv = np.where(np.arange(12) == 3, 60.0, 2.0)[:, None] * (np.arange(12) != 5)[:, None]
    locked_uv = (response_uv + pedestal_uv) * (np.arange(12) != 5)[:, None]
    found = analyse(locked_uv, noise_uv=noise_uv)
    assert found.results.conditions[0].detected
    assert found.results.conditions[0].latency_ms == pytest.approx(110, abs=10)
    assert not found.results.estimates[3].detected
    assert not found.results.estimates[5].detected


def test_samples_without_noise_give_no_verdict():
    assert not analyse(cap(3)[1], epochs=12, noise_uv=0.0).results.conditions[0].detected


def test_the_method_none_leaves_the_pedestal_in_the_waveform():
    locked_uv, token = (30 * gate(0.03) + adult())[None], TOKEN | {"sound_s": 0.03}
    cleaned, left = (analyse(locked_uv, token, 24, artifact={"method": each}) for each in ("auto", "none"))
    assert np.ptp(waveforms(cleaned)[1]) < 8
    assert cleaned.results.conditions[0].detected
    assert np.ptp(waveforms(left)[1]) > 25
    assert [each.results.estimates[0].method for each in (cleaned, left)] == ["auto", "none"]
    assert not left.results.conditions[0].detected


def test_speech_that_moves_its_pedestal_in_the_shape_of_a_response_is_not_detected():
    """Under a level sound the same samples are a response beside the implant, and are detected as one."""
    place, length_s = np.linspace(0, 1, 12), 0.4
    near_the_implant = 60 * np.exp(-8 * (1 - place))
    moved_uv = np.outer(near_the_implant * np.cos(12 * place), 0.03 * adult())
    locked_uv = np.outer(near_the_implant, gate(length_s)) + moved_uv
    level = TOKEN | {"sound_s": length_s}
    speech = level | {"sound_envelope": [1.0] * 100 + [0.7] * 100}
    assert analyse(locked_uv, level).results.conditions[0].detected
    assert not analyse(locked_uv, speech).results.conditions[0].detected


@pytest.mark.parametrize("flat", [range(5, 40, 2), range(6, 40)], ids=["now and then", "for good"])
def test_a_failing_electrode_costs_the_verdict_few_epochs(flat, monkeypatch):
    weighed_epochs, take = [], Standing.take
    monkeypatch.setattr(Standing, "take", lambda *given: weighed_epochs.append(given[2]) or take(*given))
    assert analyse(cap(6)[1], flat=flat).results.estimates[0].epochs <= 23
    assert weighed_epochs[-1] >= 30


def test_blink_removal_does_not_feed_the_means_noise_back_beside_a_pedestal():
    """A blink's fit copies whatever is set aside into its epoch. Until a verdict, only the pedestal may be."""
    plan = Plan.model_validate({"trial": [{"trigger": 1, "segment": [TOKEN]}], "artifact": {"blinks": True}})
    analysis, rng = Analysis(plan, Channels(("Cz",), np.arange(1))), np.random.default_rng(0)
    grid, points = frame_grid(RATE_HZ, 1, pulsed=False), round(0.7 * RATE_HZ)
    for _ in range(24):
        levels_uv = (60 * gate() + rng.normal(0, 4, RATE_HZ))[None, :points]
        amplitudes, ones = PulseAmplitudes(1.0, np.ones(points), 0j), np.ones(1)
        lead_in_uv = rng.normal(0, 4, (1, 30))
        analysis.add(
            Epoch(
                "ba",
                grid,
                np.zeros((1, 1)),
                None,
                levels_uv,
                amplitudes,
                ones,
                ones,
                ones > 0,
                lead_in_uv=lead_in_uv,
            )
        )
    (acc,) = analysis.measures["ba"]
    times_ms, known_uv = acc._row_ms, acc._known_uv()[0]
    assert np.ptp(known_uv) > 50
    late = times_ms > 400  # where the mean holds noise alone
    assert detrend(known_uv[late]).std() < 0.75 * detrend(acc.table.mean_row()[0, late]).std()
