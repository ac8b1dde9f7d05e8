"""Cortical responses to sounds through the listener's own processor, on 3 and 32 channels and on real EEG."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from edge.engine.arrays import Floats
from edge.studies.validation import ica, outside_data, runs
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from hal.simulated import (
    Head,
    Schedule,
    SimulatedAmplifier,
    Truth,
    draw_head,
    speech_envelope,
    vary,
    with_child_cortex,
    with_rig,
    with_wide_responses,
)
from hal.simulated.amplifier import reblock
from hal.simulated.head import NO_NOISE
from hal.simulated.rigs import with_bands
from protocol.plan import Artifact, Plan
from protocol.results.events import Waveform
from protocol.wire.block import Block, Stream

_SOUNDS_S = (0.03, 0.06, 0.12, 0.2, 0.3, 0.4)  # from a clinic's shortest speech token to a word
_EPOCHS = 200  # as many as a clinic plays of one token
_QUICK_EPOCHS = 40
_RATE_HZ = 512
_NOISE_SCALES = (1.0, 0.5, 0.3)  # of the papers' noise. A quiet listener hides less of a pedestal.
_SPEECH_WANDER = 0.5  # a word can move through all of a processor's bands
_WORST_CHANNEL = "MaL"  # the implant's side, where the pedestal is largest
_FEW, _CAP, _REAL = "3 channels", "32 channels", "real EEG, 1 channel"
_MONTAGES: dict[str, dict[str, Any]] = {
    _FEW: {"reference": "Fz", "channels": ["MaL", "MaR"], "inverted": True},
    _CAP: {"reference": "Fz", "inverted": True},
}
_MISSING_ERROR = 1000.0  # in ms or dB: more than any real error, which is all that a median needs
_TRUTH_STEP_MS = 1.0  # finer than any latency that is reported


class _Listener(NamedTuple):
    """A head with 32 channels and its processors, and what it is played."""

    head: Head
    sound: dict[str, Any]
    """The segment's keys that describe the sound."""
    schedule: Schedule
    case: Case

    def plan(self, montage: str, **changes: Any) -> Plan:
        segment = {"name": "token", "duration_s": 0.8, "source": "processor", "measures": ["acc"]}
        keys = _MONTAGES.get(montage, {"inverted": True})
        trial = {"trigger": 1, "segment": [segment | self.sound | changes]}
        return Plan.model_validate({"montage": keys, "trial": [trial], "rig": {"clock_offset_ppm": 0}})

    def record(self) -> Block:
        plan = self.plan(_CAP)
        return SimulatedAmplifier(self.head, plan, self.schedule, _RATE_HZ, seed=self.case.seed).record()

    def on_real_eeg(self, eeg_uv: Floats) -> Block:
        """Its pedestal and its response, at the implant's side, in a stretch of the real EEG that is drawn."""
        silent = replace(self.head, channels=(_WORST_CHANNEL,), noise=NO_NOISE)
        rate_hz, rng = outside_data.EEG_RATE_HZ, np.random.default_rng(self.case.seed)
        block = SimulatedAmplifier(
            silent, self.plan(_REAL), self.schedule, rate_hz, seed=self.case.seed
        ).record()
        first = rng.integers(len(eeg_uv) - len(block.samples))
        values_uv = (
            block.samples * block.stream.uv_per_count + eeg_uv[first : first + len(block.samples), None]
        )
        stream = Stream(block.stream.id, rate_hz, block.stream.channels, 1.0)
        return Block(stream, 0, values_uv.astype(np.float32), block.status)

    def without_pedestal(self) -> "_Listener":
        return self._replace(head=replace(self.head, processor=None, second_processor=None))

    def truth_uv(self, channel: str, times_ms: Floats) -> Floats:
        """(times,): the response against Fz, the right way up."""
        truth = Truth(self.head, self.plan(_CAP), self.schedule)
        return -truth.acc_waveform_uv("token", channel, times_ms / 1000)


def _listener(case: Case, responder: bool, kind: str = "processor", speech: bool = False) -> _Listener:
    sound: dict[str, Any] = {"sound_s": _SOUNDS_S[case.index % len(_SOUNDS_S)]}
    if speech:
        sound["sound_envelope"] = speech_envelope(sound["sound_s"], case.seed)
    head = with_wide_responses(draw_head(case.seed, 32, responder=responder), case.seed)
    scale = 1.0 if responder else _NOISE_SCALES[case.index // len(_SOUNDS_S) % len(_NOISE_SCALES)]
    head = with_rig(vary(head, scale=scale, clock_ppm=0.0), kind, case.seed)
    schedule = Schedule(_QUICK_EPOCHS if case.quick else _EPOCHS, pause_s=0.5)
    return _Listener(with_bands(head, case.seed, _SPEECH_WANDER), sound, schedule, case)


def _run(plans: dict[str, Plan], recording: Block) -> dict[str, runs.Outcome]:
    outcomes = runs.on_blocks(list(plans.values()), reblock([recording], runs.BLOCK_SAMPLES))
    return dict(zip(plans, outcomes, strict=True))


def _on_each_montage(listener: _Listener, recording: Block) -> dict[str, runs.Outcome]:
    return _run({name: listener.plan(name) for name in _MONTAGES}, recording)


def _on_real_eeg(listener: _Listener) -> dict[str, runs.Outcome]:
    """Nothing, where the public recording isn't to be had."""
    eeg_uv = outside_data.blinking_eeg(listener.case.data_dir)
    if eeg_uv is None:
        return {}
    plan = listener.plan(_REAL)
    plans = {
        _REAL: plan,
        f"{_REAL}, blinks = true": plan.model_copy(update={"artifact": Artifact(blinks=True)}),
    }
    return _run(plans, listener.on_real_eeg(eeg_uv))


def _never(label: str) -> Figure:
    return Figure(f"{label}: ever detected", "share", at_most=ALPHA)


def no_response(case: Case) -> Iterator[Observation]:
    """A steady sound's pedestal of 2 to 100 µV, and nothing else."""
    listener = _listener(case, responder=False)
    for montage, outcome in (_on_each_montage(listener, listener.record()) | _on_real_eeg(listener)).items():
        yield _never(montage)(bool(outcome.detected_s))
        yield _never(f"sounds of {1000 * listener.sound['sound_s']:.0f} ms, any montage")(
            bool(outcome.detected_s)
        )


def _peak_errors(listener: _Listener, outcome: runs.Outcome) -> tuple[float, float]:
    """Of the latency in ms and the amplitude in dB, on the implant's side. A missing peak counts as far out."""
    estimate = next(each for each in outcome.results.estimates if each.channel == _WORST_CHANNEL)
    times_ms = np.arange(0, 700, _TRUTH_STEP_MS)
    truth_uv = listener.truth_uv(_WORST_CHANNEL, times_ms)
    name, step = ("P1", truth_uv.argmax()) if listener.head.responses.child else ("N1", truth_uv.argmin())
    if not estimate.amplitude_uv or not estimate.peaks or name not in estimate.peaks:
        return _MISSING_ERROR, _MISSING_ERROR
    level_db = 20 * np.log10(estimate.amplitude_uv / np.ptp(truth_uv))
    return abs(estimate.peaks[name].latency_ms - times_ms[step]), abs(level_db)


def responses(case: Case) -> Iterator[Observation]:
    """What a steady sound's pedestal costs, against the same samples without it."""
    listener = _listener(case, responder=True)
    bare = listener.without_pedestal()
    recording, bare_recording = listener.record(), bare.record()
    without = _on_each_montage(bare, bare_recording) | _on_real_eeg(bare)
    outcomes = _run({_FEW: listener.plan(_FEW)}, recording)
    began_s = time.process_time()
    outcomes |= _run({_CAP: listener.plan(_CAP)}, recording)
    cpu_s = time.process_time() - began_s
    for montage, outcome in (outcomes | _on_real_eeg(listener)).items():
        yield Figure(f"{montage}: detected", "share")(bool(outcome.detected_s), "with the pedestal")
        yield Figure(f"{montage}: detected", "share")(bool(without[montage].detected_s), "without it")
        for method, each in (("with the pedestal", outcome), ("without it", without[montage])):
            latency_ms, level_db = _peak_errors(listener, each)
            yield Figure(f"{montage}: error of N1, ms", "median", at_most=10)(latency_ms, method)
            yield Figure(f"{montage}: error of N1-P2, dB", "median", at_most=2)(level_db, method)
    if case.index // len(_SOUNDS_S) % 2 == 0:  # ICA is slow, so it gets half of the listeners
        yield from _beside_ica(listener, outcomes[_CAP], cpu_s, recording, bare_recording)


def _beside_ica(
    listener: _Listener, outcome: runs.Outcome, own_s: float, recording: Block, bare_recording: Block
) -> Iterator[Observation]:
    """The waveform's error on 32 channels, and the CPU time, beside MNE's ICA with the truth to choose by."""
    (picture,) = outcome.pictures
    body = picture.body
    assert isinstance(body, Waveform)
    own_uv = picture.arrays["values_uv"].T  # (channels, times)
    times_ms = body.start_ms + body.step_ms * np.arange(own_uv.shape[1])
    truth_uv = np.array([listener.truth_uv(channel, times_ms) for channel in body.channels])
    theirs = ica.cleaned_averages(recording, bare_recording, -truth_uv, times_ms, listener.case.seed)
    if not theirs:
        return
    error = Figure(f"{_CAP}: RMS error of the waveform, µV", "median")
    own_error_uv = float(np.sqrt(np.mean((own_uv - truth_uv) ** 2)))
    yield error(own_error_uv, "evokd")
    for choice, error_uv in theirs.errors_uv.items():
        yield error(error_uv, f"ICA, {choice}")
        yield Figure(f"evokd's error over that of ICA, {choice}", "median", at_most=1)(
            own_error_uv / error_uv
        )
        yield Figure(f"components that ICA removes, {choice}", "median")(theirs.removed[choice])
    yield Figure(f"{_CAP}: CPU time, s", "median")(own_s, "evokd")
    yield Figure(f"{_CAP}: CPU time, s", "median")(theirs.cpu_s, "ICA")


def two_processors(case: Case) -> Iterator[Observation]:
    """Each listener is recorded without a response, and every third also with one."""
    for responder in (False, True)[: 1 + (case.index // len(_SOUNDS_S) % 3 == 0)]:
        listener = _listener(case, responder, "two processors")
        for montage, outcome in _on_each_montage(listener, listener.record()).items():
            figure = Figure(f"{montage}, a response: detected", "share") if responder else _never(montage)
            yield figure(bool(outcome.detected_s))


def speech(case: Case) -> Iterator[Observation]:
    """Speech, whose pedestal rises and falls and moves over the scalp. Half of the responders are young children."""
    responder = case.index // len(_SOUNDS_S) % 3 == 2
    listener = _listener(case, responder, speech=True)
    is_child = responder and case.index // (3 * len(_SOUNDS_S)) % 2 == 1
    if is_child:
        listener = listener._replace(head=with_child_cortex(listener.head, case.seed))
    plans = {f"{name}, with the sound's file": listener.plan(name) for name in _MONTAGES}
    plans |= {
        f"{name}, with its length alone": listener.plan(name, sound_envelope=None) for name in _MONTAGES
    }
    for label, outcome in _run(plans, listener.record()).items():
        if not responder:
            yield _never(label)(bool(outcome.detected_s))
            continue
        who = "a child" if is_child else "an adult"
        yield Figure(f"{label}, {who}: detected", "share")(bool(outcome.detected_s))
        if outcome.detected_s:
            named = {name for each in outcome.results.estimates for name in each.peaks or {}}
            yield Figure(f"{who}'s peaks are named as a child's", "share")("N2" in named)


STUDIES = [
    Study("cortex-no-response", no_response, 204, 1),
    Study("cortex", responses, 204, 1),
    Study("cortex-two-processors", two_processors, 204, 1),
    Study("cortex-speech", speech, 108, 1),
]
