"""The engine's CPU time, and its peers' on the same blocks."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator

from edge.engine import Engine, warm_up
from edge.studies.bench import peers, workload
from edge.studies.bench.workload import Measurement
from protocol.wire.block import Block

_BATCH_BLOCKS = 512
_SLOW_PEERS_EVERY = 12  # batches: their cost is steady, so a sample will do
_ENGINE = "evokd"


def measure(
    name: str, seconds: float, with_peers: bool, done: Callable[[float], None]
) -> Iterator[Measurement]:
    """All take turns on each two seconds of signal, so a busy machine slows them alike."""
    plan, engine = workload.PLANS[name], Engine(workload.PLANS[name])
    warm_up()

    def push(blocks: list[Block]) -> None:
        for block in blocks:
            engine.push(block)

    others = peers.installed(plan) if with_peers else {}
    cpu_s, signal_s, memory_mb = defaultdict[str, float](float), defaultdict[str, float](float), []
    for turn, blocks in enumerate(
        workload.batches(workload.amplifier(plan, seconds).blocks(), _BATCH_BLOCKS)
    ):
        quick = [(_ENGINE, push), *((who, consume) for who, consume in others.items() if who == peers.FLOOR)]
        slow = [(who, consume) for who, consume in others.items() if who != peers.FLOOR]
        # Whoever goes second finds the blocks in the cache, so the order alternates.
        for who, consume in quick[:: 1 if turn % 2 else -1] + slow * (turn % _SLOW_PEERS_EVERY == 0):
            if not turn and who != _ENGINE:
                consume(blocks)  # imports and first calls aren't held against a peer
            began_s = time.process_time()
            consume(blocks)
            cpu_s[who] += time.process_time() - began_s
            signal_s[who] += sum(len(block.samples) for block in blocks) / workload.RATE_HZ
        memory_mb.append(workload.memory_mb())
        done(signal_s[_ENGINE])
    speeds = {who: signal_s[who] / cpu_s[who] for who in (_ENGINE, *others)}
    for who, speed in speeds.items():
        yield Measurement(
            workload=name, label=who, value=speed, unit="× real time", at_least=40 if who == _ENGINE else None
        )
    if peers.FLOOR in speeds:
        ratio = speeds[peers.FLOOR] / speeds[_ENGINE]
        yield Measurement(
            workload=name, label="evokd's CPU time over the bare pass's", value=ratio, unit="×", at_most=4
        )
    if peers.MNE in speeds:
        ratio = speeds[_ENGINE] / speeds[peers.MNE]
        yield Measurement(
            workload=name, label="MNE and scipy's CPU time over evokd's", value=ratio, unit="×", at_least=15
        )
    if not with_peers:
        growth_mb = memory_mb[-1] - memory_mb[len(memory_mb) // 2]
        yield Measurement(
            workload=name, label="memory gained over the second half", value=growth_mb, unit="MB", at_most=10
        )
