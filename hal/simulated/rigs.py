"""Rigs drawn at random: the ways in which a lab departs from a bare pulse, a few decays and a DC amplifier."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hal.simulated.head import Filter, Head, Pedestal, PowerFrames, RandomShape, Resonance, Twitch
from hal.simulated.population import log_uniform, vary
from hal.simulated.seeds import generator
from protocol.errors import InputError

_Fields = dict[str, Any]
_Rng = np.random.Generator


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
RIG_KINDS = tuple(_KINDS)


def with_rig(head: Head, kind: str, seed: int) -> Head:
    """The head on a rig of one of `RIG_KINDS`. On any but an ideal one, the two polarities are uneven too."""
    if kind not in _KINDS:
        raise InputError(f"there is no rig {kind!r}; choose from {', '.join(RIG_KINDS)}")
    rng = generator(seed, 0x816)
    fields = _KINDS[kind](rng)
    if kind == "compliance":  # it cuts off the top of the first electrode's dynamic range
        first = head.hearing.electrodes[0]
        fields["compliance_ua"] = first.comfort_ua - rng.uniform(0.05, 0.3) * (
            first.comfort_ua - first.threshold_ua
        )
    return vary(head, **fields, unevenness=rng.uniform(-0.25, 0.25) * (kind != "ideal"))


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
