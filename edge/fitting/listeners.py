"""Simulated listeners for the demo and the study, with the limits that a clinician might give them."""

import math
from dataclasses import replace

import numpy as np

from edge.fitting.condition import DEFAULTS
from hal.simulated import (
    RIG_KINDS,
    Head,
    Tail,
    Twitch,
    draw_head,
    vary,
    with_rig,
    with_varied_hearing,
    with_wide_responses,
)
from hal.simulated.physiology import levels
from hal.simulated.seeds import generator
from protocol.plan import Montage
from protocol.stimulation import Ceiling, Limits
from protocol.stimulation.fitting import FitSettings

MASTOIDS = Montage(reference="Fz", ipsi="MaL", contra="MaR", inverted=True)
_WITHIN_COMPLIANCE = 0.5  # of the electrodes reach their comfort level, where a rig has a limit
_MOST_UA = 1750  # that a Cochlear implant gives
DEAD_ELECTRODE = 3  # any would do
_LARGE_TAIL_UV = 85.0  # the long tail's size, so that every listener's artifact is a hard one


def listener(seed: int) -> Head:
    """A responder from the simulator's whole range, whose tail starts at 85 µV or more on the implant's side.

    `DEAD_ELECTRODE` gives the same artifact as the others, and no response.
    """
    head = draw_head(seed, responder=True)
    tail = head.implant.tail
    scale = max(1.0, _LARGE_TAIL_UV / sum(abs(term.size_uv) for term in tail.ipsi))
    ipsi, contra = (
        tuple(replace(term, size_uv=term.size_uv * scale) for term in side)
        for side in (tail.ipsi, tail.contra)
    )
    return with_dead(vary(head, tail=Tail(ipsi, contra)), DEAD_ELECTRODE)


def with_dead(head: Head, electrode: int) -> Head:
    """The same listener, but this electrode gives no response."""
    electrodes = list(head.hearing.electrodes)
    electrodes[electrode - 1] = replace(electrodes[electrode - 1], gain=0.0)
    return vary(head, electrodes=tuple(electrodes))


def rig_kind(seed: int) -> str:
    """Each kind before the twitch in turn, so that a seed keeps its listener when kinds are added."""
    kinds = RIG_KINDS[: RIG_KINDS.index("twitch")]
    return kinds[seed % len(kinds)]


def varied_listener(seed: int, kind: str | None = None) -> Head:
    """The same artifact on a drawn rig, with responses as small as the papers' and a varied array.

    Without a `kind` of rig, the seed picks one.
    """
    head = with_rig(
        with_varied_hearing(with_wide_responses(listener(seed), seed), seed), kind or rig_kind(seed), seed
    )
    if head.implant.compliance_ua is None:
        return head
    # The rig's limit is for the first electrode's slow pulses. An array has one, among its comfort levels.
    comforts_ua = [each.comfort_ua for each in head.hearing.electrodes]
    return vary(head, compliance_ua=float(np.quantile(comforts_ua, _WITHIN_COMPLIANCE)))


def with_twitch(head: Head, seed: int, start_ua: float, ceiling_ua: float) -> Head:
    """The same listener with a facial twitch, which begins somewhere between two currents."""
    rng = generator(seed, 0xFACE)
    twitch = Twitch(
        threshold_ua=start_ua * (ceiling_ua / start_ua) ** rng.uniform(0.0, 0.85),
        growth_db=rng.uniform(1.0, 4.0),
        size_uv=2.0 * 25.0 ** rng.random(),
        contra_share=rng.uniform(-0.2, 0.4),
        latency_ms=rng.uniform(4.5, 9.0),
        width_ms=rng.uniform(0.5, 1.2),
        asymmetry=rng.uniform(-0.5, 0.5),
    )
    return replace(head, twitch=twitch)


def limits_for(head: Head, settings: FitSettings, seed: int) -> Limits:
    """Ceilings up to 1 dB under the comfort levels, and starts 9 dB lower. Thresholds play no part."""
    rng = generator(seed, 0xCE11)
    pulse = settings.model_dump(include={"phase_us", "gap_us", "shape", "polarity", "return_electrode"})
    ceilings, rate_pps = [], settings.rate_pps or DEFAULTS[settings.measure].rate_pps
    for electrode in settings.electrodes:
        for burst_pulses in settings.burst_pulses:
            comfort_ua = levels(head.hearing, electrode, burst_pulses, rate_pps).comfort_ua
            ceiling_ua = min(_MOST_UA, math.floor(comfort_ua * 10 ** (-rng.random() / 20)))
            ceiling = Ceiling(
                electrode=electrode,
                ceiling_ua=ceiling_ua,
                start_ua=round(ceiling_ua * 10 ** (-9 / 20)),
                rate_pps=rate_pps,
                burst_pulses=burst_pulses,
                burst_rate_pps=settings.burst_rate_pps,
                **pulse,
            )
            ceilings.append(ceiling)
    return Limits(listener=f"simulated {seed}", electrode_area_mm2=0.15, ceiling=ceilings)
