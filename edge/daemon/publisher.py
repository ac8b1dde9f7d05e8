"""Publishes, and repeats the latest state for late subscribers. It never waits for anyone."""

import time
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from typing import Any

import msgpack
import numpy as np
import zmq
from numpy.typing import NDArray

from edge.daemon.sockets import has_input, receive
from edge.storage.history import estimate_key
from edge.storage.pictures import picture_key
from protocol.results import Estimate, Results
from protocol.results.events import EstimateUpdate, Signal, SignalFormat, WithArrays
from protocol.wire import codec
from protocol.wire.limits import WIRE_VERSION
from protocol.wire.sockets import Socket

# A subscriber's queue counts messages. Keeping `signal` messages few and small makes the queue last long in
# time, so that the rarer topics aren't crowded out, and keeps it small in bytes.
SIGNAL_MESSAGE_BYTES = 4096
SIGNAL_SPACING_S = 0.002  # half a block: smaller blocks' signal is sent together
_HURRIED_SPACING_S = 0.02  # and more of it, when a file is pushed flat out
_PICTURE_SPACING_S = 0.5  # as often as the estimates
_REPEAT_SPACING_S = 0.05  # many subscribers that join at once share one repeat
_SUBSCRIPTIONS_PER_TURN = 100  # so that a flood of them can't hold up the samples
_MORE = int(zmq.SNDMORE)


class Publisher:
    """Stamps each body with the daemon's id, the run and its topic's `seq`."""

    def __init__(self, socket: Socket, daemon_id: str) -> None:
        self._socket, self._daemon_id = socket, daemon_id
        self.hurried = False
        """The source is well above real time, so full messages matter more than prompt ones."""
        self._run_id: str | None = None
        self._seq: Counter[str] = Counter()
        self._latest: dict[tuple[str, Hashable], list[bytes]] = {}
        self._estimates: list[Estimate] = []
        self._newly_wanted: set[str] = set()
        self._pictures: dict[tuple[str, ...], WithArrays] = {}
        self._signal: list[Signal] = []
        self._signal_bytes = 0
        self._format: SignalFormat | None = None
        self._signal_body: dict[str, Any] = {}
        self._signal_rows = 1
        self._pack = msgpack.Packer().pack
        self._signal_due_s = self._pictures_due_s = self._repeat_due_s = 0.0

    @property
    def holds_signal(self) -> bool:
        """Whether cleaned EEG waits for `release_signal`."""
        return bool(self._signal)

    def set_run(self, run_id: str | None) -> None:
        """Send what the old run left. Its state stays for late subscribers until a new run begins."""
        self._send_signal()
        self._send_pictures()
        self._run_id, self._estimates = run_id, []
        if run_id is not None:
            for key in [key for key in self._latest if key[1] is not None]:
                del self._latest[key]

    def send(
        self, topic: str, body: dict[str, Any], arrays: Sequence[NDArray[np.float32]] = ()
    ) -> list[bytes]:
        """Publish a message that isn't kept."""
        envelope = {"daemon": self._daemon_id, "run": self._run_id, "seq": self._seq[topic]}
        self._seq[topic] += 1
        frames = codec.encode_publication(topic, body | envelope, arrays)
        self._send_frames(frames)
        return frames

    def send_state(
        self,
        topic: str,
        body: dict[str, Any],
        of: Hashable = None,
        arrays: Sequence[NDArray[np.float32]] = (),
    ) -> None:
        """Publish a message, and keep it as the latest `of` something in the run, or else of its topic."""
        self._latest.pop((topic, of), None)
        self._latest[topic, of] = self.send(topic, body, arrays)

    def send_event(self, event: Signal | EstimateUpdate | Estimate | WithArrays) -> None:
        """Publish what the engine gave. Cleaned EEG and pictures that come in a rush are merged."""
        if isinstance(event, Signal):
            self._hold_signal(event)
        elif isinstance(event, WithArrays):
            self._pictures[picture_key(event)] = event
        elif isinstance(event, Estimate):
            self.send_state("detection", event.model_dump(), estimate_key(event))
        else:
            self._estimates = event.estimates
            self.send_state("estimate", event.model_dump(), "run")

    def send_final(self, results: Results) -> None:
        """Publish what has changed since the engine's last update, so that subscribers end on the results."""
        if results.estimates == self._estimates or not any(each.epochs for each in results.estimates):
            return
        detected = {estimate_key(each) for each in self._estimates if each.detected}
        self.send_event(
            EstimateUpdate(
                estimates=results.estimates, group_delays=results.group_delays, conditions=results.conditions
            )
        )
        for estimate in results.estimates:
            if estimate.detected != (estimate_key(estimate) in detected):
                self.send_event(estimate)

    def release_signal(self, ahead_s: float = 0.0) -> None:
        """Send the cleaned EEG that waits, unless some has only just gone. What falls due in `ahead_s` goes now."""
        if self._signal and time.monotonic() + ahead_s >= self._signal_due_s:
            self._send_signal()

    def take_subscriptions(self) -> None:
        """Note what new subscribers want."""
        for _ in range(_SUBSCRIPTIONS_PER_TURN):
            if not has_input(self._socket):
                return
            message = bytes(receive(self._socket, 1)[0])
            if message.startswith(b"\x01"):
                self._newly_wanted.update(
                    topic for topic, _ in self._latest if topic.encode().startswith(message[1:])
                )

    def tick(self, now_s: float) -> None:
        """Send what is due."""
        self.release_signal()
        if self._newly_wanted and now_s >= self._repeat_due_s:
            for (topic, _), frames in self._latest.items():
                if topic in self._newly_wanted:
                    self._send_frames(frames)
            self._newly_wanted.clear()
            self._repeat_due_s = now_s + _REPEAT_SPACING_S
        if self._pictures and now_s >= self._pictures_due_s:
            self._send_pictures()
            self._pictures_due_s = now_s + _PICTURE_SPACING_S

    def _send_frames(self, frames: list[bytes]) -> None:
        for frame in frames[:-1]:
            self._socket.send(frame, _MORE)
        self._socket.send(frames[-1])

    def _send_pictures(self) -> None:
        for key, picture in self._pictures.items():
            self.send_state(key[0], picture.body.model_dump(), key, list(picture.arrays.values()))
        self._pictures.clear()

    def _hold_signal(self, piece: Signal) -> None:
        if self._signal:
            last = self._signal[-1]
            follows = piece.first_sample == last.first_sample + len(last.values_uv)
            fits = self._signal_bytes + piece.values_uv.nbytes <= SIGNAL_MESSAGE_BYTES
            if not (follows and fits and piece.format is last.format):
                self._send_signal()
        self._signal.append(piece)
        self._signal_bytes += piece.values_uv.nbytes

    def _send_signal(self) -> None:
        if not self._signal:
            return
        pieces, self._signal, self._signal_bytes = self._signal, [], 0
        first = pieces[0]
        values = first.values_uv if len(pieces) == 1 else np.concatenate([each.values_uv for each in pieces])
        # This runs for every block, so one body and one packer are used over and over.
        if first.format is not self._format:
            self._format = first.format
            self._signal_body = {"v": WIRE_VERSION, **asdict(first.format), "daemon": self._daemon_id}
            self._signal_rows = max(1, SIGNAL_MESSAGE_BYTES // (4 * len(first.format.channels)))
        body, rows, send = self._signal_body, self._signal_rows, self._socket.send
        for at in range(0, len(values), rows):
            body["run"], body["seq"] = self._run_id, self._seq["signal"]
            body["first_sample"] = first.first_sample + at
            self._seq["signal"] += 1
            send(b"signal", _MORE)
            send(self._pack(body), _MORE)
            send((values if len(values) <= rows else values[at : at + rows]).tobytes())
        self._signal_due_s = time.monotonic() + (_HURRIED_SPACING_S if self.hurried else SIGNAL_SPACING_S)
