"""A processor's pedestal in the cleaned signal. The pedestals here have a form that the simulator doesn't."""

import tracemalloc
from dataclasses import dataclass, replace

import mne
import numpy as np
import pytest
from scipy.signal import fftconvolve, lfilter
from scipy.special import expit

from edge.engine import Engine
from edge.engine.live_signal import pedestals
from edge.export.cleaned import write_cleaned
from hal.files import BdfWriter
from protocol.plan import Plan
from protocol.results.events import Signal
from protocol.wire.block import Block, Stream, part_of
from tests.edge.engine.recordings import cut, run

TOKEN = {"duration_s": 0.5, "sound_s": 0.12}
FINE_HZ = 4096


def plan_of(*segments, repeat=1, **tables):
    named = [{"name": f"s{at}", "source": "processor"} | each for at, each in enumerate(segments)]
    return Plan.model_validate({"trial": [{"trigger": 1, "repeat": repeat, "segment": named}]} | tables)


@dataclass
class Recording:
    """Each array is (samples, channels)."""

    rate_hz: float
    eeg_uv: np.ndarray
    pedestal_uv: np.ndarray
    response_uv: np.ndarray
    triggers: np.ndarray

    @property
    def block(self):
        status = np.zeros(len(self.eeg_uv), np.uint32)
        status[self.triggers[:, None] + np.arange(round(0.01 * self.rate_hz))] = 1
        stream = Stream("test", self.rate_hz, tuple(f"E{at}" for at in range(self.eeg_uv.shape[1])), 1.0)
        return Block(
            stream, 0, (self.eeg_uv + self.pedestal_uv + self.response_uv).astype(np.float32), status
        )

    def left_uv(self, signal_uv):
        return signal_uv - self.eeg_uv - self.response_uv

    def share_left(self, signal_uv, from_trial=0, to_trial=None):
        """Of the pedestal's RMS."""
        part = slice(self.triggers[from_trial], to_trial and self.triggers[to_trial])
        return np.linalg.norm(self.left_uv(signal_uv)[part]) / np.linalg.norm(self.pedestal_uv[part])


def record(
    plan,
    trials,
    channels=1,
    rate_hz=500,
    pauses_s=(0.2, 0.4),
    size_uv=80,
    silent=(),
    late_s=0,
    n1_uv=0,
    seed=0,
):
    """A sagging gate, and a discharge by a power law on other channels. A trigger is up to a sample off."""
    rng, (trial,) = np.random.default_rng(seed), plan.trial
    onsets_s = 0.5 + np.cumsum([0, *(trial.duration_s + rng.uniform(*pauses_s, trials))])
    fine_s = np.arange(round(onsets_s[-1] * FINE_HZ)) / FINE_HZ
    gate, waves = np.zeros((2, len(fine_s)))
    for onset_s in np.delete(onsets_s[:-1], list(silent)):
        for start_s, segment in trial.timeline():
            near = slice(
                *np.searchsorted(fine_s, onset_s + start_s + np.array([0, segment.duration_s + 0.5]))
            )
            since_s, sound_s = fine_s[near] - onset_s - start_s, segment.sound_s or segment.duration_s
            is_on = expit((since_s - 0.009) / 7e-4) - expit((since_s - 0.009 - sound_s) / 7e-4)
            height = 0.6 + 0.4 / (1 + (since_s + start_s) / 0.05)
            if segment.modulation_hz:
                height *= np.sqrt(0.6 - 0.4 * np.cos(2 * np.pi * segment.modulation_hz * (since_s - 0.009)))
            gate[near] += is_on * height * bool(segment.source)
            waves[near] += np.exp(-(((since_s - 0.19) / 0.04) ** 2)) - np.exp(
                -(((since_s - 0.11) / 0.025) ** 2)
            )
    memory = (1 + fine_s[:FINE_HZ] / 0.04) ** -2.5
    discharge = fftconvolve(gate, memory / memory.sum())[: len(gate)]
    times_s, places = np.arange(int(fine_s[-1] * rate_hz)) / rate_hz, np.linspace(0, 1, channels)

    def spread(course, pattern):
        return np.outer(np.interp(times_s, fine_s, course), pattern)

    pedestal_uv = size_uv * (spread(gate, np.exp(-3 * places)) - 0.3 * spread(discharge, np.cos(2 * places)))
    slow_uv = lfilter([12 / rate_hz**0.5], [1, 10 / rate_hz - 1], rng.normal(size=pedestal_uv.shape), axis=0)
    eeg_uv = 5000 + 20 * times_s[:, None] + slow_uv + rng.normal(size=pedestal_uv.shape)
    triggers = np.round((onsets_s[:-1] + late_s) * rate_hz + rng.uniform(-0.5, 0.5, trials)).astype(int)
    return Recording(rate_hz, eeg_uv, pedestal_uv, n1_uv * spread(waves, 1 - places / 2), triggers)


def cleaned(plan, *blocks, from_file=False):
    """The signal, with NaN in any gap, and the text of its warnings."""
    engine = Engine(plan, first_pass=from_file)
    events = [event for block in blocks for event in engine.push(block)] + engine.flush()
    signals = [event for event in events if isinstance(event, Signal)]
    clean = engine.second_pass() if from_file else lambda _: None
    last = signals[-1]
    signal_uv = np.full((last.first_sample + len(last.values_uv), last.values_uv.shape[1]), np.nan)
    for signal in signals:
        clean(signal)
        signal_uv[signal.first_sample :][: len(signal.values_uv)] = signal.values_uv
    return signal_uv, " ".join(f"{each.code}: {each.message}" for each in engine.signal_warnings())


@pytest.mark.parametrize(("channels", "rate_hz"), [(1, 500), (3, 2048), (64, 500)])
def test_live_the_first_sounds_keep_their_pedestal_and_from_a_file_none_does(channels, rate_hz):
    plan = plan_of(TOKEN)
    made = record(plan, 24, channels, rate_hz)
    live_uv, live_told = cleaned(plan, made.block)
    assert made.share_left(live_uv, 0, 4) == pytest.approx(1, abs=1e-3)
    assert made.share_left(live_uv, 12) < 0.08
    assert "pedestal_left: the cleaned signal keeps any pedestal of segment 's0', at 0.5 s" in live_told
    file_uv, file_told = cleaned(plan, made.block, from_file=True)
    assert max(made.share_left(file_uv, 0, 4), made.share_left(file_uv)) < 0.06
    assert "pedestal_left" not in file_told
    assert "response_removed" in file_told  # the segment has no measure


def test_the_fastest_amplifier_loses_the_pedestal_and_keeps_its_delay():
    plan = plan_of({"duration_s": 0.15, "sound_s": 0.05})
    made = record(plan, 10, rate_hz=262_144, pauses_s=(0.1, 0.1))
    truth = run(
        plan_of({"duration_s": 0.15, "source": None}), replace(made, pedestal_uv=0).block, signal=True
    )
    done = run(plan, made.block, signal=True)
    assert (done.signals[0].format, len(done.signal_uv)) == (truth.signals[0].format, len(truth.signal_uv))
    assert (done.signal_uv - truth.signal_uv)[made.triggers[6] // 64 :].std() < 0.1 * made.pedestal_uv.std()


def test_the_signal_is_the_same_however_it_is_cut_and_the_results_are_the_same_without_it():
    plan = plan_of(TOKEN | {"measures": ["acc"]}, {"duration_s": 0.2, "modulation_hz": 40})
    block = record(plan, 12, channels=2).block
    whole, pieces = run(plan, block, signal=True), run(plan, *cut(block, [1, 7, 130]), signal=True)
    assert np.abs(whole.signal_uv - block.samples[: len(whole.signal_uv)]).max() > 50
    assert np.array_equal(whole.signal_uv, pieces.signal_uv)
    assert whole.results == run(plan, block).results
    assert any(getattr(event, "code", "") == "pedestal_left" for event in pieces.events)


@pytest.mark.parametrize(("source", "size_uv"), [(None, 80), ("acoustic", 80), ("processor", 0)])
def test_nothing_is_subtracted_without_a_processor_or_without_a_pedestal(source, size_uv):
    made = record(plan_of(TOKEN), 20, channels=8, size_uv=size_uv, pauses_s=(0.2, 0.2))
    made.eeg_uv[:, 0] += 5 * np.sin(
        2 * np.pi * 50 / 500 * np.arange(len(made.eeg_uv))
    )  # in step with the sounds
    for from_file in (False, True):
        signal_uv, _ = cleaned(plan_of(TOKEN | {"source": source}), made.block, from_file=from_file)
        assert np.abs(signal_uv - made.block.samples).max() < 0.02


def test_only_the_pedestals_few_patterns_are_touched():
    made = record(plan_of(TOKEN), 24, channels=16)
    signal_uv, _ = cleaned(plan_of(TOKEN), made.block, from_file=True)
    sizes_uv = np.linalg.svd(made.block.samples - signal_uv, compute_uv=False) / len(signal_uv) ** 0.5
    assert np.count_nonzero(sizes_uv > 0.02) == 2


def test_the_response_that_acc_reports_stays():
    plan = plan_of({"duration_s": 0.6, "sound_s": 0.03, "measures": ["acc"]}, montage={"inverted": True})
    made = record(plan, 40, channels=3, n1_uv=-6)
    signal_uv, told = cleaned(plan, made.block, from_file=True)
    lost = np.sum(made.left_uv(signal_uv) * made.response_uv) / np.sum(made.response_uv**2)
    assert abs(lost) < 0.25
    assert told == ""


def test_an_eassr_stays_once_its_origin_is_neural():
    tones = [{"duration_s": 0.5, "modulation_hz": hz, "measures": ["assr"]} for hz in (30, 34, 38, 42, 46)]
    plan = plan_of(*tones, rig={"clock_offset_ppm": 0, "notch_hz": 0})
    made = record(plan, 12, channels=3, size_uv=20)
    since_s = np.arange(250) / 500
    wave = np.concatenate([np.cos(2 * np.pi * each["modulation_hz"] * (since_s - 0.04)) for each in tones])
    made.response_uv[made.triggers[:, None] + np.arange(len(wave))] = np.outer(wave, [1.5, 2, 2])
    signal_uv, told = cleaned(plan, made.block, from_file=True)
    assert abs(np.sum(made.left_uv(signal_uv) * made.response_uv)) < 0.15 * np.sum(made.response_uv**2)
    # The mean of twelve trials holds 0.8 µV of EEG, and so does each of the five levels between the tones.
    assert made.left_uv(signal_uv).std() < 0.8 * 6**0.5
    assert told == ""


@pytest.mark.parametrize(
    ("segments", "repeat", "pauses_s"),
    [
        ([TOKEN], 1, (0, 0)),
        ([{"duration_s": 0.3}], 1, (0.05, 0.15)),
        ([{"duration_s": 0.3}, {"duration_s": 0.3, "modulation_hz": 40}], 1, (0.3, 0.4)),
        ([{"duration_s": 0.25, "modulation_hz": 40}], 4, (0.3, 0.4)),
        ([{"duration_s": 0.2}, {"duration_s": 0.3, "source": None}], 1, (0, 0.2)),
    ],
    ids=["no pause", "short pauses", "a tone that changes", "an unbroken tone", "a silence as a segment"],
)
def test_sounds_that_follow_closely_leave_no_step(segments, repeat, pauses_s):
    plan = plan_of(*segments, repeat=repeat)
    made = record(plan, 24, rate_hz=1000, pauses_s=pauses_s)
    left_uv = made.left_uv(cleaned(plan, made.block, from_file=True)[0])
    assert left_uv.std() < 0.08 * made.pedestal_uv.std()
    assert np.abs(np.diff(left_uv, axis=0)).max() < 0.4 * np.abs(np.diff(made.pedestal_uv, axis=0)).max()


def test_a_pop_and_a_blink_stay_out_of_the_mean_and_a_missing_pedestal_is_not_subtracted():
    plan = plan_of(TOKEN)
    made = record(plan, 24, channels=2, silent=[20])
    made.eeg_uv[made.triggers[1] + 90 :, 0] += 3000
    made.eeg_uv[made.triggers[9] + 50 :][:150] += 200 * np.hanning(150)[:, None]
    for from_file in (False, True):
        signal_uv, _ = cleaned(plan, made.block, from_file=from_file)
        assert made.share_left(signal_uv, 12) < 0.1
        assert made.left_uv(signal_uv)[made.triggers[20] : made.triggers[21]].std() < 3


def test_a_pop_in_the_waveform_of_acc_is_not_kept_as_a_response():
    plan = plan_of(TOKEN | {"measures": ["acc"]})
    made = record(plan, 10)
    made.eeg_uv[made.triggers[1] + 90 :] += 3000
    assert made.share_left(cleaned(plan, made.block, from_file=True)[0]) < 0.25


def test_a_sound_goes_on_across_a_gap_and_its_template_outlasts_a_new_stream():
    plan = plan_of(TOKEN)
    made = record(plan, 20)
    block, gap, end = made.block, made.triggers[14] + 20, made.triggers[17] - 30
    anew = replace(part_of(block, end, None), stream=replace(block.stream, id="next"))
    for from_file in (False, True):
        signal_uv, _ = cleaned(
            plan, part_of(block, 0, gap), part_of(block, gap + 10, end), anew, from_file=from_file
        )
        assert np.isnan(signal_uv).sum() == 10
        signal_uv[gap : gap + 10] = made.eeg_uv[gap : gap + 10]
        assert made.share_left(signal_uv, 14) < 0.08


@pytest.mark.parametrize("latency_ms", [60, -60])
def test_a_trigger_that_follows_its_sound_costs_the_sounds_start_only_live(latency_ms):
    plan = plan_of(TOKEN, rig={"trigger_latency_ms": latency_ms})
    made = record(plan, 16, late_s=-latency_ms / 1000)
    assert made.share_left(cleaned(plan, made.block, from_file=True)[0]) < 0.08
    live_uv, told = cleaned(plan, made.block)
    assert ("its trigger came after it" in told) == (latency_ms < 0)
    assert made.left_uv(live_uv)[made.triggers[10:, None] + np.arange(100)].std() < 3


def test_an_exported_file_has_every_sound_cleaned_and_its_triggers(tmp_path):
    plan = plan_of(TOKEN)
    made = record(plan, 16, channels=2)
    with BdfWriter(tmp_path / "clean.bdf") as writer:
        write_cleaned(writer, plan, cut(made.block, [700]))
    raw = mne.io.read_raw_bdf(tmp_path / "clean.bdf", verbose="error")
    assert made.share_left(1e6 * raw.get_data(["E0", "E1"]).T[: len(made.eeg_uv)], 0, 4) < 0.08
    assert mne.find_events(raw, mask=0xFFFF, verbose="error")[:, 0].tolist() == made.triggers.tolist()


def test_the_memory_that_is_declared_covers_what_the_stage_takes():
    segments = [{"duration_s": 1.0}, {"duration_s": 0.5}]
    blocks = list(cut(record(plan_of(*segments), 7, channels=32, rate_hz=1024).block, [256]))
    peaks = []
    for source in ("processor", "acoustic"):
        tracemalloc.start()
        try:
            engine = Engine(plan_of(*(each | {"source": source} for each in segments)))
            for block in blocks:
                engine.push(block)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    taken = peaks[0] - peaks[1]
    assert taken < pedestals.memory_bytes(plan_of(*segments), 1024, 32) < 3 * taken
