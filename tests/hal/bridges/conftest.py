from contextlib import closing

import pytest

from tests.hal.bridges.servers import ActiViewServer, OpenEphysServer
from tests.tools import unavailable


@pytest.fixture
def actiview():
    with closing(ActiViewServer()) as server:
        yield server


@pytest.fixture
def open_ephys():
    with closing(OpenEphysServer()) as server:
        yield server


@pytest.fixture(scope="session")
def lsl(_lsl_on_loopback):
    """pylsl, where it is installed."""
    try:
        import pylsl
    except (ImportError, RuntimeError):
        unavailable("pylsl or its liblsl isn't installed")
    return pylsl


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
