"""The amplifier interface: anything that yields blocks."""

from collections.abc import Iterator
from typing import Protocol

from protocol.wire.block import Block


class Amplifier(Protocol):
    """A source of samples: a simulated head, a file, or a bridge to acquisition software."""

    def blocks(self) -> Iterator[Block]:
        """Blocks in order. Lost samples show as a jump in `first_sample`, and a restart as a new stream."""
        ...
