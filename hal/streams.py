"""Streams from outside sources, held to what the daemon takes."""

import uuid
from collections.abc import Sequence

from protocol.errors import InputError
from protocol.plan import channel_key
from protocol.wire import limits
from protocol.wire.block import Stream


def check_rate(sample_rate_hz: float, source: str) -> None:
    """Hold a source to the rates that the daemon takes."""
    if not limits.MIN_SAMPLE_RATE_HZ <= sample_rate_hz <= limits.MAX_SAMPLE_RATE_HZ:
        raise InputError(
            f"{source} has a sample rate of {sample_rate_hz:g} Hz; give EEG at {limits.MIN_SAMPLE_RATE_HZ} "
            f"to {limits.MAX_SAMPLE_RATE_HZ:,} Hz"
        )


def new_stream(source: str, sample_rate_hz: float, channels: Sequence[str], uv_per_count: float) -> Stream:
    """A stream with a fresh id. `source` is for messages."""
    check_rate(sample_rate_hz, source)
    if not 1 <= len(channels) <= limits.MAX_CHANNELS:
        raise InputError(f"{source} has {len(channels)} EEG channels; give 1 to {limits.MAX_CHANNELS}")
    keys = [channel_key(name) for name in channels]
    if not all(0 < len(key) <= 100 for key in keys) or len(set(keys)) < len(keys):
        raise InputError(f"{source} has an empty, repeated or long channel name; give each a name of its own")
    return Stream(uuid.uuid4().hex, float(sample_rate_hz), tuple(map(str, channels)), uv_per_count)
