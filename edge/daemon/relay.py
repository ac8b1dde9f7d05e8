"""Stands in front of the samples socket over IPC, so that a source's last blocks survive its leaving.

When a peer hangs up while its queue is full, ZeroMQ throws away what the kernel still holds for it. Closing a
Unix socket is a hang-up; closing a TCP one isn't. This reads to the end, and passes on a half-close.
"""

import contextlib
import os
import select
import socket
import threading

_MOST_SOURCES = 16  # each takes a thread, and only one is ever followed
_BUFFER_BYTES = 256 * 1024  # about eight blocks
_LOOK_FOR_CLOSE_S = 0.1  # the most that it delays an exit


def unix_address(path: str) -> str:
    """An IPC path as sockets take it: a leading `@` is abstract."""
    return "\0" + path[1:] if path.startswith("@") else path


class Relay:
    """Listens at `path`, and copies each connection's bytes to and from `inner_path`."""

    def __init__(self, path: str, inner_path: str) -> None:
        self._path, self._inner_path = path, inner_path
        self._places = threading.Semaphore(_MOST_SOURCES)
        self._remove_file()
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._listener.bind(unix_address(path))
            self._listener.listen()
        except OSError:
            self._listener.close()
            raise
        self._listener.settimeout(_LOOK_FOR_CLOSE_S)
        self._closing = False
        self._thread = threading.Thread(target=self._accept, name="relay", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop listening. Connections end when the inner socket does."""
        self._closing = True
        self._thread.join()
        self._listener.close()
        self._remove_file()

    def _remove_file(self) -> None:
        if not self._path.startswith("@"):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path)

    def _accept(self) -> None:
        while not self._closing:
            with contextlib.suppress(OSError):
                source = self._listener.accept()[0]
                if self._places.acquire(blocking=False):
                    threading.Thread(target=self._serve, args=(source,), name="relay", daemon=True).start()
                else:
                    source.close()

    def _serve(self, source: socket.socket) -> None:
        try:
            with source, socket.socket(socket.AF_UNIX) as inner, contextlib.suppress(OSError):
                inner.connect(unix_address(self._inner_path))
                _copy(source, inner)
                inner.shutdown(socket.SHUT_WR)
                while inner.recv(_BUFFER_BYTES):
                    pass
        finally:
            self._places.release()


def _copy(source: socket.socket, inner: socket.socket) -> None:
    """Until either side has no more to say."""
    buffer, poller = memoryview(bytearray(_BUFFER_BYTES)), select.poll()
    for each in (source, inner):
        poller.register(each, select.POLLIN)
    with contextlib.suppress(ConnectionResetError):
        while True:
            for descriptor, _ in poller.poll():
                reader, writer = (source, inner) if descriptor == source.fileno() else (inner, source)
                if not (size := reader.recv_into(buffer)):
                    return
                # A source that has left may still have blocks to be read.
                with contextlib.suppress(BrokenPipeError):
                    writer.sendall(buffer[:size])
