"""The eASSR's evidence, written in plain numpy from docs/model.md and docs/priors.md, and held against the engine.

It starts from the engine's epochs, and weighs the readout of the whole interval. Every sum here is whole.

Left out, because these cases don't call for them: epoch rejection (the plan turns it off), and the variance of hum,
which hardly shows in this readout. Each tolerance covers the differences that the listeners of seeds 0 to 15 gave.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

from edge.engine.halves import Analysis, epochs_of, resolve
from edge.engine.measures.steady_origin import SteadyOrigin
from edge.engine.model import evidence, phasors
from edge.studies.validation import protocols
from hal.simulated import Schedule, SimulatedAmplifier, draw_head, vary, with_rig
from tests.edge.engine.plain_sums import RIVAL_SIZES_UV, Rival, log_likelihoods, log_mean, placed, pulse_angle

PLAN = protocols.assr(protocols.WIDE_MODULATIONS_HZ, 500, epochs={"reject_fraction": 0})
F_HZ = np.array([segment.played_modulation_hz for segment in PLAN.segments])  # (frequencies,)
SAMPLE_RATE_HZ, EPOCHS = 16_384, 8

DELAYS_MS = (22, 26, *np.arange(30, 54.1, 1.5), 58, 65, 75, 90)
RESPONSE_SIZES_UV = 0.2 * 2.5 ** np.arange(4)
ADDED_SIZES_UV = 0.08 * 2.5 ** np.arange(5)
# These are close enough for phasors of up to 3 µV. A larger artifact's pattern is known more finely.
ANGLES = np.radians(np.arange(0, 180, 6))
SHORT, NOTCHED, MUSCLE_ALONE, BOTH = (
    phasors.SHORT,
    phasors.NOTCHED,
    phasors.POST_AURICULAR,
    evidence.TWO_RIVALS,
)
CHANCES = {SHORT: 0.7, NOTCHED: 0.1, MUSCLE_ALONE: 0.1}


# The forms. A shape is complex, (frequencies,), and a form is real, (2 × frequencies, columns).


def r(delay_ms):
    return np.exp(-2j * np.pi * F_HZ * delay_ms / 1e3)


def fixed_phase(*shapes):
    """One column for each shape, with its real parts and then its imaginary parts."""
    return np.hstack([np.real(shapes), np.imag(shapes)]).T


def free_phase(*shapes):
    return fixed_phase(*shapes, *(1j * shape for shape in shapes))


def complex_gaussian(covariance):
    return free_phase(*np.linalg.cholesky(covariance / 2).T)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def mean_outer(examples):
    return np.mean([np.outer(x, x.conj()) for x in examples], axis=0)


def short_memory():
    """S, (frequencies, frequencies)."""
    decays = [1 / (1 + 2j * np.pi * F_HZ * tau_ms / 1e3) for tau_ms in np.geomspace(0.1, 8, 6)]
    high_passes = [
        s**2 / (s**2 + np.sqrt(2) * s + 1) for s in np.outer(1j / np.array([1, 3, 10, 30, 100]), F_HZ)
    ]
    filters = [*decays, *np.square(decays), *high_passes, *np.subtract(high_passes, 1)]
    echoes = np.array([r(delay_ms) * np.exp(-delay_ms / 3) for delay_ms in range(11)])
    return (mean_outer([each / rms(each) for each in filters]) + mean_outer(echoes / rms(echoes))) / 2


def notch(notch_hz):
    """N, (frequencies, frequencies)."""
    detuning = F_HZ / notch_hz - notch_hz / F_HZ
    taken = [r(delay_ms) / (1 + 1j * q * detuning) for q, delay_ms in product([8, 16, 35], [0, 4])]
    return mean_outer([*taken, np.zeros(len(F_HZ))])


def muscle():
    return np.hstack([fixed_phase(r(11.5) - r(16)), 0.35 * free_phase(r(11.5), r(16))])


def rival_forms(apart_s):
    """`apart_s` is the time from the earliest segment's mean time to the latest one's."""
    epsilon = 0.003 + min(0.001 * apart_s, 0.06)
    artifact = short_memory() + epsilon**2 * np.eye(len(F_HZ))
    return {
        SHORT: [complex_gaussian(artifact)],
        NOTCHED: [complex_gaussian(artifact + notch(notch_hz)) for notch_hz in (50, 60)],
        MUSCLE_ALONE: [muscle()],
    }


# From epochs to the whitened mean.


def whole_interval(epoch, frequency_hz):
    """One epoch's phasor on each channel, (channels,)."""
    grid, khz = epoch.grid, frequency_hz / 1e3
    s = (
        np.exp(2j * np.pi * khz * grid.lags_ms)
        * np.sinc(khz * grid.widths_ms)
        * np.sinc(khz * grid.sample_ms)
    )
    return np.average(epoch.demodulated_uv / s, axis=1, weights=grid.widths_ms)


def noise(each):
    """The spectrum, (frequencies,), and Q, (2, 2), from each epoch's phasors, (2, frequencies, epochs)."""
    n = each.shape[2]
    rows = np.array([*each, each.mean(axis=0)])  # (ipsi, contra and their mean; frequencies; epochs)
    apart = rows - rows.mean(axis=2, keepdims=True)
    squares = np.vecdot(apart, apart).real  # (3, frequencies)
    correlations = np.vecdot(apart[..., 1:], apart[..., :-1]).real / squares
    beyond_chance = np.clip(correlations - 0.5 / np.sqrt(2 * n - 1), 0, 0.3)
    variances = squares / (n - 1) * (1 + beyond_chance) / (1 - beyond_chance)
    own = (n - 1) / (n + 19)
    variances = (own * variances + (1 - own) * variances.mean(axis=1, keepdims=True)) / n
    variances *= 1 + 3 / (1 + len(F_HZ) * (n - 1))
    spectrum = np.max(variances / variances.min(axis=1, keepdims=True), axis=0)
    ipsi, contra, of_mean = np.mean(variances / spectrum, axis=1) / 2
    most = 0.95 * np.sqrt(ipsi * contra)
    shared = np.clip(2 * of_mean - (ipsi + contra) / 2, -most, most)
    return spectrum, np.linalg.cholesky([[ipsi, shared], [shared, contra]])


@dataclass
class Mean:
    """The mastoids' mean, with all else that its evidence rests on."""

    values_uv: np.ndarray  # (2, frequencies), complex
    spectrum: np.ndarray  # (frequencies,)
    q: np.ndarray  # (2, 2)
    pulse_angle: float
    apart_s: float


def mean_of(epochs):
    """The pulses' own modulation starts at its low point, so its phasor is negated to give each segment's turn."""
    each = []
    for segment, frequency_hz in zip(PLAN.segments, F_HZ, strict=True):
        own = [epoch for epoch in epochs if epoch.segment == segment.name]
        turn = np.exp(-1j * np.angle(-np.mean([epoch.amplitudes.phasor for epoch in own])))
        each.append([turn * whole_interval(epoch, frequency_hz) for epoch in own])
    each = np.transpose(each, (2, 0, 1))  # (2, frequencies, epochs)
    profile = np.mean(
        [epoch.profile_uv for epoch in epochs if epoch.segment == PLAN.segments[0].name], axis=0
    )
    angle = pulse_angle(profile[:, : epochs[0].grid.clean_bins.start], profile)
    # The trials take turns, so their mean times lie as far apart as their first starts do.
    apart_s = sum(trial.duration_s for trial in PLAN.trial[:-1])
    return Mean(each.mean(axis=2), *noise(each), angle, apart_s)


# The sums.


class Weighing:
    """The sums for one mean."""

    def __init__(self, mean, delays_ms=DELAYS_MS):
        q, scales = mean.q, np.tile(mean.spectrum, 2)[:, None] ** -0.5
        y = np.linalg.solve(q, (scales * fixed_phase(*mean.values_uv)).T).ravel()  # (4 × frequencies,)

        tilt = 0.3 * (F_HZ - F_HZ.mean()) / np.ptp(F_HZ)
        alike = [placed(q, [1, 1], scales * free_phase(r(ms), tilt * r(ms))) for ms in delays_ms]
        opposite = [placed(q, [0.08, -0.08], scales * free_phase(r(ms))) for ms in delays_ms]
        responses = np.concatenate([alike, opposite], axis=2)  # (delays, 4 × frequencies, 6)
        added = np.array([placed(q, [1, contra], scales * muscle()) for contra in (0.6, 0.8, 1, 1.25, 1.67)])

        self.log_a, with_muscle = {}, []
        self.log_b = {None: log_mean(log_likelihoods(y, responses, RESPONSE_SIZES_UV)[0])}
        for kind, forms in rival_forms(mean.apart_s).items():
            angle, largest_uv = (np.pi / 4, 7) if kind == MUSCLE_ALONE else (mean.pulse_angle, np.inf)
            rival = Rival(scales * forms, angle, q, RIVAL_SIZES_UV[largest_uv > RIVAL_SIZES_UV], ANGLES)
            self.log_a[kind] = logsumexp(rival.log_terms(y))
            self.log_b[kind] = rival.log_whole_sum(y, responses, RESPONSE_SIZES_UV)
            with_muscle.append(rival.log_whole_sum(y, added, ADDED_SIZES_UV))
        chances = list(CHANCES.values())
        self.log_a[BOTH] = np.log(0.1) + logsumexp(with_muscle, b=chances)
        self.log_numerator = logsumexp(list(self.log_b.values()), b=[1 - sum(chances), *chances])

    def log_evidence(self, without=()):
        """ln E, with these kinds of rival left out of the denominator."""
        return self.log_numerator - max(0, *(log for kind, log in self.log_a.items() if kind not in without))


# The engine's side.


def engines_input(epochs, channels):
    """What the engine gives to `phasors.weigh` for the whole interval, which is the first readout that it weighs.

    It is kept from weighing until the last epoch is in.
    """
    analysis, calls = Analysis(PLAN, resolve(PLAN.montage, channels)), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SteadyOrigin, "update", lambda _: iter(()))
        for epoch in epochs:
            analysis.add(epoch)
    (origin,) = analysis.run.steady_origins.values()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(phasors, "weigh", lambda *given: calls.append(given))
        next(origin.update())
    return calls[0]


def with_every_term(design, mean):
    """The engine's weighing when it leaves no combination out of any sum."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evidence, "_largest", lambda table, _: np.flatnonzero(np.isfinite(table)))
        return phasors.weigh(design, mean)


@dataclass
class Comparison:
    """One recording, as worked out here and as the engine has it."""

    mean: Mean
    weighing: Weighing
    engines_mean: phasors.PhasorMean
    engine: evidence.Weighing
    engine_in_full: evidence.Weighing


SEED = 0
NO_RESPONSE = draw_head(SEED, responder=False)
MUSCLE = with_rig(NO_RESPONSE, "post-auricular muscle", SEED).post_auricular
WITH_MUSCLE = vary(
    NO_RESPONSE, post_auricular=replace(MUSCLE, size_uv=float(np.copysign(20, MUSCLE.size_uv)))
)
# Each case has a head, and the range within which the engine's short sums may move ln E.
CASES = {
    "a clear response": (vary(draw_head(SEED, responder=True), assr_uv=1.2), (-5.1, 0.6)),
    "a weak response": (vary(draw_head(SEED, responder=True), assr_uv=0.35), (-2.2, 1.5)),
    "artifact alone": (NO_RESPONSE, (-0.8, 0.6)),
    "the muscle beside the artifact": (WITH_MUSCLE, (-1.4, 2.9)),
}
# With every term, the two still differ a little, because the engine tries only 22 angles.
TOLERANCE = 0.65


@cache
def compare(case):
    schedule = Schedule(EPOCHS, lead_out_s=0.3)
    block = SimulatedAmplifier(CASES[case][0], PLAN, schedule, SAMPLE_RATE_HZ, seed=SEED).record()
    epochs = epochs_of(PLAN, [block])
    assert len(epochs) == EPOCHS * len(F_HZ)
    mean, given = mean_of(epochs), engines_input(epochs, block.stream.channels)
    return Comparison(mean, Weighing(mean), given[1], phasors.weigh(*given), with_every_term(*given))


@pytest.mark.parametrize("case", CASES)
def test_the_mean_and_its_noise_are_the_engines(case):
    mean, engines = compare(case).mean, compare(case).engines_mean
    assert mean.values_uv == pytest.approx(engines.values_uv, abs=0.01)
    assert mean.spectrum == pytest.approx(engines.spectrum, rel=0.01)
    assert mean.q @ mean.q.T == pytest.approx(engines.covariance_uv2, rel=0.01)


@pytest.mark.parametrize("case", CASES)
def test_each_single_sources_likelihood_is_the_engines(case):
    weighing, engine = compare(case).weighing, compare(case).engine
    assert weighing.log_b[None] == pytest.approx(engine.rivals_beside[None], abs=0.02)
    for kind in CHANCES:
        assert weighing.log_a[kind] == pytest.approx(engine.rivals_alone[kind], abs=TOLERANCE)


@pytest.mark.parametrize("case", CASES)
def test_with_every_term_the_engines_evidence_is_that_of_the_whole_sums(case):
    each = compare(case)
    assert each.engine_in_full.log_evidence == pytest.approx(each.weighing.log_evidence(), abs=TOLERANCE)


@pytest.mark.parametrize("case", CASES)
def test_the_engines_short_sums_stay_within_their_measured_range(case):
    each, (least, most) = compare(case), CASES[case][1]
    assert least < each.engine.log_evidence - each.weighing.log_evidence() < most


@pytest.mark.parametrize("case", CASES)
def test_only_the_clear_response_passes(case):
    each = compare(case)
    for log_evidence in each.weighing.log_evidence(), each.engine.log_evidence:
        assert (log_evidence > -np.log(0.6 * PLAN.detection.alpha)) == (case == "a clear response")


def test_leaving_out_the_muscle_beside_an_artifact_disagrees():
    each = compare("the muscle beside the artifact")
    assert each.weighing.log_evidence(without=[BOTH]) > each.engine_in_full.log_evidence + TOLERANCE


def test_the_brainstems_delays_disagree():
    each = compare("a clear response")
    too_early = Weighing(each.mean, delays_ms=(12, 16, 20))
    assert too_early.log_evidence() < each.engine_in_full.log_evidence - TOLERANCE
