"""The programs that run inside the emulated box, on its own Python."""

import json
import socket
import subprocess
import sys
import time
import tty
from pathlib import Path


def agent():
    """Runs each command that comes over the serial port."""
    with open("/dev/ttyS1", "rb") as commands, open("/dev/ttyS1", "wb") as replies:
        tty.setraw(commands)
        replies.write(b"agent is listening\n")
        replies.flush()
        for line in commands:
            words = ["bash", "-o", "pipefail", "-c", json.loads(line)]
            done = subprocess.run(
                words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
            )
            replies.write(json.dumps([done.returncode, done.stdout, done.stderr]).encode() + b"\n")
            replies.flush()


def actiview(path, bytes_per_s, times):
    """ActiView's TCP server for one client: sends a file so many times over, at the amplifier's pace."""
    content, piece_bytes = Path(path).read_bytes(), int(bytes_per_s) // 8 + 1  # pieces end within samples
    with socket.create_server(("127.0.0.1", 7780)) as listener, listener.accept()[0] as connection:
        began_s, sent_bytes = time.monotonic(), 0
        for _ in range(int(times)):
            for at in range(0, len(content), piece_bytes):
                time.sleep(max(0.0, began_s + sent_bytes / int(bytes_per_s) - time.monotonic()))
                connection.sendall(piece := content[at : at + piece_bytes])
                sent_bytes += len(piece)


if __name__ == "__main__":
    {"agent": agent, "actiview": actiview}[sys.argv[1]](*sys.argv[2:])
