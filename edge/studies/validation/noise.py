"""Noise alone, read after every one of 1,000 epochs. Independent runs go through the engine as its channels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edge.engine.arrays import Floats
from edge.engine.halves import Channels, Epoch
from edge.storage.history import estimate_key
from edge.studies.validation import outside_data, protocols, runs
from edge.studies.validation.runs import Outcome
from edge.studies.validation.steady import ALPHA
from edge.studies.validation.study import Case, Figure, Observation, Study
from edge.studies.validation.synthetic_epochs import draw_epochs, noisy_copies
from hal.simulated import Head, draw_head, make_head, vary
from hal.simulated.background import Background
from protocol.plan import Plan
from protocol.wire.block import Block, Stream

_RUNS, _QUICK_RUNS, _EPOCHS, _QUICK_EPOCHS = 100, 40, 1000, 200
_RATE_HZ = 250.0


def _sizes(case: Case) -> tuple[int, int]:
    return (_QUICK_RUNS, _QUICK_EPOCHS) if case.quick else (_RUNS, _EPOCHS)


def _flags(outcome: Outcome, noise: str) -> Iterator[Observation]:
    sequential = Figure(f"{noise}: ever significant", "share", at_most=ALPHA)
    repeated = Figure(f"{noise}: one-look p ever below 0.05", "share")
    for estimate in outcome.results.estimates:
        yield sequential(estimate_key(estimate) in outcome.ever_significant)
        yield repeated(estimate_key(estimate) in outcome.ever_small_p)


def without_pulses(
    epochs_uv: Floats, rate_hz: float, segment: dict[str, object], **tables: object
) -> Outcome:
    """Plays (epochs, samples, runs) back to back, each epoch after a trigger."""
    count, samples, width = epochs_uv.shape
    segment = {"name": "sound", "duration_s": samples / rate_hz} | segment
    plan = Plan.model_validate({"trial": [{"trigger": 1, "segment": [segment]}]} | tables)
    values = np.pad(epochs_uv.reshape(-1, width).astype(np.float32), ((1, samples), (0, 0)), mode="edge")
    status = np.zeros(len(values), np.uint32)
    status[1 : count * samples : samples] = 1
    stream = Stream("noise", rate_hz, tuple(f"run {index}" for index in range(width)), 1.0)
    return runs.on_blocks([plan], [Block(stream, 0, values, status)])[0]


def simulated(case: Case) -> Iterator[Observation]:
    """With drift and mains, and in every second batch with frequent blinks and muscle bursts."""
    (width, epochs), restless = _sizes(case), case.index % 2 == 1
    rng, samples = np.random.default_rng(case.seed), round(1.024 * _RATE_HZ)
    recorded = np.empty((epochs * samples, width), np.float32)
    for run, seed in enumerate(rng.integers(2**31, size=width).tolist()):
        head = vary(draw_head(seed), blinks_per_min=15 * restless, muscle_per_min=5 * restless)
        reference, mastoid, _ = Background(head, _RATE_HZ, 1, seed).take(len(recorded))[:, :-1]
        recorded[:, run] = mastoid - reference
    segment: dict[str, object] = {
        "modulation_hz": rng.uniform(30, 45),
        "whole_cycles": True,
        "measures": ["assr"],
    }
    averaging = {"average": "weighted" if case.index % 4 > 1 else "plain"}
    outcome = without_pulses(recorded.reshape(epochs, samples, width), _RATE_HZ, segment, epochs=averaging)
    return _flags(outcome, "EEG with blinks and muscle" if restless else "quiet EEG")


def real(case: Case) -> Iterator[Observation]:
    """Each run cuts the one recording at its own random triggers, and no two of its epochs overlap.

    The recording lasts 401 s, so 1,000 epochs are 0.3 s each. Every fourth batch also has 330 of 1 s, for acc.
    """
    if (eeg_uv := outside_data.blinking_eeg(case.data_dir)) is None:
        return
    (width, epochs), rng = _sizes(case), np.random.default_rng(case.seed)

    def cut(count: int, samples: int) -> Floats:
        starts = np.sort(rng.integers(0, len(eeg_uv) - count * samples, (count, width)), axis=0)
        return eeg_uv[(starts + samples * np.arange(count)[:, None])[:, None] + np.arange(samples)[:, None]]

    segment: dict[str, object] = {"modulation_hz": rng.uniform(12, 95), "measures": ["assr"]}
    yield from _flags(without_pulses(cut(epochs, 300), outside_data.EEG_RATE_HZ, segment), "real EEG")
    if case.index % 4 == 0:
        slow = without_pulses(cut(epochs // 3, 1000), outside_data.EEG_RATE_HZ, {"measures": ["acc"]})
        yield from _flags(slow, "real EEG, eACC")


def under_a_fit(case: Case) -> Iterator[Observation]:
    """With pulses and the short tail, so that `auto` keeps refitting the readout that is being tested."""
    (width, count), rng = _sizes(case), np.random.default_rng(case.seed)
    head: Head = make_head("short" if case.index % 2 else "none", responder=False)
    plan = protocols.assr((40,))
    channels, (quiet,) = draw_epochs(vary(head, scale=0.0), plan, 1, case.seed)
    pairs = [noisy_copies(quiet, plan.segments[0], head, channels, count, rng) for _ in range(width // 2)]
    stacked = ("profile_uv", "demodulated_uv", "peak_to_peak_uv", "noise_power_uv2", "valid")
    epochs = [
        replace(quiet, **{name: _stacked(same, name) for name in stacked})
        for same in zip(*pairs, strict=True)
    ]
    many = Channels(tuple(f"run {index}" for index in range(width)), np.arange(width))
    return _flags(runs.on_epochs(plan, many, epochs), "900 pps, no tail or the short one")


def _stacked(epochs: tuple[Epoch, ...], field: str) -> Any:
    return np.concatenate([getattr(epoch, field) for epoch in epochs])


STUDIES = [
    Study("noise", simulated, 40, 2),
    Study("noise-real", real, 20, 1),
    Study("noise-under-a-fit", under_a_fit, 10, 1),
]
