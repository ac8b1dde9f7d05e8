"""The controller's side of the adapter's protocol: what was asked, and what the device last said."""

import math
from typing import Any

from hal.stimulator.backends import Stimulator
from protocol.adapter import AdapterRequest, DeviceState


class Link:
    """Numbers the requests, so that a state from before the last command is never taken for its result."""

    def __init__(self, stimulator: Stimulator) -> None:
        self._stimulator = stimulator
        self.state: DeviceState | None = None
        self.heard_s = -math.inf
        self._sent = self._commanded = self._answered = 0

    @property
    def current(self) -> DeviceState | None:
        """The device's state, if it dates from after the last command."""
        return self.state if self._answered >= self._commanded else None

    def send(self, op: str, **fields: Any) -> None:
        """Send a request."""
        self._sent += 1
        if op not in ("state", "renew"):
            self._commanded = self._sent
        self._stimulator.send(AdapterRequest.model_validate({"id": self._sent, "op": op, **fields}))

    def interrupt(self) -> None:
        """Send an abort outside the numbering, which lets another thread do it. Its reply is ignored."""
        self._stimulator.send(AdapterRequest(id=0, op="abort"))

    def read(self, now_s: float) -> str | None:
        """Take in the replies, and return the first refusal since the last command."""
        refusal = None
        for reply in self._stimulator.receive():
            if reply.id is not None and self._answered < reply.id <= self._sent:
                self.state, self.heard_s, self._answered = reply.state, now_s, reply.id
                if not reply.ok and reply.id >= self._commanded:
                    refusal = refusal or (reply.error.message if reply.error else "it gave no reason")
        return refusal

    def close(self) -> None:
        """Close the backend."""
        self._stimulator.close()
