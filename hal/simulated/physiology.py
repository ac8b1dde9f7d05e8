"""The neural responses as formulas, which both the rendered signal and the truth are made from."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.simulated.head import ChildCortex, Electrode, Head, Hearing, Responses, Twitch
from hal.simulated.scalp import CONTRA, IPSI, Scalp
from hal.simulated.seeds import generator
from hal.stimulator.train import Train
from protocol.plan import Montage, Segment, channel_key
from protocol.plan.pulse_schedule import current_range_ua

BRAINSTEM_S = 0.010  # the last wave has ended by then
TWITCH_S = 0.016  # and a muscle's by then
CORTEX_S = 0.6  # and an adult's response to a change by then
EAR_DELAY_S = 1.8e-3  # a click's wave V comes this much later than a pulse's

# Latency as a share of wave V's, width in ms, size as a share of wave V's, and the rate that halves it.
_WAVES = {
    "I trough": (0.17, 0.11, -0.25, 260.0),
    "II": (0.31, 0.15, 0.40, 260.0),
    "II trough": (0.42, 0.15, -0.25, 260.0),
    "III": (0.55, 0.20, 0.75, 300.0),
    "III trough": (0.73, 0.26, -0.35, 300.0),
    "V": (1.00, 0.36, 1.00, 190.0),
    "V trough": (1.36, 0.55, -0.62, 190.0),
}
_IPSI_EXTRA_III = 0.4  # assumed: wave III's source is on the implant's side
# Latency as a share of N1's, width in ms, and size.
_CORTICAL_WAVES = ((0.5, 13.0, 0.2), (1.0, 21.0, -0.55), (1.75, 34.0, 0.45))
# The eASSR's delay holds up to the first frequency, and is the brainstem's from the second (Gransier 2021).
_CORTICAL_TO_BRAINSTEM_HZ, _BRAINSTEM_ASSR_MS = (55.0, 75.0), 15.0
_ACFR_HZ = 6.1  # Undurraga 2021
_CHILD_ADAPTED_SHARE = 0.3  # assumed: what is left of a child's response when changes come 0.2 s apart
# Levels fall with rate from the first on, and more steeply from the second (Saeedi 2020, citing Carlyon 2015).
_INTEGRATES_FROM_PPS = (100.0, 500.0)


def levels(
    hearing: Hearing, electrode: int | None, burst_pulses: int = 1, rate_pps: float | None = None
) -> Electrode:
    """An electrode's threshold and comfort level for bursts of this length, at this rate or else a low one."""
    single = hearing.electrodes[((electrode or 1) - 1) % len(hearing.electrodes)]
    slow_pps, fast_pps = _INTEGRATES_FROM_PPS
    slow, fast = (math.log2(max(1.0, (rate_pps or 0.0) / from_pps)) for from_pps in (slow_pps, fast_pps))

    def factor(per_burst_db: float, per_rate_db: tuple[float, float]) -> float:
        by_rate_db = per_rate_db[0] * (slow - fast) + per_rate_db[1] * fast
        return float(10 ** ((per_burst_db * math.log2(burst_pulses) + by_rate_db) / 20))

    return replace(
        single,
        threshold_ua=single.threshold_ua
        * factor(hearing.threshold_db_per_doubling, hearing.threshold_db_per_rate_doubling),
        comfort_ua=single.comfort_ua
        * factor(hearing.comfort_db_per_doubling, hearing.comfort_db_per_rate_doubling),
    )


def with_currents(segment: Segment, head: Head) -> Segment:
    """A segment that gives no current is played at the comfort level, and modulated down to threshold."""
    if segment.current_ua is not None:
        return segment
    single = levels(head.hearing, segment.electrode, rate_pps=segment.played_rate_pps)
    threshold_ua = segment.threshold_ua or single.threshold_ua
    return segment.model_copy(update={"current_ua": single.comfort_ua, "threshold_ua": threshold_ua})


def is_sound(segment: Segment) -> bool:
    """A segment without pulses is a silence, unless one of its keys speaks of a sound or a response."""
    keys = (segment.modulation_hz, segment.measures, segment.source, segment.sound_s, segment.sound_envelope)
    return not segment.rate_pps and any(keys)


def heard_until_s(train: Train) -> float:
    """The end of the train's stretch, or of its sound if that comes first. It can be before the stretch begins."""
    return min(train.until_s, train.start_s + (train.segment.sound_s or math.inf))


def growth(hearing: Hearing, segment: Segment, current_ua: ArrayLike) -> NDArray[np.float64]:
    """The size of a response: 0 up to threshold, and the electrode's gain at the comfort level."""
    own = levels(hearing, segment.electrode, segment.burst_pulses, segment.played_rate_pps)
    share = np.maximum(0, (np.asarray(current_ua) - own.threshold_ua) / (own.comfort_ua - own.threshold_ua))
    drive = share**own.power
    saturation = own.bend * (
        hearing.saturation + hearing.saturation_per_doubling * math.log2(segment.burst_pulses)
    )
    return np.asarray(own.gain * (1 + saturation) * drive / (1 + saturation * drive))


def delivered_ua(head: Head, commanded_ua: ArrayLike) -> NDArray[np.float64]:
    """What the implant has the voltage for."""
    return np.asarray(np.minimum(commanded_ua, head.implant.compliance_ua or np.inf))


def points_down(montage: Montage) -> bool:
    """Whether wave V and P2 must point down at a mastoid against Fz, for a plan's `inverted` to be right."""
    references = set(map(channel_key, montage.reference_names))
    against_mastoids = bool(references) and references <= set(map(channel_key, (IPSI, CONTRA)))
    # Against the mastoids or the average, the waves are read at the top of the head, where they point the other way.
    return montage.inverted != (against_mastoids or montage.averages())


def patterns(head: Head, inverted: bool) -> NDArray[np.float64]:
    """(source, channel) for the brainstem, its extra wave III on the implant's side, eASSR and eACC."""
    scalp = Scalp(head.channels)
    lateral = scalp.lateral(1, 0, 0.8)
    upright = np.array([scalp.midline(80, 1.4), lateral, scalp.midline(60, 0.8), scalp.midline(68, 0.7)])
    return -upright if inverted else upright


def brainstem_gain(rate_pps: float) -> float:
    """Beyond the waves' own weakening, they fade out altogether between 400 and 800 pps."""
    return float(np.interp(rate_pps, [400, 800], [1, 0]))


def brainstem_uv(responses: Responses, rate_pps: float, lag_s: ArrayLike) -> NDArray[np.float64]:
    """The two brainstem sources after one pulse or burst of a train at the comfort level."""
    lag_ms = 1e3 * np.asarray(lag_s)
    wave_v_ms = responses.wave_v_ms * (1 + 2e-4 * rate_pps)
    waves = {
        name: size / (1 + (rate_pps / half_pps) ** 2) * _wave(lag_ms, latency * wave_v_ms, width_ms, skew)
        for name, (latency, width_ms, size, half_pps, skew) in _own_waves(responses.shape_seed).items()
    }
    sources = np.array([sum(waves.values()), _IPSI_EXTRA_III * waves["III"]])
    return np.asarray(sources * responses.abr_uv * brainstem_gain(rate_pps))


def brainstem_delay_s(hearing: Hearing, size: NDArray[np.float64]) -> NDArray[np.float64]:
    """Weak responses come later."""
    return hearing.weak_delay_ms / 1e3 * np.maximum(0, 1 - size)


def twitch_uv(twitch: Twitch, current_ua: ArrayLike) -> NDArray[np.float64]:
    """From peak to trough. Motor units are recruited along an S-shaped curve."""
    above_db = 20 * np.log10(np.maximum(current_ua, 1e-9) / twitch.threshold_ua)
    share = np.clip(above_db / twitch.growth_db, 0, 1)
    return np.asarray(twitch.size_uv * share**2 * (3 - 2 * share))


def twitch_wave(twitch: Twitch, lag_s: ArrayLike) -> NDArray[np.float64]:
    """Two opposite lobes, the second broader, with 1 from peak to trough."""
    lag_ms, width_ms = 1e3 * np.asarray(lag_s), twitch.width_ms
    first = (1 + twitch.asymmetry) * _bump(lag_ms, twitch.latency_ms - 0.7 * width_ms, 0.6 * width_ms)
    second = (1 - twitch.asymmetry) * _bump(lag_ms, twitch.latency_ms + 0.9 * width_ms, width_ms)
    return np.asarray((first - second) / np.ptp(first - second))


def assr_uv(head: Head, segment: Segment) -> complex:
    """The cortical steady state, as a phasor at the segment's start."""
    frequency_hz = segment.played_modulation_hz
    if frequency_hz is None:
        return 0j
    swing = segment.modulation_depth
    if segment.rate_pps:
        swing = float(np.ptp(growth(head.hearing, segment, delivered_ua(head, current_range_ua(segment)))))
    tuning = np.interp(frequency_hz, [10, 30, 45, 80, 300], [0.7, 1, 1, 0.3, 0.03])
    if (seed := head.responses.shape_seed) is not None:  # a ripple of up to a fifth, 25 to 50 Hz long
        depth, length_hz, radians = generator(seed, 0xA5).uniform((0, 25, 0), (0.2, 50, 2 * np.pi))
        tuning *= 1 + depth * np.sin(2 * np.pi * frequency_hz / length_hz + radians)
    lag = np.exp(-2j * np.pi * _assr_lag_cycles(head.responses, frequency_hz))
    return complex(-head.responses.assr_uv * swing * tuning * lag)


def cortex(responses: Responses, time_s: ArrayLike) -> NDArray[np.float64]:
    """P1, N1 and P2 after a change, with 1 from N1 to P2. A child has P1 and N2, with 1 between them."""
    return _cortical_waves(responses, time_s) / _cortical_scales(responses)[0]


def cortex_s(responses: Responses) -> float:
    """How long the response to a change lasts."""
    child = responses.child
    if child is None:
        return CORTEX_S
    return (child.p1_ms + max(child.p1_fall_ms, child.n2_after_ms + child.n2_fall_ms)) / 1e3


def cortical_peaks_ms(responses: Responses) -> dict[str, float]:
    """The latency of each peak after a lone change: "P1", "N1" and "P2", or a child's "P1" and "N2"."""
    time_s = np.arange(0, cortex_s(responses), 1e-4)
    wave = cortex(responses, time_s)
    trough = int(wave.argmin())
    peaks = {"P1": int(wave[:trough].argmax())}
    peaks |= {"N2": trough} if responses.child else {"N1": trough, "P2": trough + int(wave[trough:].argmax())}
    return {name: 1e3 * float(time_s[at]) for name, at in peaks.items()}


class ChangeDetector:
    """Follows what is heard, and sizes the cortical response to each change."""

    def __init__(self, head: Head) -> None:
        self._head = head
        self._heard: tuple[object, ...] | None = None
        self._heard_until_s = self._changed_s = -np.inf
        self._adapted_uv = head.responses.acfr_uv / _cortical_scales(head.responses)[1]
        if head.responses.child:  # slow waves in quick succession cancel, so no size could give that AC-FR
            self._adapted_uv = _CHILD_ADAPTED_SHARE * head.responses.acc_uv

    def hear(self, segment: Segment, from_s: float, until_s: float) -> float:
        """The N1-P2 size of the response that starts at `from_s`. A gap under 20 ms goes unnoticed."""
        heard: tuple[object, ...]
        if segment.rate_pps and segment.current_ua == 0:
            return 0.0  # as silence, which leaves the cortex rested
        if segment.rate_pps:
            heard = (segment.implant, segment.electrode, segment.return_electrode, segment.played_rate_pps)
            heard += (segment.burst_pulses, segment.played_modulation_hz, current_range_ua(segment))
        elif is_sound(segment):
            heard = (segment.name,)
        else:
            return 0.0
        same = heard == self._heard and from_s - self._heard_until_s < 0.02
        self._heard, self._heard_until_s = heard, until_s
        if same:
            return 0.0
        rest_s, self._changed_s = from_s - self._changed_s, from_s
        size = growth(self._head.hearing, segment, segment.current_ua or 0) if segment.rate_pps else 1
        return float(size * np.interp(rest_s, [0.2, 0.9], [self._adapted_uv, self._head.responses.acc_uv]))


def _assr_lag_cycles(responses: Responses, frequency_hz: float) -> float:
    """The integral of the group delay over frequency."""
    low_hz, high_hz = _CORTICAL_TO_BRAINSTEM_HZ
    between_hz = min(max(frequency_hz, low_hz), high_hz) - low_hz
    brainstem_hz = between_hz**2 / (2 * (high_hz - low_hz)) + max(0.0, frequency_hz - high_hz)
    return (
        responses.assr_latency_ms * (frequency_hz - brainstem_hz) + _BRAINSTEM_ASSR_MS * brainstem_hz
    ) / 1e3


@cache
def _own_waves(seed: int | None) -> dict[str, tuple[float, float, float, float, float | None]]:
    """As `_WAVES`, with a skew. A listener's own differ by up to 6% in latency, and 30% in width and size."""
    if seed is None:
        return {name: (*wave, None) for name, wave in _WAVES.items()}
    rng, own = generator(seed, 0xAB), {}
    for name, (latency, width_ms, size, half_pps) in _WAVES.items():
        later, wider, larger, skew = rng.uniform((0.94, 0.7, 0.7, -0.3), (1.06, 1.3, 1.3, 0.3)).tolist()
        if name == "V":  # its latency and size are what `Responses` says
            later = larger = 1.0
        own[name] = (latency * later, width_ms * wider, size * larger, half_pps, skew)
    return dict(own)


def _wave(
    time_ms: NDArray[np.float64], centre_ms: float, width_ms: float, skew: float | None
) -> NDArray[np.float64]:
    """A Gaussian; or, with a skew, a raised cosine of about that width whose two flanks differ."""
    if skew is None:
        return _bump(time_ms, centre_ms, width_ms)
    flank_ms = 2.4 * width_ms * np.where(time_ms < centre_ms, 1 - skew, 1 + skew)
    return np.asarray((1 + np.cos(np.pi * np.clip((time_ms - centre_ms) / flank_ms, -1, 1))) / 2)


def _bump(time_ms: NDArray[np.float64], centre_ms: float, width_ms: float) -> NDArray[np.float64]:
    return np.asarray(np.exp(-0.5 * ((time_ms - centre_ms) / width_ms) ** 2))


def _lobe(
    time_ms: NDArray[np.float64], peak_ms: float, rise_ms: float, fall_ms: float
) -> NDArray[np.float64]:
    """A beta density's shape, with a peak of 1. It is 0 until `rise_ms` before the peak, and from `fall_ms` after."""
    risen = np.maximum(0, 1 + (time_ms - peak_ms) / rise_ms)
    left = np.maximum(0, 1 - (time_ms - peak_ms) / fall_ms)
    # Powers in the ratio of the two flanks put the peak where both factors are 1.
    return np.asarray(risen**2 * left ** (2 * fall_ms / rise_ms))


def _child_waves(child: ChildCortex, time_ms: NDArray[np.float64]) -> NDArray[np.float64]:
    p1 = _lobe(time_ms, child.p1_ms, child.p1_rise_ms, child.p1_fall_ms)
    n2 = _lobe(time_ms, child.p1_ms + child.n2_after_ms, child.n2_after_ms, child.n2_fall_ms)
    return p1 - child.n2_share * n2


def _cortical_waves(responses: Responses, time_s: ArrayLike) -> NDArray[np.float64]:
    time_ms, n1_ms = 1e3 * np.asarray(time_s), responses.n1_ms
    if responses.child:
        return _child_waves(responses.child, time_ms)
    return np.asarray(sum(size * _bump(time_ms, at * n1_ms, width) for at, width, size in _CORTICAL_WAVES))


@cache
def _cortical_scales(responses: Responses) -> tuple[float, float]:
    """The raw waves from peak to trough, and the AC-FR that a series of unit responses adds up to."""
    time_s = np.arange(0, cortex_s(responses), 1e-4)
    waves = _cortical_waves(responses, time_s)
    span = float(np.ptp(waves))
    return span, float(2 * _ACFR_HZ * abs(waves @ np.exp(-2j * np.pi * _ACFR_HZ * time_s)) * 1e-4 / span)
