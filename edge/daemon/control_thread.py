"""The thread that reads the control socket, so that no request waits for another client's, nor samples for any."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import Any

import zmq
import zmq.asyncio

from edge.daemon.control import Control, refusal
from edge.daemon.sockets import RETRY_ADDRESS_S, Sockets, has_input, receive
from protocol.errors import InputError

_MOST_REQUEST_FRAMES = 8  # a body, and the envelope of a few proxies
_MOST_WAITING_BYTES = 32 * 1024**2  # over a hundred of the largest requests
_REQUEST_OVERHEAD_BYTES = 2048  # the objects that hold one
_CLOSE_WITHIN_S = 5.0  # a stuck handler mustn't hold up the exit

_log = logging.getLogger("evokd")

Chore = Callable[[], Coroutine[Any, Any, None]]
_Message = tuple[list[memoryview], list[memoryview]]


class ControlThread:
    """Each connection is answered in the order that it asked, but an op that acts at once goes past the rest.

    From its start, this thread alone uses the control and admission sockets. It also runs `chores` until it
    is closed. If a bug ends it, it calls `on_failure`: a daemon that can't be told to abort mustn't go on.
    """

    def __init__(
        self,
        sockets: Sockets,
        control: Control,
        chores: Sequence[Chore],
        on_key_refused: Callable[[str], None],
        on_failure: Callable[[], None],
    ) -> None:
        self.failed = False
        self._sockets, self._control = sockets, control
        self._on_key_refused, self._on_failure = on_key_refused, on_failure
        self._chores = [self._read_requests, self._admit_peers, self._await_address, *chores]
        self._queues: dict[bytes, deque[_Message]] = {}
        self._waiting_bytes = 0
        self._closing: Future[None] = Future()
        self._thread = threading.Thread(target=self._work, name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Requests that are under way get no reply."""
        if not self._closing.done():
            self._closing.set_result(None)
        self._thread.join(_CLOSE_WITHIN_S)

    def _work(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception:
            _log.exception("the control thread failed")
            self.failed = True
            self._on_failure()

    async def _serve(self) -> None:
        self._replies = zmq.asyncio.Socket.from_socket(self._sockets.control)
        closing = asyncio.wrap_future(self._closing)
        async with asyncio.TaskGroup() as self._tasks:
            for chore in self._chores:
                self._tasks.create_task(chore())
            await closing
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()

    async def _read_requests(self) -> None:
        while True:
            await self._replies.poll()
            if has_input(self._sockets.control):
                await self._take(*split_envelope(receive(self._sockets.control, _MOST_REQUEST_FRAMES)))
            await asyncio.sleep(0)  # a poll that is ready at once gives the other tasks no turn

    async def _take(self, envelope: list[memoryview], frames: list[memoryview]) -> None:
        heading = self._control.heading(frames)
        if heading.op and heading.op.at_once:
            heading.op.at_once()
            self._tasks.create_task(self._reply(envelope, frames))
        elif self._waiting_bytes > _MOST_WAITING_BYTES:
            busy = InputError("too many requests wait already; wait for their replies", "busy")
            await self._replies.send_multipart([*envelope, refusal(heading.id, busy)])
        else:
            peer = bytes(envelope[0])
            if peer not in self._queues:
                self._queues[peer] = deque()
                self._tasks.create_task(self._answer_in_order(peer))
            self._queues[peer].append((envelope, frames))
            self._waiting_bytes += _size_bytes(envelope + frames)

    async def _answer_in_order(self, peer: bytes) -> None:
        queue = self._queues[peer]
        while queue:
            envelope, frames = queue.popleft()
            await self._reply(envelope, frames)
            self._waiting_bytes -= _size_bytes(envelope + frames)
            if queue:
                await asyncio.sleep(0)
        del self._queues[peer]

    async def _reply(self, envelope: list[memoryview], frames: list[memoryview]) -> None:
        await self._replies.send_multipart([*envelope, await self._control.answer(frames)])

    async def _admit_peers(self) -> None:
        admission = zmq.asyncio.Socket.from_socket(self._sockets.admission)
        while True:
            await admission.poll()
            if has_input(self._sockets.admission) and (why := self._sockets.admit()):
                self._on_key_refused(why)
            await asyncio.sleep(0)

    async def _await_address(self) -> None:
        while not self._sockets.listen("control"):
            await asyncio.sleep(RETRY_ADDRESS_S)


def split_envelope(frames: list[memoryview]) -> _Message:
    """The return address and the request. A REQ socket puts an empty frame between; a DEALER may not."""
    end = next((at for at, frame in enumerate(frames[:-1]) if not frame), 0) + 1
    return frames[:end], frames[end:]


def _size_bytes(frames: list[memoryview]) -> int:
    return _REQUEST_OVERHEAD_BYTES + sum(map(len, frames))
