"""An eASSR through the listener's own processors, on one channel, on both mastoids and on a cap."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edge.engine.halves import epochs_of, resolve
from edge.studies.validation import runs
from edge.studies.validation.protocols import WIDE_MODULATIONS_HZ
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import (
    Head,
    Schedule,
    SimulatedAmplifier,
    Truth,
    amplifier_gain,
    draw_head,
    vary,
    with_bands,
    with_rig,
    with_wide_responses,
)
from protocol.plan import Plan
from protocol.wire.block import Block

_RATE_HZ = 512
_EPOCHS = 24  # of 1 s at each of five frequencies, which makes 120 s
_QUICK_EPOCHS = 6
# The flags are read after this many epochs. A condition that is detected stays so for at least 15.
_LOOK_EVERY = 15
_CAP = 32
# The analysed channels, by the number that is recorded. Those numbers include the reference, but for one channel.
_CHANNELS: dict[int, list[str] | None] = {1: ["MaL"], 3: ["MaL", "MaR"], _CAP: None}
_BANDED = "processor in bands"  # each modulation frequency then has a pedestal with its own size and pattern
_PROCESSORS = ("processor", "two processors", _BANDED)
_AMPLIFIERS = ("ideal", "notch", "high-pass")
_NOISE_SCALES = (1.0, 0.5, 0.3)  # of the papers' noise. A quiet listener hides less of a pedestal.
_LONGEST_LAG_MS = 40.0  # from a trigger to its sound, on a sound card whose latency nobody has measured


def _plan(head: Head, channels: int, source: str) -> Plan:
    """It declares two implants where there are two. It gives neither the trigger's latency nor any filter."""
    implant = "both" if head.second_processor and source == "processor" else None
    tone = {"duration_s": 1.0, "measures": ["assr"], "source": source, "implant": implant}
    trials = [
        {"trigger": code, "segment": [tone | {"name": f"am{hz}", "modulation_hz": hz}]}
        for code, hz in enumerate(WIDE_MODULATIONS_HZ, 1)
    ]
    montage = {"reference": "Fz", "inverted": True, "channels": _CHANNELS[channels]}
    fields: dict[str, Any] = {"montage": montage, "trial": trials}
    contra = "MaR" if channels > 1 else None
    if implant:
        fields["implants"] = {"left": {"mastoid": "MaL"}, "right": {"mastoid": contra}}
    else:
        montage |= {"ipsi": "MaL", "contra": contra}
    return Plan.model_validate(fields)


def _record(case: Case, head: Head, source: str) -> list[Block]:
    """An acoustic source gives the same samples as a processor, but for the pedestal."""
    schedule, plan = Schedule(_QUICK_EPOCHS if case.quick else _EPOCHS), _plan(head, _CAP, source)
    return list(SimulatedAmplifier(head, plan, schedule, _RATE_HZ, runs.BLOCK_SAMPLES, case.seed).blocks())


def _outcome(plan: Plan, blocks: list[Block]) -> runs.Outcome:
    channels = resolve(plan.montage, blocks[0].stream.channels)
    return runs.on_epochs(plan, channels, epochs_of(plan, blocks), _LOOK_EVERY)


def _delayed(blocks: Iterable[Block], samples: int) -> Iterator[Block]:
    """The signal comes so many samples later, and the triggers stay."""
    held = None
    for block in blocks:
        held = np.repeat(block.samples[:1], samples, axis=0) if held is None else held
        now, held = np.split(np.concatenate([held, block.samples]), [len(block.samples)])
        yield replace(block, samples=now)


def _listener(case: Case, channels: int, kind: str, responder: bool) -> Head:
    head = with_wide_responses(draw_head(case.seed, max(channels, 3), responder=responder), case.seed)
    if kind == _BANDED:
        return with_bands(with_rig(head, "processor", case.seed), case.seed)
    return with_rig(head, kind, case.seed)


def no_response(case: Case) -> Iterator[Observation]:
    """Pedestals of 2 to 100 µV, and nothing else. Each mixture of montage, rig, lag, filter and noise comes in turn."""
    choices = len(_CHANNELS), len(_PROCESSORS), 2, len(_AMPLIFIERS), len(_NOISE_SCALES)
    montage, kind, lags, amplifier, noise = np.unravel_index(case.index % np.prod(choices), choices, "F")
    channels = list(_CHANNELS)[montage]
    head = _listener(case, channels, _PROCESSORS[kind], responder=False)
    head = vary(with_rig(head, _AMPLIFIERS[amplifier], case.seed), scale=_NOISE_SCALES[noise])
    lag_samples = round(lags * np.random.default_rng(case.seed).uniform(0, _LONGEST_LAG_MS) * _RATE_HZ / 1000)
    blocks = list(_delayed(_record(case, head, "processor"), lag_samples))
    outcome = _outcome(_plan(head, channels, "processor"), blocks)
    detected = bool(outcome.detected_s or outcome.ever_detected)
    yield Figure("the condition or any estimate ever detected", "share", at_most=ALPHA)(detected)
    yield Figure(f"{channels} ch: ever detected", "share")(detected)


def responses(case: Case) -> Iterator[Observation]:
    """Against the same samples without the pedestal. Errors are those on the left mastoid, which has an implant."""
    kind = _PROCESSORS[case.index % len(_PROCESSORS)]
    # The truth's phases are against the sound, and the estimates' are against the trigger.
    head = replace(_listener(case, _CAP, kind, responder=True), trigger_offset_ms=0.0)
    truth = Truth(head, _plan(head, _CAP, "acoustic"))
    true_uv = np.array([truth.steady_uv(f"am{hz}", "assr", "MaL") for hz in WIDE_MODULATIONS_HZ])
    true_uv *= amplifier_gain(head, WIDE_MODULATIONS_HZ, _RATE_HZ)
    for source, method in (("processor", "auto"), ("acoustic", "without the pedestal")):
        blocks = _record(case, head, source)
        for channels in _CHANNELS:
            outcome, label = _outcome(_plan(head, channels, source), blocks), f"{channels} ch, {kind}"
            estimates = [each for each in outcome.results.estimates if each.channel == "MaL"]
            found_uv = np.array([runs.phasor_uv(each) for each in estimates])
            errors_uv = np.abs(found_uv - true_uv)
            yield Figure(f"{label}: ever detected", "share")(bool(outcome.detected_s), method)
            rms_uv = np.sqrt(np.mean(errors_uv**2))
            yield Figure(f"{label}: RMS error of the phasors, µV", "median")(rms_uv, method)
            covered = Figure(f"{channels} ch: error within twice noise_uv", "share")
            for estimate, error_uv in zip(estimates, errors_uv, strict=True):
                yield covered(error_uv <= 2 * (estimate.noise_uv or 0), method)
            if outcome.results.conditions[0].detected:
                error_db = 20 * np.log10(np.abs(found_uv).mean() / np.abs(true_uv).mean())
                yield Figure(f"{channels} ch, once detected: amplitude's error, dB", "median")(
                    abs(error_db), method
                )


STUDIES = [Study("steady-sounds-no-response", no_response, 200, 1), Study("steady-sounds", responses, 72, 1)]
