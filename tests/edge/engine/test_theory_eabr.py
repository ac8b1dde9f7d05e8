"""The eABR's evidence, written again in plain numpy from docs/model.md and docs/priors.md, and held against the engine.

The simulator's true pulse times stand in for pulse tracking. The bins are the engine's, since they hang on the pulse's
measured extent.

Left out, because these cases don't call for them: epoch rejection (the plan turns it off), locked hum, controls, and
the second weighing with a cap of 400. Each run ends on an epoch at which the engine refits, so that its wave space
rests on all epochs.

Ten differences of epochs give the noise only roughly, and the two estimates of it differ by a few percent. That scales
all of a case's logs alike, so the gaps between them agree more closely than they do themselves.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.signal import butter, freqs
from scipy.special import logsumexp, softmax

from edge.engine.model import evidence
from hal.simulated import Schedule, SimulatedAmplifier, make_head, with_rig
from tests.edge.engine.plain_sums import Rival, log_likelihoods, log_mean, placed, pulse_angle, unit
from tests.edge.engine.recordings import plan_of, run
from tests.edge.engine.test_theory import (
    ONSET_DELAY_MS,
    PULSE_END_MS,
    SAMPLE_MS,
    SAMPLE_RATE_HZ,
    bin_means,
    centres,
    decays,
    noise_covariances,
    used_pulses,
)

# No hum locks to this rate, and the harmonics have so few aliases that one second of pulses can keep them all out.
RATE_PPS, DURATION_S, EPOCHS = 82, 1.0, 11
PERIOD_MS = 1e3 / RATE_PPS
FIRST_EDGE_MS = 35.5 * SAMPLE_MS
ALPHA = 0.01

STEP_MS = 0.005
T = np.arange(STEP_MS / 2, 24, STEP_MS)  # (times,), on which every shape is made

RESPONSE_SIZES_UV = 0.1 * 2.5 ** np.arange(5)
SECOND_SIZES_UV = 0.1 * 2.5 ** np.arange(6)
CHANCE_BESIDE, CHANCE_OF_NONE = 0.1, 0.5


# The forms. Each is a list of shapes, and a shape is (times,).


def bump(peak_ms, width_ms):
    return np.exp(-0.5 * ((T - peak_ms) / width_ms) ** 2)


def steps(first, last, step):
    return np.arange(first, last + 1e-9, step)


def smooth_waves():
    shapes = []
    for (width, share), peak in product([(0.12, 0.25), (0.25, 0.45), (0.6, 0.3)], steps(0, 13.9, 0.1)):
        window = max(np.interp(peak, [0.5, 0.9, 6.5, 8], [0, 1, 1, 0]), 0.15 if peak < 2 else width / 2)
        shapes.append(window * np.sqrt(0.1 * share / (width * np.sqrt(np.pi))) * bump(peak, width))
    # The sinusoids last one interval. The bumps keep their means, since a constant is projected out anyway.
    for (harmonic, amplitude), wave in product([(1, 1.5), (2, 0.75)], [np.cos, np.sin]):
        shapes.append(amplitude * wave(2 * np.pi * harmonic * T / PERIOD_MS) * (T < PERIOD_MS))
    return shapes


def brainstem_waves(latency_ms):
    """The response's form, but for the shapes of W."""
    waves, departures = [], []
    for share, width, height in (0.33, 0.15, 0.35), (0.54, 0.2, 0.7), (1, 0.35, 1):
        trough = 0.5 * height * bump(share * latency_ms + 3.3 * width, 1.5 * width)
        wave = height * bump(share * latency_ms, width) - trough
        waves.append(wave)
        departures += [0.35 * wave, 0.35 * width * np.gradient(wave, STEP_MS), 0.7 * trough]
    return [sum(waves), *departures]


def ringing(low_khz, high_khz):
    return [
        np.exp(-T / min(cycles / khz, 6)) * wave(2 * np.pi * khz * T) / np.sqrt(20)
        for khz, cycles, wave in product(
            np.geomspace(low_khz, high_khz, 5), [0.3, 0.8, 2, 5], [np.cos, np.sin]
        )
    ]


def fading(width, tau):
    return [bump(peak, width) * np.exp(-peak / tau) for peak in steps(0, 12, 1.5 * width)]


def lasting(width):
    return [bump(peak, width) for peak in steps(0, PERIOD_MS, 1.5 * width)]


def facial_muscle(latency, width):
    lobes = (-1.3, 0.9, 1), (0, 1, 0.5), (1.3, 1.3, 1), (2.6, 1.5, 0.5)
    details = [(at, 0.6, 0.04) for at in steps(-3.5, 5.6, 0.7)]
    return [height * bump(latency + at * width, wide * width) for at, wide, height in (*lobes, *details)]


def post_auricular_muscle(width):
    return [bump(peak, width) / 2 for peak in steps(9, 19, 0.5)]


@cache
def rival_forms():
    bands_khz = np.geomspace(0.04, 4, 14)
    return {
        "ringing": [ringing(*bands_khz[band : band + 2]) for band in range(13)],
        "fading artifact": [fading(*each) for each in product([0.06, 0.15, 0.35], [0.6, 1.3, 2.6])],
        "lasting artifact": [lasting(width) for width in (0.06, 0.15, 0.35, 0.9)],
        "facial muscle": [facial_muscle(*each) for each in product(steps(4.4, 10, 0.8), [0.45, 0.8])],
        "post-auricular muscle": [post_auricular_muscle(width) for width in (0.6, 1, 1.7)],
    }


def folding(edges_ms):
    """The matrix, (bins, times), that folds a shape into one interval and averages it over each bin."""
    lags_ms = T % PERIOD_MS
    starts = np.maximum(edges_ms[:-1, None], lags_ms - STEP_MS / 2)
    ends = np.minimum(edges_ms[1:, None], lags_ms + STEP_MS / 2)
    return np.maximum(ends - starts, 0) / np.diff(edges_ms)[:, None]


def leading(form, count):
    """The leading principal components, (coordinates, count), of a form, (coordinates, shapes)."""
    powers, axes = np.linalg.eigh(form @ form.T)
    return (axes * np.sqrt(np.maximum(powers, 0)))[:, ::-1][:, :count]


# From samples to the whitened mean.


def profiles(x, times_s, edges_ms):
    """m, (channels, epochs, bins), from x, (channels, epochs, pulses, bins).

    A level, a line and all hum are fitted across the pulses. The line's rise within an interval is taken off.
    """
    angles = 2 * np.pi * np.outer(times_s, np.outer([50, 60], np.arange(1, 41)))  # (pulses, harmonics)
    design = np.column_stack(
        [np.ones_like(times_s), times_s - times_s.mean(), np.cos(angles), np.sin(angles)]
    )
    level, slope = np.linalg.pinv(design, 1e-6)[:2]  # each (pulses,)
    drift_uv_per_s = np.average(slope @ x, axis=-1, weights=np.diff(edges_ms))  # (channels, epochs)
    return level @ x - drift_uv_per_s[..., None] * centres(edges_ms) / 1e3


def wave_space(m, edges_ms, waves, pulse_uv):
    """The matrix, (36, bins), that gives the coordinates.

    `waves` are the shapes of W, (bins, shapes), and `pulse_uv` is the pulse's peak-to-peak, (channels,).
    """
    covariances = noise_covariances(m, edges_ms)  # (channels, bins, bins), which differ only in scale
    spans_uv = np.ptp(m.mean(axis=1), axis=1)  # (channels,)
    decider = np.argmax(spans_uv**2 / covariances[:, 0, 0])
    whitener = np.linalg.inv(np.linalg.cholesky(covariances[decider] / (1.7 * EPOCHS)))  # (bins, bins)
    whitener = null_space(whitener.sum(axis=1)[None]).T @ whitener  # (bins − 1, bins), blind to a constant

    taus_ms = np.geomspace(0.03, 30, 60)
    tails = decays(edges_ms, np.log(taus_ms))  # (bins, 60)
    left_of_pulse_uv = pulse_uv[decider] * np.exp(-(edges_ms[0] - PULSE_END_MS) / taus_ms)  # (60,)
    falls_uv = np.minimum(spans_uv[decider], left_of_pulse_uv)
    axes, sizes, _ = np.linalg.svd(whitener @ (falls_uv * tails / np.ptp(tails, axis=0) / np.sqrt(60)))
    whitener = axes[:, np.sum(sizes > 0.5) :].T @ whitener  # (what is left, bins)

    return np.linalg.svd(whitener @ waves, full_matrices=False).U[:, :36].T @ whitener


def relative_noise(coordinates):
    """r, (36,), from the coordinates of each epoch, (2, epochs, 36)."""
    variances = np.mean(np.diff(coordinates, axis=1) ** 2, axis=1)  # (2, 36)
    return np.mean(variances / variances[:, :16].mean(axis=1, keepdims=True), axis=0)


def channel_noise(coordinates):
    """Q, (2, 2), from the coordinates of each epoch, (2, epochs, 36)."""
    values = np.diff(coordinates[:, :, :16], axis=1).reshape(2, -1) / np.sqrt(2)  # (2, 16 × differences)
    r = relative_noise(coordinates)[:16]
    n = (EPOCHS - 1) * r.sum() ** 2 / np.sum(r**2)
    return np.linalg.cholesky(values @ values.T / values.shape[1] / EPOCHS * (1 + 2 / np.sqrt(n)))


# The sums.


@dataclass
class Mean:
    """The mastoids' mean, with its noise and with all forms in the same 36 coordinates."""

    values: np.ndarray  # (2, 36)
    q: np.ndarray  # (2, 2)
    responses: list  # of forms, each (36, shapes)
    rivals: dict  # of such lists, by kind
    pulse_angle: float


class Weighing:
    """The sums for one mean, as if its noise had `more_noise` times the variance."""

    def __init__(self, mean, more_noise=1):
        self.mean, self.q = mean, mean.q * np.sqrt(more_noise)
        self.y = np.linalg.solve(self.q, mean.values).ravel()  # (72,)
        self.rivals = {
            kind: Rival(forms, np.pi / 4 if kind == "post-auricular muscle" else mean.pulse_angle, self.q)
            for kind, forms in mean.rivals.items()
        }
        self.log_a = {kind: logsumexp(rival.log_terms(self.y)) for kind, rival in self.rivals.items()}

        alike = [placed(self.q, [1, 1], leading(form, 16)) for form in mean.responses]
        opposite = [placed(self.q, [0.08, -0.08], leading(form, 3)) for form in mean.responses]
        responses = np.concatenate([alike, opposite], axis=2)  # (forms, 72, 19)
        logs, fitted = log_likelihoods(self.y, responses, RESPONSE_SIZES_UV)
        self.log_b0 = log_mean(logs)

        beside = [rival.beside(self.y, responses, RESPONSE_SIZES_UV) for rival in self.rivals.values()]
        log_b, fits = zip((self.log_b0, fitted), *beside, strict=True)  # (6,) and (6, 72)
        terms = np.log([CHANCE_OF_NONE] + [CHANCE_BESIDE] * len(beside)) + log_b
        self.log_numerator = logsumexp(terms)
        self.chi_square = np.sum((softmax(terms) @ fits) ** 2)

    def log_two_rivals(self):
        """ln A for a second rival beside the four likeliest combinations of all kinds."""
        artifacts = [
            leading(form, 26)
            for kind in ("fading artifact", "lasting artifact")
            for form in self.mean.rivals[kind]
        ]
        patterns = unit(np.radians([0, 45, 90, 135]))  # (4, 2)
        seconds = np.array([placed(self.q, *each) for each in product(patterns, artifacts)])  # (52, 72, 26)
        candidates = []
        for rival in self.rivals.values():
            terms = rival.log_terms(self.y).ravel()
            candidates += [(terms[at], rival, at) for at in np.argpartition(terms, -4)[-4:]]
        logs = [
            rival.log_prior.flat[at] + rival.with_source(self.y, seconds, SECOND_SIZES_UV, at)[0]
            for _, rival, at in sorted(candidates, key=lambda each: each[0])[-4:]
        ]
        return np.log(CHANCE_BESIDE) + logsumexp(logs)

    def log_evidence(self):
        """ln E, with the cap on the detail and with a second rival."""
        capped = Weighing(self.mean, self.chi_square / 100) if self.chi_square > 100 else self
        return capped.log_numerator - max(0, *capped.log_a.values(), capped.log_two_rivals())


def mean_of(binned, clean_edges_ms):
    """`binned` gives m, (2, epochs, bins), for any edges."""
    pulse = binned(np.arange(0, FIRST_EDGE_MS, 3 * SAMPLE_MS)).mean(axis=1)  # (2, bins before the clean ones)

    # At this sample rate and pulse width, the engine leaves the first clean bin out.
    edges_ms = clean_edges_ms[clean_edges_ms <= clean_edges_ms[-1] - 0.15][1:]
    m, fold = binned(edges_ms), folding(edges_ms)
    waves = fold @ np.transpose(smooth_waves())  # (bins, shapes)
    space = wave_space(m, edges_ms, waves, np.ptp(pulse, axis=1))
    noise = channel_noise(m @ space.T)
    space = space / np.sqrt(np.maximum(relative_noise(m @ space.T), 1))[:, None]
    coordinates = m @ space.T  # (2, epochs, 36)

    seen = space @ fold  # (36, times)
    responses = [
        np.hstack([seen @ np.transpose(brainstem_waves(latency_ms)), 0.08 * space @ waves])
        for latency_ms in steps(3.3, 4.8, 0.3)
    ]
    rivals = {kind: [seen @ np.transpose(form) for form in forms] for kind, forms in rival_forms().items()}
    return Mean(coordinates.mean(axis=1), noise, responses, rivals, pulse_angle(pulse, m.mean(axis=1)))


def waves_v(m, edges_ms):
    """Wave V's latency and amplitude on each channel, (channels, 2).

    This is simpler than `auto`: it takes the short tail's true time constants, and 0.3 µV for the waves' RMS.
    """
    waves = 0.3 * folding(edges_ms) @ np.transpose(smooth_waves())  # (bins, shapes)
    design = np.column_stack([np.ones(m.shape[2]), decays(edges_ms, np.log([0.1, 0.25]))])  # (bins, 3)
    lags_ms = np.arange(1024) * PERIOD_MS / 1024
    _, gains = freqs(*butter(4, [100, 3000], "bandpass", analog=True), RATE_PPS * np.arange(513))
    found = []
    for profile, covariance in zip(m.mean(axis=1), noise_covariances(m, edges_ms), strict=True):
        whitener = np.linalg.inv(np.linalg.cholesky(covariance / EPOCHS + waves @ waves.T))
        cleaned = profile - design @ np.linalg.lstsq(whitener @ design, whitener @ profile)[0]  # (bins,)
        even = np.interp(lags_ms, centres(edges_ms), cleaned, period=PERIOD_MS)  # (1024,)
        waveform = np.fft.irfft(np.fft.rfft(even) * np.abs(gains) ** 2)  # (1024,), filtered both ways
        peak = np.argmax(np.where((lags_ms > 3) & (lags_ms < 5.4), waveform, -np.inf))
        trough_uv = waveform[(lags_ms > lags_ms[peak]) & (lags_ms < lags_ms[peak] + 2)].min()
        found.append((lags_ms[peak], waveform[peak] - trough_uv))
    return np.array(found)


# The engine's side.


def engines_weighing(engine):
    """It weighs anew, so that the result rests on all epochs and on the last wave space."""
    engine.results()
    (group,) = engine._pipeline.analysis.groups.values()
    assert group.fit.epochs == {"s0": EPOCHS}
    origin = engine._pipeline.analysis.measures["s0"][0].context.wave_origin
    origin._due_epochs = origin._of_mastoids.due_epochs = 0
    for _ in origin.update():
        pass
    return origin._of_mastoids.latest


def engines_edges(engine):
    """The clean bins' edges, (bins + 1,), from their centres. One last bin follows them, and is not clean."""
    (template,) = [picture for picture in engine.pictures() if "lags_ms" in picture.arrays]
    lags_ms, edges_ms = template.arrays["lags_ms"].astype(float), [FIRST_EDGE_MS]
    for lag_ms in lags_ms[lags_ms > FIRST_EDGE_MS][:-1]:
        edges_ms.append(2 * lag_ms - edges_ms[-1])
    assert centres(np.array(edges_ms))[[0, -1]] == pytest.approx(template.body.window_ms[0])
    return np.array(edges_ms)


@dataclass
class Comparison:
    """One recording, as worked out here and as the engine has it."""

    weighing: Weighing
    log_evidence: float
    waves_v: np.ndarray  # (2, 2)
    engine: object
    engine_waves_v: list

    def logs(self):
        """ln B_0 and each ln A_k, (6,); and the same of the engine."""
        log_a = self.weighing.log_a
        engines = [self.engine.rivals_beside[None], *(self.engine.rivals_alone[kind] for kind in log_a)]
        return np.array([self.weighing.log_b0, *log_a.values()]), np.array(engines)


@cache
def compare(head, seed):
    segment = {"rate_pps": RATE_PPS, "duration_s": DURATION_S, "measures": ["abr"]}
    plan, schedule = plan_of(segment, epochs={"reject_fraction": 0}), Schedule(EPOCHS, lead_out_s=0.3)
    amplifier = SimulatedAmplifier(head, plan, schedule, SAMPLE_RATE_HZ, seed=seed)
    block = amplifier.record()
    done = run(plan, block)
    estimates = [done.estimate(channel=name) for name in ("MaL", "MaR")]
    assert [estimate.epochs for estimate in estimates] == [EPOCHS, EPOCHS]

    counts = dict(zip(block.stream.channels, block.samples.T, strict=True))
    signals_uv = [(counts[name] - counts["Fz"]) * block.stream.uv_per_count for name in ("MaL", "MaR")]
    times_s = used_pulses(plan.segments[0])
    starts_s = np.array([start_s for start_s, _ in schedule.trials(plan)])
    onsets = (starts_s[:, None] + times_s + ONSET_DELAY_MS / 1e3) * amplifier.samples_per_s

    def binned(edges_ms):
        return profiles(
            np.array([bin_means(each, onsets, edges_ms) for each in signals_uv]), times_s, edges_ms
        )

    edges_ms = engines_edges(done.engine)
    weighing = Weighing(mean_of(binned, edges_ms))
    return Comparison(
        weighing,
        weighing.log_evidence(),
        waves_v(binned(edges_ms), edges_ms),
        engine=engines_weighing(done.engine),
        engine_waves_v=[estimate.peaks.get("V") for estimate in estimates],
    )


CLEAR, WEAK, NO_RESPONSE = make_head(abr_uv=1.5), make_head(abr_uv=0.6), make_head(responder=False)
# Each case has a head, a seed, its verdict, and how far the engine's ln E may lie from that of the whole sums.
# Where there is a rival, it matters that the engine leaves terms out of each B_k, and just where the nulling stops.
CASES = {
    "a clear response": (CLEAR, 2, True, 0.5),
    "a weak response": (WEAK, 2, True, 0.5),
    "a response beside ringing": (with_rig(make_head(abr_uv=1.2), "resonance", 1), 2, True, 2.2),
    "ringing alone": (with_rig(NO_RESPONSE, "resonance", 20), 20, False, 1.8),
    "a twitch alone": (with_rig(NO_RESPONSE, "twitch", 0), 0, False, 1.8),
}


@pytest.mark.parametrize("case", CASES)
def test_the_verdict_is_the_engines(case):
    head, seed, is_neural, _ = CASES[case]
    each = compare(head, seed)
    assert (each.log_evidence > -np.log(ALPHA)) == is_neural
    assert (each.engine.log_evidence > -np.log(ALPHA)) == is_neural


@pytest.mark.parametrize("case", CASES)
def test_the_engines_evidence_is_near_that_of_the_whole_sums(case):
    head, seed, _, tolerance = CASES[case]
    each = compare(head, seed)
    assert abs(each.log_evidence - each.engine.log_evidence) < tolerance


@pytest.mark.parametrize("case", CASES)
def test_each_explanations_likelihood_is_the_engines(case):
    each = compare(*CASES[case][:2])
    logs, engines = each.logs()
    # A poor explanation's log also hangs on just how many decays were projected out, so all share one scale.
    assert np.all(np.abs(logs - engines) < 0.5 + 0.1 * np.abs(engines).max())


@pytest.mark.parametrize("case", CASES)
def test_each_explanation_trails_the_best_as_far_as_in_the_engine(case):
    """One that trails by over 40 decides nothing, and hangs on its forms' faintest components."""
    logs, engines = compare(*CASES[case][:2]).logs()
    gaps, engines_gaps = logs[engines.argmax()] - logs, engines.max() - engines  # each (6,)
    assert np.all((np.abs(gaps - engines_gaps) < 0.4 + 0.06 * engines_gaps) | (engines_gaps > 40))


def test_the_terms_that_the_engine_leaves_out_can_cost_much_of_the_evidence(monkeypatch):
    """In this recording they cost over 4 in ln E, and the verdict with it. With more terms, the two agree."""
    head, _, _, tolerance = CASES["a response beside ringing"]
    usual = compare(head, 1)
    monkeypatch.setattr(evidence, "weigh", partial(evidence.weigh, most_tried=300))
    fuller = compare.__wrapped__(head, 1).engine
    assert usual.engine.log_evidence <= fuller.log_evidence
    assert abs(usual.log_evidence - fuller.log_evidence) < tolerance


def test_the_clear_response_is_over_the_cap_on_the_detail():
    """So its evidence tests the cap too."""
    each = compare(*CASES["a clear response"][:2])
    uncapped = each.weighing.log_numerator - max(each.weighing.log_a.values())
    assert uncapped > each.engine.log_evidence + 2


def test_wave_v_is_the_engines():
    each = compare(*CASES["a clear response"][:2])
    for (latency_ms, amplitude_uv), engines in zip(each.waves_v, each.engine_waves_v, strict=True):
        assert latency_ms == pytest.approx(engines.latency_ms, abs=0.1)
        assert amplitude_uv == pytest.approx(engines.amplitude_uv, rel=0.1)
