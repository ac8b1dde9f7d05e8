import os
import socket
import sys
import uuid
from contextlib import ExitStack, closing, suppress

import pytest

from tests.hal.bridges.servers import ActiViewServer, OpenEphysServer
from tests.tools import unavailable

LSL_PORTS = 12


@pytest.fixture
def actiview():
    with closing(ActiViewServer()) as server:
        yield server


@pytest.fixture
def open_ephys():
    with closing(OpenEphysServer()) as server:
        yield server


def free_ports(count):
    """The first of `count` consecutive ports that nothing uses, below those that the system hands out."""
    for first in range(10_000 + os.getpid() % 500 * 20, 26_000, 20):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    stack.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            return first
    raise OSError("no free ports")


@pytest.fixture(scope="session")
def lsl(tmp_path_factory):
    """pylsl, looking for streams only on loopback and on ports of its own, here and in child processes."""
    assert "pylsl" not in sys.modules, "pylsl was loaded before it could be confined"
    port, config = free_ports(LSL_PORTS + 1), tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    config.write_text(
        f"[ports]\nIPv6 = disable\nMulticastPort = {port}\nBasePort = {port + 1}\nPortRange = {LSL_PORTS}\n"
        "[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\nMachineAddresses = {127.0.0.1}\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {uuid.uuid4().hex}\n[log]\nlevel = -3\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        try:
            import pylsl
        except (ImportError, RuntimeError):
            unavailable("pylsl or its liblsl isn't installed")
        yield pylsl


@pytest.fixture
def lsl_outlet(lsl):
    def outlet(name, channels, rate_hz, kind="float32"):
        """Each channel is a label and a unit, and then any of a type and a scaling factor."""
        info = lsl.StreamInfo(name, "EEG", len(channels), rate_hz, kind, name)
        described = info.desc().append_child("channels")
        for channel in channels:
            node = described.append_child("channel")
            for key, text in zip(("label", "unit", "type", "scaling_factor"), channel, strict=False):
                node.append_child_value(key, text)
        return lsl.StreamOutlet(info, max_buffered=20)

    return outlet
