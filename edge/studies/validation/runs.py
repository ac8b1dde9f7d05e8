"""Runs the product on a simulated head, and notes every flag that is ever raised."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError

from edge.engine import Engine
from edge.engine.halves import Analysis, Channels, Epoch
from edge.storage.history import estimate_key
from edge.studies.validation.beside import ChildEngines
from hal.simulated import Head, Schedule, SimulatedAmplifier, Truth
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Estimate, Results
from protocol.results.events import EstimateUpdate, Template, Waveform, WithArrays
from protocol.wire.block import Block

Key = tuple[str, str, str, int | None]
BLOCK_SAMPLES = 16_384


def phasor_uv(estimate: Estimate) -> complex:
    """A steady-state estimate as a complex number; 0 where it isn't known."""
    return complex((estimate.amplitude_uv or 0) * np.exp(1j * np.radians(estimate.phase_deg or 0)))


def error_uv(estimate: Estimate, truth: Truth) -> float:
    """The distance from the truth in the complex plane."""
    return abs(phasor_uv(estimate) - truth.steady_uv(*estimate_key(estimate)))


def is_close(estimate: Estimate, truth: Truth) -> bool:
    """Within three times its noise, or 20%."""
    return error_uv(estimate, truth) <= max(
        3 * (estimate.noise_uv or 0), 0.2 * abs(truth.steady_uv(*estimate_key(estimate)))
    )


@dataclass
class Outcome:
    """How a run ended, and what it claimed on the way."""

    results: Results = field(default_factory=Results)
    ever_detected: set[Key] = field(default_factory=set)
    ever_significant: set[Key] = field(default_factory=set)
    ever_small_p: set[Key] = field(default_factory=set)
    detected_s: dict[tuple[str, str], float] = field(default_factory=dict)
    """By a condition's first segment and its measure: the seconds of signal after which it was first detected."""
    pictures: list[WithArrays] = field(default_factory=list)

    def look(self, update: EstimateUpdate | Results, time_s: float = 0.0) -> None:
        """Read the flags, as a client would."""
        for condition in update.conditions:
            if condition.detected:
                self.detected_s.setdefault((condition.segments[0], condition.measure), time_s)
        for estimate in update.estimates:
            if estimate.p_value is not None and estimate.p_value < 0.05 and estimate.epochs >= 10:
                self.ever_small_p.add(estimate_key(estimate))
            if estimate.significant:
                self.ever_significant.add(estimate_key(estimate))
                if estimate.detected:
                    self.ever_detected.add(estimate_key(estimate))


_Model = TypeVar("_Model")
_OnBlocks = Callable[[list[Plan], Iterable[Block]], list[Outcome]]
_stand_in: ContextVar[_OnBlocks] = ContextVar("stand_in")
_PICTURE_BODY: TypeAdapter[Waveform | Template] = TypeAdapter(Waveform | Template)


def on_blocks(plans: list[Plan], blocks: Iterable[Block]) -> list[Outcome]:
    """An engine for each plan, all on the same samples, read at every published estimate."""
    return _stand_in.get(_in_this_process)(plans, blocks)


@contextmanager
def in_place_of_on_blocks(stand_in: _OnBlocks) -> Iterator[None]:
    """Lets a study be run on another version without knowing it."""
    token = _stand_in.set(stand_in)
    try:
        yield
    finally:
        _stand_in.reset(token)


def _in_this_process(plans: list[Plan], blocks: Iterable[Block]) -> list[Outcome]:
    return on_engines([Engine(plan, signal=False) for plan in plans], blocks)


def on_engines(engines: list[Engine], blocks: Iterable[Block]) -> list[Outcome]:
    """As `on_blocks`, for engines that the study has made itself. No other version can stand in for them."""
    runs = [(engine, Outcome()) for engine in engines]
    time_s = 0.0
    for block in blocks:
        time_s = block.next_sample / block.stream.sample_rate_hz
        for engine, outcome in runs:
            for event in engine.push(block):
                if isinstance(event, EstimateUpdate):
                    outcome.look(event, time_s)
    for engine, outcome in runs:
        outcome.results, outcome.pictures = engine.results(), engine.pictures()
        outcome.look(outcome.results, time_s)
    return [outcome for _, outcome in runs]


def in_children(
    children: list[ChildEngines], plans: list[Plan], blocks: Iterable[Block]
) -> list[tuple[list[Outcome], float]]:
    """Each child's outcomes and CPU seconds. They take each block in turn, so a busy machine slows all alike."""
    runs, time_s = [(child, [Outcome() for _ in plans]) for child in children], 0.0
    for child in children:
        child.start(plans)
    for block in blocks:
        time_s = block.next_sample / block.stream.sample_rate_hz
        for child, outcomes in runs:
            for outcome, updates in zip(outcomes, child.push(block), strict=True):
                for update in updates:
                    outcome.look(_read(child, EstimateUpdate.model_validate, update), time_s)
        runs.reverse()  # so that neither always follows the simulator
    finished = {}
    for child, outcomes in runs:
        endings, cpu_s = child.finish()
        for outcome, (results, pictures) in zip(outcomes, endings, strict=True):
            outcome.results = _read(child, Results.model_validate, results)
            outcome.look(outcome.results, time_s)
            for body, arrays in pictures:
                outcome.pictures.append(WithArrays(_read(child, _PICTURE_BODY.validate_python, body), arrays))
        finished[child] = outcomes, cpu_s
    return [finished[child] for child in children]


def _read(child: ChildEngines, model: Callable[[object], _Model], fields: object) -> _Model:
    try:
        return model(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        why = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
        raise InputError(f"this version can't read the results from {child.checkout}: {why}") from None


def on_samples(head: Head, plan: Plan, schedule: Schedule, rate_hz: float, seed: int) -> Outcome:
    """The whole engine on a simulated recording."""
    return on_blocks([plan], SimulatedAmplifier(head, plan, schedule, rate_hz, BLOCK_SAMPLES, seed).blocks())[
        0
    ]


def on_epochs(plan: Plan, channels: Channels, epochs: list[Epoch], look_every: int = 1) -> Outcome:
    """The engine's analysis on ready-made epochs."""
    analysis, outcome = Analysis(plan, channels), Outcome()
    for count, epoch in enumerate(epochs, 1):
        analysis.add(epoch)
        if count % look_every == 0 or count == len(epochs):
            outcome.results = analysis.results()
            outcome.look(outcome.results)
    return outcome


def times_to_significant(plan: Plan, blocks: Iterable[Block]) -> list[float | None]:
    """For each flag, the seconds of signal after which it was first significant."""
    engine, times_s = Engine(plan, signal=False), dict[Key, float | None]()
    for block in blocks:
        for event in engine.push(block):
            for estimate in event.estimates if isinstance(event, EstimateUpdate) else []:
                if times_s.setdefault(estimate_key(estimate), None) is None and estimate.significant:
                    times_s[estimate_key(estimate)] = block.next_sample / block.stream.sample_rate_hz
        if times_s and None not in times_s.values():
            break
    return list(times_s.values())
