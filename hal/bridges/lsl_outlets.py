"""Lab Streaming Layer out: the daemon's flags and cleaned EEG."""

import json
from typing import Any

from hal.bridges.lsl import BUFFER_S
from hal.bridges.lsl_library import load_pylsl
from protocol.wire.codec import Publication

TOPICS = ("signal", "detection")


class LslOutlets:
    """`NAME-flags` has a JSON marker for each change of a flag, and `NAME-eeg` the cleaned signal."""

    def __init__(self, name: str) -> None:
        self._lsl, self._name = load_pylsl(), name
        info = self._lsl.StreamInfo(f"{name}-flags", "Markers", 1, 0.0, "string", f"{name}-flags")
        self._flags = self._lsl.StreamOutlet(info)
        self._eeg: Any = None
        self._layout: tuple[list[str], float] | None = None

    def forward(self, message: Publication) -> None:
        """Pass on a message of one of `TOPICS`."""
        body = message.body
        if message.topic == "detection":
            self._flags.push_sample([json.dumps(body)])
            return
        if self._layout != (body["channels"], body["sample_rate_hz"]):
            self._open_eeg(body["channels"], body["sample_rate_hz"])
        input_rate_hz = body["sample_rate_hz"] * body["decimation"]
        delay_s = (body["delay_samples"] - body["centre_samples"]) / input_rate_hz
        self._eeg.push_chunk(message.arrays["values_uv"].copy(), self._lsl.local_clock() - delay_s)

    def _open_eeg(self, channels: list[str], rate_hz: float) -> None:
        # The source id tells a consumer's recovery that a stream of another layout isn't the one it lost.
        source_id = f"{self._name}-eeg-{rate_hz:g}-{','.join(channels)}".replace("'", "")
        info = self._lsl.StreamInfo(f"{self._name}-eeg", "EEG", len(channels), rate_hz, "float32", source_id)
        described = info.desc().append_child("channels")
        for label in channels:
            channel = described.append_child("channel")
            for key, value in (("label", label), ("unit", "microvolts"), ("type", "EEG")):
                channel.append_child_value(key, value)
        self._eeg, self._layout = self._lsl.StreamOutlet(info, max_buffered=BUFFER_S), (channels, rate_hz)
