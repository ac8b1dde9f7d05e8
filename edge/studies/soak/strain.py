"""Pushes a long signal through a daemon while subscribers stall, join and leave."""

import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from edge.daemon.feed import feed
from edge.daemon.process import DaemonProcess
from edge.storage.store import RunStore
from hal.simulated import SimulatedAmplifier
from protocol.base import Lenient
from protocol.wire.block import Block
from protocol.wire.client import Client, Subscriber
from protocol.wire.messages import ServiceTime

MEMORY_LIMIT_MB = 400.0
MOST_GROWTH_MB = 20.0
# Before this, stalled subscribers' queues and the engine's bounded stores are still filling.
SETTLED_AFTER_S = 1800.0

_LOOKS = 200
_BLOCKS_PER_READ = 16
_MOST_VISITORS = 3
_VISITORS_TOPICS = ((), ("signal",), ("estimate", "status"), ("waveform", "template"))


class StrainOutcome(Lenient):
    """What a soak measured."""

    signal_s: float
    times_real_time: float
    samples_sent: int
    samples_analysed: int
    samples_recorded: int | None
    epochs_played: int
    epochs_analysed: int
    messages_read: int
    messages_missed: int
    """By the one subscriber that kept reading."""
    visitors: int
    """Subscribers that joined, stalled and left. One more stalled throughout."""
    peak_memory_mb: float
    memory_growth_mb: float | None
    """The last quarter's peak less the peak before it. Null for a short run."""
    cpu_share: float
    """The daemon's CPU time per second of signal."""
    service_time: ServiceTime
    warnings: list[str]

    def failures(self) -> list[str]:
        """What fell short."""
        checks = [
            (self.samples_analysed == self.samples_sent, "samples were lost"),
            (self.samples_recorded in (None, self.samples_sent), "the recording is incomplete"),
            (self.epochs_analysed == self.epochs_played, "epochs were lost"),
            (self.messages_read > 0 and not self.messages_missed, "the steady subscriber missed messages"),
            (self.peak_memory_mb < MEMORY_LIMIT_MB, f"memory passed {MEMORY_LIMIT_MB:g} MB"),
            ((self.memory_growth_mb or 0) < MOST_GROWTH_MB, "memory kept growing"),
        ]
        return [failure for passed, failure in checks if not passed]


class _Audience:
    """One subscriber that keeps reading, and visitors who never do."""

    def __init__(self, daemon: DaemonProcess, seed: int) -> None:
        self.read = self.missed = self.visitors = 0
        self.warnings: Counter[str] = Counter()
        self._daemon, self._random = daemon, random.Random(seed)
        self._steady, self._stalled = daemon.subscriber(), daemon.subscriber()
        self._present: list[Subscriber] = []
        self._next_seq: dict[str, int] = {}

    def listen(self, wait_s: float = 0.0) -> None:
        while message := self._steady.receive(wait_s):
            seq = message.body["seq"]
            self.read += 1
            self.missed += max(0, seq - self._next_seq.get(message.topic, seq))
            self._next_seq[message.topic] = seq + 1
            if message.topic == "warning":
                self.warnings[message.body["code"]] += 1

    def come_and_go(self) -> None:
        if len(self._present) == _MOST_VISITORS:
            self._present.pop(self._random.randrange(_MOST_VISITORS)).close()
        self._present.append(self._daemon.subscriber(*self._random.choice(_VISITORS_TOPICS)))
        self.visitors += 1

    def close(self) -> None:
        for subscriber in (self._steady, self._stalled, *self._present):
            subscriber.close()


def strain(
    daemon: DaemonProcess,
    amplifier: SimulatedAmplifier,
    speed: float | None,
    record: bool,
    done: Callable[[float], None],
) -> StrainOutcome:
    """Play all of `amplifier` at `speed` times real time, or flat out."""
    samples = amplifier.samples
    memory_mb: list[float] = []

    def watched(client: Client, audience: _Audience) -> Iterator[Block]:
        for count, block in enumerate(amplifier.blocks()):
            yield block
            if count % _BLOCKS_PER_READ == 0:
                audience.listen()
            if block.next_sample * _LOOKS > samples * len(memory_mb):
                memory_mb.append(client.status().memory_mb)
                audience.come_and_go()

    with ExitStack() as stack:
        client, sender = stack.enter_context(daemon.client()), stack.enter_context(daemon.sender())
        audience = _Audience(daemon, amplifier.seed)
        stack.callback(audience.close)
        audience.listen(0.2)
        run_id = client.start(amplifier.plan, label="soak", record=record)
        before, began_s = client.status(), time.monotonic()
        feed(watched(client, audience), sender, speed, done)
        after = client.wait_for_sample(samples, stream=amplifier.stream.id)
        elapsed_s = time.monotonic() - began_s
        client.stop()
        audience.listen(0.2)

    stored = RunStore(daemon.state_dir).get(run_id)
    progress, signal_s = stored.progress(), samples / amplifier.sample_rate_hz
    late = len(memory_mb) * 3 // 4
    return StrainOutcome(
        signal_s=signal_s,
        times_real_time=signal_s / elapsed_s,
        samples_sent=samples,
        samples_analysed=progress.samples,
        samples_recorded=sum(len(block.samples) for block in stored.blocks()) if record else None,
        epochs_played=amplifier.schedule.epochs * len(amplifier.plan.segments),
        epochs_analysed=progress.epochs,
        messages_read=audience.read,
        messages_missed=audience.missed,
        visitors=audience.visitors,
        peak_memory_mb=max(*memory_mb, after.memory_mb),
        memory_growth_mb=max(memory_mb[late:]) - max(memory_mb[:late])
        if signal_s >= SETTLED_AFTER_S
        else None,
        cpu_share=(after.cpu_s - before.cpu_s) / signal_s,
        service_time=after.run_service_time,
        warnings=sorted(audience.warnings),
    )
