"""The daemon's engine over samples that are all there already."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from edge.engine import Engine
from edge.findings import Findings, duration
from edge.plans import PlanFile
from edge.signal_check.checker import BULK_REST_S, SignalChecker
from edge.storage.history import History, HistoryPoint
from edge.storage.raw_checksums import recording_damage
from edge.topography.sites import Positions, positions_by_name, usable_positions
from hal.amplifier import Amplifier
from hal.files.formats import open_files
from hal.files.joined import JoinedRecording
from hal.files.mne_raw import RawRecording
from hal.files.recorded import RecordedAmplifier
from hal.streams import check_rate
from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Notice
from protocol.results.events import EstimateUpdate, Event
from protocol.wire.block import Block


def open_recording(paths: Sequence[str | os.PathLike[str]], plan_file: PlanFile) -> RecordedAmplifier:
    """A recording, in one file or several, that has every channel that the plan names."""
    recording = open_files(paths, list(plan_file.channels.values()), plan_file.plan)
    plan_file.check_channels(recording.stream.channels, str(paths[0]))
    check_rate(recording.stream.sample_rate_hz, str(paths[0]))
    for path in paths:
        if not plan_file.plan.trials_in(name := Path(path).name):
            raise InputError(f"no trial's file matches {name}; leave it out, or add a trial for it")
        recording.notices += recording_damage(Path(path))
    return recording


def counted(blocks: Iterable[Block], done: Callable[[float], None]) -> Iterator[Block]:
    """`blocks`, telling `done` how many samples have been taken."""
    samples = 0
    for block in blocks:
        yield block
        samples += len(block.samples)
        done(samples)


def run_engine(
    plan: Plan,
    amplifier: Amplifier,
    notices: Sequence[Notice] = (),
    observe: Callable[[Block, list[Event]], None] | None = None,
    done: Callable[[float], None] = lambda _: None,
) -> Engine:
    """An engine that has had every block, and then the source's `notices`, which reading may add to."""
    engine, checker = Engine(plan, signal=False), SignalChecker()
    checker.follow(plan)
    checker.rest_s = BULK_REST_S
    for block in counted(amplifier.blocks(), done):
        events = engine.push(block)
        checker.push(block)
        if observe:
            observe(block, events)
    for notice in [*notices, *checker.notices()]:
        engine.warn(notice.code, notice.message)
    return engine


def _positions_m(amplifier: Amplifier, channels: Sequence[str]) -> Positions:
    """The recording's own, if it has any, and otherwise the standard ones. The two are never mixed."""
    first = amplifier.parts[0][1] if isinstance(amplifier, JoinedRecording) else amplifier
    stored_m = first.stored_positions_m if isinstance(first, RawRecording) else {}
    own_m = usable_positions(stored_m.items())
    # Some programs write one and the same place for every channel.
    return own_m if len(own_m) > 1 else positions_by_name(channels)


def findings_of(
    title: str,
    plan: Plan,
    amplifier: Amplifier,
    notices: Sequence[Notice],
    done: Callable[[float], None] = lambda _: None,
) -> Findings:
    """The results, with the history and the pictures that a report needs."""
    history, elapsed_s, rate_hz = History(), 0.0, 0.0
    channels: Sequence[str] = ()

    def observe(block: Block, events: list[Event]) -> None:
        nonlocal elapsed_s, rate_hz, channels
        rate_hz, channels = block.stream.sample_rate_hz, block.stream.channels
        elapsed_s += len(block.samples) / rate_hz
        for event in events:
            if isinstance(event, EstimateUpdate):
                history.add(elapsed_s, event)

    engine = run_engine(plan, amplifier, notices, observe, done)
    results = engine.results()
    last = {name: getattr(results, name) for name in EstimateUpdate.model_fields}
    points = [*history.points, HistoryPoint(time_s=elapsed_s, **last)]
    facts = [("Length", duration(elapsed_s)), ("Sample rate", f"{rate_hz:,.10g} Hz")]
    facts += [("Filtered by", str(each)) for each in results.filters]
    positions_m = _positions_m(amplifier, channels)
    return Findings(
        title, results, plan, engine.progress(), points, engine.pictures(), facts, positions_m=positions_m
    )
