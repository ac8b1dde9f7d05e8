"""Sends an amplifier's blocks to a daemon, paced like the real thing or flat out."""

import time
from collections.abc import Callable, Iterable

from protocol.wire.block import Block
from protocol.wire.client import BlockSender


def feed(
    blocks: Iterable[Block],
    sender: BlockSender,
    speed: float | None = 1.0,
    done: Callable[[float], None] | None = None,
) -> Block | None:
    """Send at `speed` times real time, or flat out for None, and return the last block.

    `done` is told how many samples have gone. Deadlines are absolute, so lateness doesn't add up.
    """
    block, samples, signal_s, began_s = None, 0, 0.0, None
    for block in blocks:
        began_s = began_s or time.monotonic()
        samples += len(block.samples)
        signal_s += len(block.samples) / block.stream.sample_rate_hz
        if speed is not None and (early_s := began_s + signal_s / speed - time.monotonic()) > 0:
            time.sleep(early_s)
        sender.send(block)
        if done is not None:
            done(samples)
    return block
