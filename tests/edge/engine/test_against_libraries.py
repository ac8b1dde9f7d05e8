import mne
import numpy as np
import pytest
from scipy import signal
from statsmodels.stats.multivariate import test_mvmean as hotelling

from edge.engine.live_signal.subtract import TAPS
from edge.engine.measures.peaks import zero_phase
from hal.simulated import make_head
from protocol.wire.block import Block, Stream
from tests.edge.engine.recordings import plan_of, record, run


def noise_epochs(seed, epochs, samples, rate_hz):
    counts = np.random.default_rng(seed).normal(0, 300, (epochs + 1, samples))
    counts += 40 * np.cos(2 * np.pi * 40 * np.arange(samples) / rate_hz + 1)
    counts = np.roll(counts.round().astype(np.int32).ravel(), 1)
    status = np.zeros(len(counts), np.uint32)
    status[1 : epochs * samples : samples] = 1
    return Block(Stream("s", rate_hz, ("A",), 1 / 32), 0, counts[:, None].copy(), status)


@pytest.mark.parametrize("seed", range(4))
def test_t_squared_and_noise_agree_with_statsmodels(seed):
    block = noise_epochs(seed, 30, 512, 512.0)
    plan = plan_of(
        {"duration_s": 1, "modulation_hz": 40, "measures": ["assr"]},
        montage={},
        epochs={"reject_fraction": 0},
    )
    estimate = run(plan, block).estimate()
    angle = 2 * np.pi * 40 * np.arange(512) / 512
    hum = [
        wave(angle * hz / 40)
        for hz in (80, 120, 50, 60, 150, 180, 250, 212, 100, 162, 92)
        for wave in (np.cos, np.sin)
    ]
    design = np.column_stack([np.cos(angle), -np.sin(angle), *np.vander(angle / angle[-1], 6).T, *hum])
    phasors = np.linalg.lstsq(design, block.samples[1 : 1 + 30 * 512].reshape(30, 512).T / 32)[0][:2].T
    assert estimate.p_value == pytest.approx(hotelling(phasors).pvalue, rel=1e-3)
    assert estimate.noise_uv == pytest.approx(np.sqrt(phasors.var(axis=0, ddof=1).sum() / 30), rel=1e-4)
    assert estimate.amplitude_uv == pytest.approx(np.hypot(*phasors.mean(axis=0)), rel=1e-4)


def test_interpolation_agrees_with_mne():
    # 256 samples a pulse and no drift, so that every pulse lies at a known sample.
    plan = plan_of(
        {"rate_pps": 1024, "measures": ["ffr"]}, artifact={"method": "interpolate", "after_us": 500}
    )
    block = record(make_head("long", clock_ppm=0), plan, 2, 262_144, lead_in_s=0.125 - 1.2 / 262_144)
    done = run(plan, block, signal=True)
    referenced = (block.samples[:, 1:] - block.samples[:, :1]).T / 32
    raw = mne.io.RawArray(referenced, mne.create_info(2, 262_144, "eeg"), verbose="error")
    onsets = 32_768 + 256 * np.arange(1024)
    events = np.column_stack([onsets, 0 * onsets, onsets**0])
    mne.preprocessing.fix_stim_artifact(raw, events, event_id=1, tmin=-26.5 / 262_144, tmax=130.5 / 262_144)
    taps = np.zeros(15)
    taps[[7, 8, 10, 12, 14]] = taps[[7, 6, 4, 2, 0]] = TAPS
    boxes = raw.get_data()[:, : len(block.samples) // 64 * 64].reshape(2, -1, 32).mean(axis=2)
    expected = signal.convolve(boxes, taps[None], "same")[:, ::2].T
    locked = slice(1500, 4500)  # after the pulses have been found
    assert np.abs(done.signal_uv[locked] - expected[locked]).max() < 0.01


@pytest.mark.parametrize(("band_hz", "kind"), [((100, 3000), "bandpass"), ((0, 1100), "lowpass")])
def test_the_zero_phase_filter_agrees_with_scipy(band_hz, kind):
    times_ms = np.arange(-50, 50, 0.01)
    wave = np.exp(-0.5 * (times_ms / 0.2) ** 2) - 0.5 * np.exp(-0.5 * ((times_ms - 1) / 0.6) ** 2)
    butterworth = signal.butter(2, band_hz if band_hz[0] else band_hz[1], kind, fs=1e5, output="sos")
    assert zero_phase(wave, 0.01, *band_hz, order=2) == pytest.approx(
        signal.sosfiltfilt(butterworth, wave), abs=1e-3
    )
