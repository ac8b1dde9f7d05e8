"""The signal check: whether the electrodes are all right, and whether the stimulus shows."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.base import Lenient

ElectrodeFault = Literal["flat", "clipping", "bridged", "noisy", "hum", "offset"]


class ChannelCheck(Lenient):
    """One recorded channel over the last second. What can't be measured is null."""

    name: str
    used: bool = True
    """Whether the plan analyses it, or takes it as the reference."""
    noise_uv: float | None = None
    """Its own noise from 30 to 300 Hz, as RMS: without what its neighbours share, lines or pulses."""
    hum_uv: float | None = None
    """The peak amplitude at the mains frequency, against the reference."""
    offset_uv: float | None = None
    fault: ElectrodeFault | None = None
    """One that has stood for three of the last four seconds."""
    bridged_to: str | None = None
    rejected_share: float | None = None
    """Of the current run's epochs, those that were lost or rejected on this channel."""


class SignalCheck(Lenient):
    """Topic `check`: each second of signal, with or without a run.

    Two float32 frames follow: `trace_uv` (points, channels), and `spectrum_uv_per_root_hz` (frequencies, channels).
    Both are against the reference. A single reference's own column is as recorded.
    """

    channels: list[ChannelCheck]
    reference: str | None = None
    """That of the current or last plan: a channel, or a mean of channels in words. Null: channels are as recorded."""
    settled: bool = False
    """False for the first seconds of a stream, while no fault can be named yet."""
    advice: list[str]
    """What is wrong and what to do, in plain words. Empty if nothing is."""
    mains_hz: float | None = None
    pulses_seen: bool = False
    pulse_rate_pps: float | None = None
    """Of those pulses or bursts, to about 2%, if they are regular and over 12 a second."""
    trigger_codes: list[int] | None = None
    """Those of the last ten seconds. Null if the stream has no Status words."""
    trace_step_ms: float
    spectrum_step_hz: float
    """Frequency i is `(i + 1) * spectrum_step_hz`."""


class Checked(NamedTuple):
    """A check, and the frames that follow it."""

    body: SignalCheck
    arrays: dict[str, NDArray[np.float32]]
