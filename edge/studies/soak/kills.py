"""Kills a recording daemon at random moments, and checks what the next one finds."""

import random
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from edge.daemon.feed import feed
from edge.daemon.process import DaemonProcess
from edge.storage.layout import bdf_name
from edge.storage.store import RunStore
from hal.files import Recording
from hal.simulated import SimulatedAmplifier
from hal.simulated.amplifier import reblock
from protocol.base import Lenient
from protocol.errors import InputError
from protocol.wire.block import Block

MOST_MISSING_S = 2.0

_EARLIEST_KILL_S = 0.5


class KillsOutcome(Lenient):
    """What was left after each kill."""

    kills: int
    listed_as_interrupted: int
    recordings_intact: int
    """BDFs that open, and hold the very samples that were sent."""
    worst_missing_s: float
    epochs_finished: int
    """In all, by the daemon's status just before each kill."""
    epochs_missing: int

    def failures(self) -> list[str]:
        """What fell short."""
        checks = [
            (self.listed_as_interrupted == self.kills, "a run wasn't listed as interrupted"),
            (self.recordings_intact == self.kills, "a recording was damaged"),
            (self.worst_missing_s <= MOST_MISSING_S, f"a recording lacks more than {MOST_MISSING_S:g} s"),
            (not self.epochs_missing, "a finished epoch wasn't stored"),
        ]
        return [failure for passed, failure in checks if not passed]


@dataclass
class _Victim:
    run_id: str
    checksums: list[int] = field(default_factory=list)
    epochs: int = 0


def kill_repeatedly(
    state_dir: Path,
    amplifier: SimulatedAmplifier,
    kills: int,
    speed: float | None,
    done: Callable[[float], None],
) -> KillsOutcome:
    """Each run plays `amplifier` from its start, and is killed somewhere before its end."""
    chance, victims = random.Random(amplifier.seed), []
    for count in range(kills):
        kill_at = chance.uniform(_EARLIEST_KILL_S * amplifier.sample_rate_hz, amplifier.samples)
        with DaemonProcess(state_dir) as daemon:
            victims.append(_record_and_kill(daemon, amplifier, kill_at, speed))
        done(count + 1)
    with DaemonProcess(state_dir) as daemon, daemon.client() as client:
        shown = [client.request("show", run=victim.run_id) for victim in victims]
    store = RunStore(state_dir)
    found = [_compare(store.get(victim.run_id).folder, victim, amplifier) for victim in victims]
    return KillsOutcome(
        kills=kills,
        listed_as_interrupted=sum(run["state"] == "interrupted" for run in shown),
        recordings_intact=sum(intact for intact, _ in found),
        worst_missing_s=max(missing_s for _, missing_s in found),
        epochs_finished=sum(victim.epochs for victim in victims),
        epochs_missing=sum(
            max(0, each.epochs - run["epochs"]) for each, run in zip(victims, shown, strict=True)
        ),
    )


def _record_and_kill(
    daemon: DaemonProcess, amplifier: SimulatedAmplifier, kill_at: float, speed: float | None
) -> _Victim:
    def until_the_kill() -> Iterator[Block]:
        for block in amplifier.blocks():
            if block.first_sample >= kill_at:
                return
            victim.checksums.append(_checksum(block))
            yield block

    with daemon.client() as client:
        victim = _Victim(client.start(amplifier.plan, label="soak, killed", record=True))
        with daemon.sender() as sender:
            last = feed(until_the_kill(), sender, speed)
            victim.epochs = client.wait_for_sample(last.next_sample if last else 0).epochs
            daemon.kill()
    return victim


def _checksum(block: Block) -> int:
    return zlib.crc32(block.counts().tobytes())


def _compare(folder: Path, victim: _Victim, amplifier: SimulatedAmplifier) -> tuple[bool, float]:
    """Whether the BDF holds what was sent, and how many seconds it lacks."""
    size, block_s = amplifier.block_samples, amplifier.block_samples / amplifier.sample_rate_hz
    try:
        blocks: Iterable[Block] = reblock(Recording(folder / bdf_name(1)).blocks(), size)
        kept = [_checksum(block) for block in blocks if len(block.samples) == size]
    except InputError:
        return False, len(victim.checksums) * block_s
    return kept == victim.checksums[: len(kept)], (len(victim.checksums) - len(kept)) * block_s
