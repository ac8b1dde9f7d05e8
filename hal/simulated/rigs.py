"""Rigs drawn at random: the ways in which a lab departs from a bare pulse, a few decays and a DC amplifier."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hal.simulated.head import (
    Band,
    ChildCortex,
    Decay,
    Filter,
    FreeRunning,
    Head,
    Implant,
    Overload,
    Pedestal,
    PostAuricular,
    PowerFrames,
    PowerLaw,
    Processor,
    RandomShape,
    Resonance,
    SecondImplant,
    Tail,
    Twitch,
)
from hal.simulated.population import draw_head, log_uniform, vary
from hal.simulated.seeds import generator
from protocol.errors import InputError
from protocol.plan import Plan

_Fields = dict[str, Any]
_Rng = np.random.Generator

_MOST_UNEVEN = 0.25  # assumed: the share by which one polarity's artifact exceeds the other's
_CLINICAL_RATES_PPS = (250, 500, 720, 900, 1200, 1800)  # on each electrode
_ROOM_LEVEL = 0.3  # assumed: the talk in a room is 10 dB under the sounds that are played
_SPEECH_WANDER = 0.5  # assumed: a word can move through all the bands
_BANDS = 4  # each stands for several neighbouring electrodes


def _size_uv(rng: _Rng, low: float, high: float) -> float:
    return float(rng.choice([-1, 1])) * log_uniform(rng, low, high)


def _contra_share(rng: _Rng) -> float:
    """Each part of the artifact has its own, whatever the tail's is."""
    return log_uniform(rng, 0.04, 0.5) * (-1 if rng.random() < 0.8 else 1)


def _high_pass(rng: _Rng) -> _Fields:
    return {"filters": (Filter("highpass", log_uniform(rng, 0.3, 10), int(rng.integers(1, 3))),)}


def _low_pass(rng: _Rng) -> _Fields:
    return {"filters": (Filter("lowpass", log_uniform(rng, 2000, 5000), int(rng.choice([2, 4, 8]))),)}


def _band_pass(rng: _Rng) -> _Fields:
    """As clinical amplifiers have, for ASSR or for ABR."""
    low_hz, high_hz = ((10, 3000), (30, 1500), (100, 3000))[rng.integers(3)]
    order = int(rng.integers(1, 3))
    return {"filters": (Filter("highpass", low_hz, order), Filter("lowpass", high_hz, 2 * order))}


def _notch(rng: _Rng) -> _Fields:
    mains_hz = float(rng.choice([50, 60]))
    return {"filters": (Filter("notch", mains_hz, int(rng.integers(8, 36))),), "mains_hz": mains_hz}


def _resonance(rng: _Rng) -> _Fields:
    frequency_hz, tau_ms = log_uniform(rng, 400, 3000), log_uniform(rng, 0.3, 1.5)
    ringing = Resonance(_size_uv(rng, 1, 12), frequency_hz, tau_ms, _contra_share(rng), rng.uniform(0, np.pi))
    return {"remnants": (ringing,)}


def _power_frames(rng: _Rng) -> _Fields:
    every_us = rng.uniform(250, 420)
    frames = PowerFrames(_size_uv(rng, 5, 30), every_us, every_us * rng.uniform(0.2, 0.6), _contra_share(rng))
    return {"power_frames": frames}


def _pedestal(rng: _Rng) -> _Fields:
    return {"remnants": (Pedestal(_size_uv(rng, 1, 8), rng.uniform(1, 3), _contra_share(rng)),)}


def _random_shape(rng: _Rng) -> _Fields:
    shapes = (
        RandomShape(
            int(rng.integers(2**31)),
            log_uniform(rng, 0.5, 10),
            rng.uniform(2, 10),
            log_uniform(rng, 400, 4000),
            _contra_share(rng),
        )
        for _ in range(rng.integers(1, 3))
    )
    return {"remnants": tuple(shapes)}


def _hum(rng: _Rng) -> _Fields:
    mains_hz = float(rng.choice([50, 60])) + rng.uniform(-0.003, 0.003)
    return {"steady_mains": True, "mains_hz": mains_hz, "mains_uv": log_uniform(rng, 2, 25), "clock_ppm": 0.0}


def _twitch(rng: _Rng) -> _Fields:
    twitch = Twitch(
        threshold_ua=100.0,
        size_uv=log_uniform(rng, 2, 50),
        contra_share=rng.uniform(-0.2, 0.4),
        latency_ms=rng.uniform(4.5, 9),
        width_ms=rng.uniform(0.6, 1.2),
        asymmetry=rng.uniform(-0.5, 0.5),
    )
    return {"twitch": twitch}


def _own_extra(rng: _Rng) -> _Fields:
    """Ringing, frames or a random shape, or in a quarter of implants none of them."""
    extras = (_resonance, _power_frames, _random_shape)
    choice = rng.integers(len(extras) + 1)
    return extras[choice](rng) if choice < len(extras) else {}


def _unrelated_implant(rng: _Rng) -> Implant:
    implant = draw_head(int(rng.integers(2**31))).implant
    return replace(implant, **_own_extra(rng), unevenness=rng.uniform(-_MOST_UNEVEN, _MOST_UNEVEN))


def _similar_implant(implant: Implant, rng: _Rng) -> Implant:
    """The same model in the other ear. Each size and each time of its tail differs by its own factor."""
    most = log_uniform(rng, 1.02, 1.5)

    def factor() -> float:
        return log_uniform(rng, 1 / most, most)

    def similar(term: Decay | PowerLaw) -> Decay | PowerLaw:
        if isinstance(term, Decay):
            return Decay(term.size_uv * factor(), term.tau_ms * factor())
        return PowerLaw(term.size_uv * factor(), term.knee_ms * factor(), term.exponent)

    frames = implant.power_frames
    return replace(
        implant,
        tail=Tail(tuple(map(similar, implant.tail.ipsi)), tuple(map(similar, implant.tail.contra))),
        spike_uv=(implant.spike_uv[0] * factor(), implant.spike_uv[1] * factor()),
        remnants=tuple(replace(each, size_uv=each.size_uv * factor()) for each in implant.remnants),
        power_frames=replace(frames, size_uv=frames.size_uv * factor()) if frames else None,
    )


def _two_implants(head: Head, rng: _Rng) -> Head:
    """The second is the first one's mirror image, is similar to it, or is unrelated: a third of draws each."""
    head = vary(head, **_own_extra(rng))
    choices = (head.implant, _similar_implant(head.implant, rng), _unrelated_implant(rng))
    return replace(head, second_implant=SecondImplant(choices[rng.integers(len(choices))]))


def _free_second_implant(head: Head, rng: _Rng) -> Head:
    off_nominal = float(rng.choice([-1, 1])) * log_uniform(rng, 1e-4, 1e-2)  # its own clock, and its own grid
    free = FreeRunning(
        rate_pps=float(rng.choice(_CLINICAL_RATES_PPS)) * (1 + off_nominal),
        electrodes=int(rng.choice([1, 4, 8])),
        current_ua=log_uniform(rng, 200, 500),
        wander=rng.uniform(0, 0.3),
    )
    # At clinical rates the pulses themselves keep an implant powered, so it sends no frames.
    implant = replace(_unrelated_implant(rng), power_up_us=0.0, power_frames=None)
    return replace(head, second_implant=SecondImplant(implant, free))


def _long_memory(head: Head, rng: _Rng) -> Head:
    ipsi = PowerLaw(_size_uv(rng, 2, 20), log_uniform(rng, 0.5, 3), rng.uniform(0.6, 1.0))
    knee_factor = log_uniform(rng, 0.7, 1.4) if rng.random() < 0.5 else 1.0
    contra = PowerLaw(ipsi.size_uv * _contra_share(rng), ipsi.knee_ms * knee_factor, ipsi.exponent)
    tail = head.implant.tail
    return vary(head, tail=Tail((*tail.ipsi, ipsi), (*tail.contra, contra)))


def _overload(head: Head, rng: _Rng) -> Head:
    """The knee lies where a threshold might: from a little under the first electrode's, to well up its range."""
    first = head.hearing.electrodes[0]
    knee_ua = first.threshold_ua + rng.uniform(-0.1, 0.6) * (first.comfort_ua - first.threshold_ua)
    at_comfort_uv = _size_uv(rng, 2, 30)
    overload = Overload(
        size_uv=at_comfort_uv / (first.comfort_ua / knee_ua - 1),
        knee_ua=knee_ua,
        tau_ms=log_uniform(rng, 0.5, 4),
        contra_share=_contra_share(rng),
        rectified_share=rng.uniform(0, 1),
    )
    return vary(head, remnants=(*head.implant.remnants, overload))


def _post_auricular(head: Head, rng: _Rng) -> Head:
    muscle = PostAuricular(
        size_uv=_size_uv(rng, 1, 20),  # an eABR is about 1 µV
        contra_share=log_uniform(rng, 0.5, 2),
        first_ms=rng.uniform(11, 12),
        second_ms=rng.uniform(15.3, 16.7),
        width_ms=rng.uniform(0.7, 1.4),
    )
    return replace(head, post_auricular=muscle)


def _draw_processor(rng: _Rng) -> Processor:
    return Processor(
        delay_ms=rng.uniform(5, 15),
        smoothing_ms=log_uniform(rng, 1, 5),
        attack_ms=log_uniform(rng, 5, 80),
        release_ms=log_uniform(rng, 50, 500),
        knee=log_uniform(rng, 0.1, 0.6),
        ratio=log_uniform(rng, 2, 12),
        compression=log_uniform(rng, 3, 400),
        size_uv=_size_uv(rng, 2, 100),
        contra_share=_contra_share(rng),
        spread=rng.uniform(0.4, 0.9),
        discharge_ms=log_uniform(rng, 30, 300),
        discharge_share=float(rng.choice([-1, 1])) * rng.uniform(0.05, 0.5),
        discharge_contra_share=_contra_share(rng),
    )


def _processor(head: Head, rng: _Rng) -> Head:
    return replace(head, processor=_draw_processor(rng))


def _draw_two_processors(rng: _Rng) -> tuple[Processor, Processor]:
    """The second is the first one's mirror image, is unrelated, or lies between those: a third of draws each."""
    first, unrelated = _draw_processor(rng), _draw_processor(rng)
    way = (0.0, rng.random(), 1.0)[rng.integers(3)]  # from the first one's settings to the unrelated one's
    settings: _Fields = {}
    for name, own in vars(first).items():
        other = getattr(unrelated, name)
        if own != other:  # a size moves on a log scale, and takes the sign of the nearer end
            size = abs(own) ** (1 - way) * abs(other) ** way
            settings[name] = math.copysign(size, own if way < 0.5 else other)
    return first, replace(first, **settings)


def _two_processors(head: Head, rng: _Rng) -> Head:
    left, right = _draw_two_processors(rng)
    return replace(head, processor=left, second_processor=right)


def _draw_bands(rng: _Rng) -> tuple[Band, ...]:
    """The ranges are assumed."""
    tilt_db = rng.uniform(0, 12)  # from the lowest band to the highest
    return tuple(
        Band(
            emphasis=10 ** (tilt_db * from_middle / 20),
            size=log_uniform(rng, 0.6, 1 / 0.6),
            contra_shift=rng.uniform(-0.15, 0.15),
            focus_shift_deg=(rng.uniform(-12, 12), rng.uniform(-12, 12)),
        )
        for from_middle in np.linspace(-0.5, 0.5, _BANDS).tolist()
    )


# These kinds set fields, whatever the head is like.
_KINDS: dict[str, Callable[[_Rng], _Fields]] = {
    "ideal": lambda _: {},
    "sinc": lambda _: {"sinc": True},
    "high-pass": _high_pass,
    "low-pass": _low_pass,
    "band-pass": _band_pass,
    "notch": _notch,
    "resonance": _resonance,
    "power frames": _power_frames,
    "pedestal": _pedestal,
    "random shape": _random_shape,
    "compliance": lambda _: {},
    "hum": _hum,
    "twitch": _twitch,
}
# These add to what the head has.
_ADDITIONS: dict[str, Callable[[Head, _Rng], Head]] = {
    "two implants": _two_implants,
    "free second implant": _free_second_implant,
    "long memory": _long_memory,
    "overload": _overload,
    "post-auricular muscle": _post_auricular,
    "processor": _processor,
    "two processors": _two_processors,
}
RIG_KINDS = (*_KINDS, *_ADDITIONS)
PULSE_RIG_KINDS = tuple(kind for kind in RIG_KINDS if kind not in ("processor", "two processors"))
"""Those that matter to a plan of pulses. A processor adds only to sounds."""


def with_rig(head: Head, kind: str, seed: int) -> Head:
    """The head on a rig of one of `RIG_KINDS`. On any but an ideal one, the two polarities are uneven too."""
    if kind not in RIG_KINDS:
        raise InputError(f"there is no rig {kind!r}; choose from {', '.join(RIG_KINDS)}")
    rng = generator(seed, 0x816)
    if kind in _ADDITIONS:
        return _ADDITIONS[kind](vary(head, unevenness=rng.uniform(-_MOST_UNEVEN, _MOST_UNEVEN)), rng)
    fields = _KINDS[kind](rng)
    if kind == "compliance":  # it cuts off the top of the first electrode's dynamic range
        first = head.hearing.electrodes[0]
        fields["compliance_ua"] = first.comfort_ua - rng.uniform(0.05, 0.3) * (
            first.comfort_ua - first.threshold_ua
        )
    return vary(head, **fields, unevenness=rng.uniform(-_MOST_UNEVEN, _MOST_UNEVEN) * (kind != "ideal"))


def with_wide_responses(head: Head, seed: int) -> Head:
    """A listener from the papers' whole range, with waves of their own shape. One who has no response gets none."""
    if not head.responses.assr_uv:
        return head
    rng = generator(seed, 0x71DE)
    return vary(
        head,
        assr_uv=log_uniform(rng, 0.10, 1.52),  # Gransier 2020, as is N1
        assr_latency_ms=rng.uniform(30, 55),
        n1_ms=rng.uniform(75, 194),
        shape_seed=seed,
    )


def with_child_cortex(head: Head, seed: int) -> Head:
    """A young child, whose P1 comes at 100 to 300 ms. The response keeps its size, so one who has none gets none."""
    rng = generator(seed, 0xC41D)
    p1_ms = rng.uniform(100, 300)
    rise_ms = p1_ms * rng.uniform(0.4, 0.65)  # assumed, as are the rest
    child = ChildCortex(
        p1_ms=p1_ms,
        p1_rise_ms=rise_ms,
        p1_fall_ms=rise_ms * rng.uniform(1.2, 2.0),
        n2_after_ms=rng.uniform(130, 250),
        n2_fall_ms=rng.uniform(250, 380),
        n2_share=rng.uniform(0.25, 0.9),
    )
    return vary(head, child=child)


def with_bands(head: Head, seed: int, wander: float = 0.0) -> Head:
    """The head's processors work in bands, so the pedestal's size and scalp pattern differ from sound to sound.

    `wander` is as in `Processor`: at 0.5, they also change within a speech sound. Mirror images stay so.
    """
    rng = generator(seed, 0xBA2D)
    banded = {
        each: replace(each, bands=_draw_bands(rng), wander=wander, seed=seed)
        for each in (head.processor, head.second_processor)
        if each
    }
    first, second = (banded[each] if each else None for each in (head.processor, head.second_processor))
    return replace(head, processor=first, second_processor=second)


def with_processors_for(head: Head, plan: Plan, seed: int, *, drawn: bool = False) -> Head:
    """The head with the processors that a plan speaks of, in bands. They are typical, or else `drawn` by the seed.

    An implant that the plan says stays on also hears talk in the room.
    """
    if not any(segment.source == "processor" for segment in plan.segments):
        return head
    left, right = Processor(), Processor(size_uv=15.0, delay_ms=8.0)
    if drawn:
        left, right = _draw_two_processors(generator(seed, 0x51DE))
    if plan.implants is None:
        return with_bands(replace(head, processor=left), seed, _SPEECH_WANDER)
    left = replace(left, room_level=_ROOM_LEVEL * plan.implants.left.stays_on)
    right = replace(right, room_level=_ROOM_LEVEL * plan.implants.right.stays_on)
    return with_bands(replace(head, processor=left, second_processor=right), seed, _SPEECH_WANDER)
