"""The eASSR of `auto`, written again in plain numpy from docs/theory.md, and held against the engine.

The simulator's true pulse times stand in for pulse tracking, and the pulse's extent is a constant.

Left out, because these cases don't call for them: brainstem waves (rho is 0), epoch rejection (the plans turn it
off), the narrower window after a misfit, and the lower degrees of `slow`. Each run ends on an epoch at which the
engine refits, so that its time constants rest on all epochs.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy.optimize import least_squares

from hal.simulated import Schedule, SimulatedAmplifier, Truth, make_head
from tests.edge.engine.recordings import MONTAGE, assr, plan_of, run

SAMPLE_RATE_HZ = 262_144
SAMPLE_MS = 1e3 / SAMPLE_RATE_HZ
MODULATION_HZ = 40
# The simulated amplifier's step response is at 40% by then.
ONSET_DELAY_MS = 0.006
# How far the filtered pulse reaches after and before its onset.
PULSE_END_MS, PULSE_LEAD_MS = 19 * SAMPLE_MS, 7.5 * SAMPLE_MS

# How far the phasor may be off, as a share of noise_uv and of the true response; and noise_uv itself.
OF_NOISE, OF_RESPONSE, NOISE_SHARE = 0.1, 0.1, 0.05


def clean_edges(period_ms):
    """e, (bins + 1,), in ms after the onset. Each is an odd number of half samples."""
    settle_ms = max(min(16 * SAMPLE_MS, period_ms / 10), 0.06, 2 * SAMPLE_MS)
    edges = [np.ceil((PULSE_END_MS + settle_ms) / SAMPLE_MS - 0.5) + 0.5]
    stop = np.floor((period_ms - PULSE_LEAD_MS - 0.03) / SAMPLE_MS - 0.5) + 0.5
    while edges[-1] < stop:
        width_ms = min(0.015 + 0.12 * (edges[-1] * SAMPLE_MS - PULSE_END_MS), 0.08, period_ms / 24)
        edges.append(min(edges[-1] + max(1, width_ms // SAMPLE_MS), stop))
    return np.array(edges) * SAMPLE_MS


def centres(edges_ms):
    return (edges_ms[:-1] + edges_ms[1:]) / 2


def used_pulses(segment):
    """t_p, (pulses,), in seconds."""
    times_s = np.arange(segment.pulse_count) / segment.rate_pps
    times_s = times_s[times_s + 1 / segment.rate_pps <= segment.duration_s - 0.0024]
    return times_s[min(int(0.05 * segment.rate_pps), len(times_s) // 10) :]


def bin_means(signal_uv, onsets_samples, edges_ms):
    """x, (epochs, pulses, bins). A sample lasts from half a sample before its time to half after."""
    edges = edges_ms / SAMPLE_MS
    whole, share = np.divmod(onsets_samples[..., None] + edges + 0.5, 1)
    whole = whole.astype(int)
    integral = np.cumsum(signal_uv)[whole - 1] + share * signal_uv[whole]
    return np.diff(integral) / np.diff(edges)


def regress_across_pulses(x, times_s):
    """m and z, each (epochs, bins)."""
    mains_hz = np.outer([50, 60], [1, 2, 3, 5, 7]).ravel()
    design = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(times_s)), 5)  # (pulses, 6)
    for frequency_hz in MODULATION_HZ, 2 * MODULATION_HZ, 3 * MODULATION_HZ, *mains_hz:
        angles = 2 * np.pi * frequency_hz * times_s
        wider = np.column_stack([design, np.cos(angles), -np.sin(angles)])
        if np.linalg.cond(wider) < 100:
            design = wider
    terms = np.linalg.pinv(design) @ x  # (epochs, terms, bins)
    return terms[:, 0], terms[:, 6] + 1j * terms[:, 7]


def noise_covariances(m, edges_ms):
    """C, (channels, bins, bins), from m, (channels, epochs, bins)."""
    samples = np.diff(m, axis=1)[:, -96:] / np.sqrt(2)  # (channels, samples, bins)

    q = np.arange(m.shape[2])
    v = (centres(edges_ms) - edges_ms[0]) / np.ptp(edges_ms)
    widths = np.diff(edges_ms)[:, None]
    cosines = np.linalg.qr(np.sqrt(widths) * np.cos(np.pi * np.outer(v, q))).Q / np.sqrt(widths)  # (bins, q)
    coefficients = (samples @ (widths * cosines))[:, :, 1:]  # (channels, samples, q from 1)

    # Channels differ in scale alone, in the six full rows too.
    scales = np.mean(coefficients**2, axis=(1, 2))[:, None, None]
    pooled = np.concatenate(coefficients / np.sqrt(scales))  # (channels × samples, q from 1)
    sample_covariance = pooled.T @ pooled / len(pooled)
    kernel = np.exp(-0.5 * ((q[1:] - q[1:, None]) / (1 + q[1:, None] / 4)) ** 2)
    spectrum = kernel @ np.diag(sample_covariance) / kernel.sum(axis=1)

    shape = np.diag(np.r_[0, spectrum])  # (q, q)
    trust = samples.shape[1] / (samples.shape[1] + 12 / np.sqrt(len(samples)))
    shape[1:7, 1:7] = trust * sample_covariance[:6, :6] + (1 - trust) * shape[1:7, 1:7]
    shape[0, 0] = shape[1, 1]
    return scales * (cosines @ shape @ cosines.T)


def sinusoid(edges_ms):
    """s, (bins,)."""
    f = MODULATION_HZ / 1e3
    averaging = np.sinc(f * np.diff(edges_ms)) * np.sinc(f * SAMPLE_MS)
    return np.exp(2j * np.pi * f * centres(edges_ms)) * averaging


def decays(edges_ms, log_taus):
    """D, (bins, decays)."""
    taus_ms = np.exp(log_taus)
    at_edges = np.exp(-(edges_ms - edges_ms[0])[:, None] / taus_ms)
    return -np.diff(at_edges, axis=0) * taus_ms / np.diff(edges_ms)[:, None]


def derivatives(function, log_taus):
    """Of a vector against each ln τ, (decays, values)."""
    steps = 1e-4 * np.eye(len(log_taus))
    return np.array([function(log_taus + step) - function(log_taus - step) for step in steps]) / 2e-4


class Channel:
    """One channel's two mean profiles, of m and of z, and their fits."""

    def __init__(self, m, z, covariance, edges_ms):
        epochs, bins = m.shape
        self.m, self.z, self.edges_ms = m, z, edges_ms
        self.profiles = m.mean(axis=0), z.mean(axis=0)
        self.first_columns = np.ones(bins), sinusoid(edges_ms)
        self.spans_uv = [np.abs(y[:, None] - y).max() for y in self.profiles]
        errors = [  # V, (bins, bins)
            times * (covariance / epochs + (2e-5 * span_uv) ** 2 * np.eye(bins))
            for times, span_uv in zip((1, 2), self.spans_uv, strict=True)
        ]
        self.whiteners = [np.linalg.inv(np.linalg.cholesky(v)) for v in errors]

    def solve(self, which, log_taus):
        """(Xᴴ V⁻¹ X + P)⁻¹ Xᴴ V⁻¹, (1 + decays, bins); and residuals whose squares add up to χ²."""
        y, whitener = self.profiles[which], self.whiteners[which]
        design = whitener @ np.column_stack([self.first_columns[which], decays(self.edges_ms, log_taus)])
        root_p = np.eye(1 + len(log_taus))[1:] / (1 + 10 * max(self.spans_uv))
        solver = np.linalg.solve(design.conj().T @ design + root_p.T @ root_p, design.conj().T @ whitener)
        theta = solver @ y
        return solver, np.concatenate([whitener @ y - design @ theta, root_p @ theta])

    def residuals(self, log_taus):
        of_m, of_z = self.solve(0, log_taus)[1], self.solve(1, log_taus)[1]
        return np.concatenate([of_m, of_z.real, of_z.imag])

    def deviance(self, log_taus):
        """N is 1 + 2. ln det V is left out, since only waves change it."""
        return np.sum(self.residuals(log_taus) ** 2) + len(log_taus) * (15 + 2.5 * 3)

    def search(self):
        """ln τ, (decays,). Decays are added for as long as the deviance falls."""
        best = np.empty(0)
        while len(best) < 4:
            starts = [np.append(best, np.log(new_ms)) for new_ms in (0.05, 0.4, 3.0)]
            tries = [least_squares(self.residuals, start, bounds=np.log([0.02, 10])).x for start in starts]
            wider = min(tries, key=self.deviance)
            if self.deviance(wider) >= self.deviance(best):
                break
            best = np.sort(wider)
        return best

    def tau_covariance(self, log_taus):
        """H⁻¹, (decays, decays)."""
        jacobian = derivatives(self.residuals, log_taus)
        return np.linalg.inv(jacobian @ jacobian.T + np.eye(len(log_taus)))

    def phasors(self, log_taus):
        """R_e, (epochs,)."""
        return self.z @ self.solve(1, log_taus)[0][0]

    def noise_uv(self, log_taus, tau_covariance):
        solver, _ = self.solve(1, log_taus)
        h, beta = solver[0], solver[1:] @ self.profiles[1]
        changes = derivatives(lambda at: decays(self.edges_ms, at) @ beta, log_taus) @ h  # (decays,)
        g = np.array([changes.real, changes.imag])  # (2, decays)
        r = self.phasors(log_taus)
        return np.sqrt(np.trace(np.cov(r.real, r.imag) / len(r) + g @ tau_covariance @ g.T))


def time_constants(channels):
    """ln τ and its covariance for each channel: the clearest channel's, unless they fit clearly worse."""
    own = {channel: channel.search() for channel in channels}
    clearest = max(channels, key=lambda channel: channel.deviance([]) - channel.deviance(own[channel]))
    lent = own[clearest]
    for channel in channels:
        if channel.deviance(lent) - channel.deviance(own[channel]) > 3.5 * len(lent):
            yield own[channel], channel.tau_covariance(own[channel])
        else:
            yield lent, clearest.tau_covariance(lent) + 0.15 * channel.tau_covariance(lent)


@dataclass
class Comparison:
    """One channel, as worked out here and as the engine has it."""

    channel: Channel
    log_taus: np.ndarray
    tau_covariance: np.ndarray
    engine_lags_ms: np.ndarray
    engine_taus_ms: list
    engine_uv: complex
    engine_noise_uv: float
    true_uv: complex

    def miss(self, phasors_uv):
        """How far their mean lies from the engine's phasor, in tolerances."""
        tolerance_uv = min(OF_NOISE * self.engine_noise_uv, OF_RESPONSE * abs(self.true_uv))
        return abs(phasors_uv.mean() - self.engine_uv) / tolerance_uv


@cache
def compare(rate_pps, tail, names, epochs, seed):
    both_mastoids = names == ("MaL", "MaR")
    montage = MONTAGE if both_mastoids else {"reference": "Fz", "channels": names}
    plan = plan_of(assr(rate_pps, MODULATION_HZ), montage=montage, epochs={"reject_fraction": 0})
    head, schedule = make_head(tail), Schedule(epochs, lead_out_s=0.3)
    amplifier = SimulatedAmplifier(head, plan, schedule, SAMPLE_RATE_HZ, seed=seed)
    block = amplifier.record()

    counts = dict(zip(block.stream.channels, block.samples.T, strict=True))
    signals_uv = [(counts[name] - counts["Fz"]) * block.stream.uv_per_count for name in names]
    if both_mastoids:
        # Ipsi minus contra is fitted as one more channel, which is often the clearest.
        signals_uv.append(signals_uv[0] - signals_uv[1])
    edges_ms, times_s = clean_edges(1e3 / rate_pps), used_pulses(plan.segments[0])
    starts_s = np.array([start_s for start_s, _ in schedule.trials(plan)])
    onsets = (starts_s[:, None] + times_s + ONSET_DELAY_MS / 1e3) * amplifier.samples_per_s
    x = [bin_means(signal_uv, onsets, edges_ms) for signal_uv in signals_uv]
    m, z = zip(*(regress_across_pulses(each, times_s) for each in x), strict=True)
    covariances = noise_covariances(np.array(m), edges_ms)
    channels = [Channel(*each, edges_ms) for each in zip(m, z, covariances, strict=True)]
    fits = list(time_constants(channels))

    done = run(plan, block)
    (template,) = done.engine.pictures()
    lags_ms, comparisons = template.arrays["lags_ms"], []
    for index, name in enumerate(names):
        estimate, (first_ms, last_ms) = done.estimate(channel=name), template.body.window_ms[index]
        assert (estimate.method, estimate.epochs) == ("auto", epochs)
        comparisons.append(
            Comparison(
                channels[index],
                *fits[index],
                engine_lags_ms=lags_ms[(lags_ms > first_ms - 1e-5) & (lags_ms < last_ms + 1e-5)],
                engine_taus_ms=template.body.decays_ms[index],
                engine_uv=estimate.amplitude_uv * np.exp(1j * np.radians(estimate.phase_deg)),
                engine_noise_uv=estimate.noise_uv,
                true_uv=Truth(head, plan, schedule).steady_uv("s0", "assr", name),
            )
        )
    return comparisons


CASES = {
    "long tail at 900 pps": (900, "long", ("MaL",), 33, 0),
    "three decays at 500 pps": (500, "three", ("MaL",), 33, 0),
    "mastoids that share time constants": (900, "long", ("MaL", "MaR"), 33, 1),
    "mastoids that keep their own": (1200, "short", ("MaL", "MaR"), 19, 0),
}


@pytest.fixture(params=CASES)
def comparisons(request):
    return compare(*CASES[request.param])


def test_the_clean_bins_are_the_engines(comparisons):
    for each in comparisons:
        assert centres(each.channel.edges_ms) == pytest.approx(each.engine_lags_ms, abs=1e-6)


def test_the_decays_are_the_engines_in_number_and_time_constant(comparisons):
    for each in comparisons:
        assert np.exp(each.log_taus) == pytest.approx(each.engine_taus_ms, rel=0.02)


def test_the_phasor_is_the_engines(comparisons):
    for each in comparisons:
        assert each.miss(each.channel.phasors(each.log_taus)) < 1


def test_with_the_engines_time_constants_the_phasor_is_closer_still(comparisons):
    """The deviance is nearly flat along the slowest one, so two searches stop in slightly different places."""
    for each in comparisons:
        assert each.miss(each.channel.phasors(np.log(each.engine_taus_ms))) < 0.4


def test_the_noise_is_the_engines(comparisons):
    for each in comparisons:
        noise_uv = each.channel.noise_uv(each.log_taus, each.tau_covariance)
        assert noise_uv == pytest.approx(each.engine_noise_uv, rel=NOISE_SHARE)


def test_leaving_out_the_decays_or_the_slowest_one_misses_the_phasor(comparisons):
    ipsi = comparisons[0]
    assert ipsi.miss(ipsi.channel.phasors([])) > 10
    assert ipsi.miss(ipsi.channel.phasors(ipsi.log_taus[:-1])) > 10


def test_ordinary_least_squares_misses_the_phasor():
    """It is unbiased too, so any one case can land close by chance."""
    misses = []
    for case in CASES.values():
        for each in compare(*case):
            m, z, edges_ms = each.channel.m, each.channel.z, each.channel.edges_ms
            white = np.eye(m.shape[1]) * np.var(np.diff(m), axis=0).mean() / 2
            ordinary = Channel(m, z, white, edges_ms)
            misses.append(each.miss(ordinary.phasors(ordinary.search())))
    assert max(misses) > 3


def test_taking_the_time_constants_as_known_misses_the_noise():
    (ipsi,) = compare(*CASES["long tail at 900 pps"])
    noise_uv = ipsi.channel.noise_uv(ipsi.log_taus, 0 * ipsi.tau_covariance)
    assert noise_uv < (1 - 5 * NOISE_SHARE) * ipsi.engine_noise_uv
