"""Answers control requests: every one gets a reply, and a repeated id gets its first reply again."""

import asyncio
import inspect
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from edge.daemon.extension import Later, Op
from edge.toml_input import explain, nearest
from protocol.errors import InputError
from protocol.wire import codec, limits
from protocol.wire.messages import MAX_ID_CHARACTERS
from protocol.wire.validation import shown

REMEMBERED_REPLIES = 20_000  # a retry comes within seconds, and this many take a flood longer than that
_REMEMBERED_BYTES = 8 * 1024**2  # or fewer, where they are large
# Listing faults holds the interpreter for 2 µs each, and a request can have 80,000.
_MOST_FAULTS_EXPLAINED = 5000
_POLL_S = 0.005  # about one block

_log = logging.getLogger("evokd")

RequestId = str | int


@dataclass(frozen=True, slots=True)
class Heading:
    """What can be known of a request without acting on it."""

    id: RequestId | None
    op: Op | None


class _Replies:
    """The most recent replies, bounded in number and in bytes."""

    def __init__(self) -> None:
        self.by_id: OrderedDict[RequestId, bytes] = OrderedDict()
        self._bytes = 0

    def add(self, request_id: RequestId, reply: bytes) -> None:
        while self.by_id and (len(self.by_id) >= REMEMBERED_REPLIES or self._bytes > _REMEMBERED_BYTES):
            self._bytes -= len(self.by_id.popitem(last=False)[1])
        self._bytes += len(reply) - len(self.by_id.get(request_id, b""))
        self.by_id[request_id] = reply


class Control:
    """Frames in, a reply out. No sockets. Reading a request and writing its reply happen on the caller's thread.

    `on_sample_thread` runs a call there, and gives its result. `pause` lets a moment pass.
    """

    def __init__(
        self,
        ops: dict[str, Op],
        on_sample_thread: Callable[[Callable[[], Any]], Awaitable[Any]],
        pause: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(_POLL_S),
    ) -> None:
        self._ops, self._on_sample_thread, self._pause = ops, on_sample_thread, pause
        self._deeds, self._readings = _Replies(), _Replies()
        self._under_way: dict[RequestId, asyncio.Event] = {}

    def heading(self, frames: list[memoryview]) -> Heading:
        """The id and the op of the frames after a message's envelope, as far as they can be read."""
        try:
            fields = _unpack(frames)
        except InputError:
            return Heading(None, None)
        return self._heading(fields)

    async def answer(self, frames: list[memoryview]) -> bytes:
        """The reply to the frames after a message's envelope."""
        try:
            fields = _unpack(frames)
        except InputError as error:
            return refusal(None, error)
        heading = self._heading(fields)
        if (op := heading.op) and op.at_once:
            return await self._reply(heading.id, fields, lambda: self._handle(op, None))
        if (request_id := heading.id) is None:
            fault = (
                f'the request has {shown(fields.get("id"))} for "id"; give each request a unique, short text'
            )
            return refusal(None, InputError(fault, "bad_request"))
        while first_try := self._under_way.get(request_id):
            await first_try.wait()
        if known := self._deeds.by_id.get(request_id) or self._readings.by_id.get(request_id):
            return known
        self._under_way[request_id] = asyncio.Event()
        try:
            reply = await self._reply(
                request_id, fields, lambda: self._handle(*self._parse(fields, len(frames)))
            )
            (self._readings if op is None or op.reads_only else self._deeds).add(request_id, reply)
            return reply
        finally:
            self._under_way.pop(request_id).set()

    def _heading(self, fields: dict[str, Any]) -> Heading:
        request_id, name = fields.get("id"), fields.get("op")
        op = self._ops.get(name) if isinstance(name, str) else None
        return Heading(request_id if _is_id(request_id) else None, op)

    async def _handle(self, op: Op, request: BaseModel | None) -> Any:
        if inspect.iscoroutinefunction(op.handler):
            return await op.handler(request)
        result = await self._on_sample_thread(lambda: op.handler(request))
        if not isinstance(result, Later):
            return result
        while (ready := await self._on_sample_thread(result.poll)) is None:
            await self._pause()
        return ready

    async def _reply(
        self, request_id: RequestId | None, fields: dict[str, Any], act: Callable[[], Awaitable[Any]]
    ) -> bytes:
        try:
            return _success(request_id, await act())
        except InputError as error:
            return refusal(request_id, error)
        except Exception as error:
            # One bad request must not end a recording.
            _log.exception("op %s failed", shown(fields.get("op")))
            fault = f"evokd failed on this request ({type(error).__name__}); the daemon's log has the details"
            return refusal(request_id, InputError(fault, "internal"))

    def _parse(self, fields: dict[str, Any], frames: int) -> tuple[Op, BaseModel]:
        if frames > 1:
            raise InputError("a request is one frame; send nothing after it", "bad_request")
        codec.check_version(fields, "the request")
        name = fields.get("op")
        if not isinstance(name, str) or name not in self._ops:
            close = nearest(name[:100], self._ops) if isinstance(name, str) else None
            mend = f"did you mean {close!r}?" if close else f"the ops are {', '.join(self._ops)}"
            raise InputError(f"there is no op {shown(name)}; {mend}", "unknown_op")
        op = self._ops[name]
        try:
            return op, op.request.model_validate(fields)
        except ValidationError as error:
            if error.error_count() > _MOST_FAULTS_EXPLAINED:
                fault = f"{error.error_count():,} keys are unknown or wrong; hold it against {name}'s schema"
                raise InputError(f"the request can't be read: {fault}", "bad_request") from None
            raise InputError(explain(error, op.request), "bad_request") from None


def refusal(request_id: RequestId | None, error: InputError) -> bytes:
    """The reply to a request that isn't carried out."""
    return codec.pack({"id": request_id, "ok": False, "error": {"code": error.code, "message": str(error)}})


def _success(request_id: RequestId | None, result: BaseModel | dict[str, Any] | bytes) -> bytes:
    if isinstance(result, bytes):  # already msgpack: it takes the place of the null that ends this map
        return codec.pack({"id": request_id, "ok": True, "result": None})[:-1] + result
    plain = result.model_dump(mode="json") if isinstance(result, BaseModel) else result
    return codec.pack({"id": request_id, "ok": True, "result": plain})


def _unpack(frames: list[memoryview]) -> dict[str, Any]:
    return codec.unpack(frames[0] if frames else b"", "the request", limits.MAX_REQUEST_BYTES)


def _is_id(value: object) -> bool:
    return type(value) is int or (isinstance(value, str) and 0 < len(value) <= MAX_ID_CHARACTERS)
