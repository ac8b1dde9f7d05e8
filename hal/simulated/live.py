"""Runs a simulated rig against the wall clock, or as fast as the daemon allows."""

import time
from collections.abc import Callable

from hal.simulated.rig import SimulatedRig
from hal.stimulator.server import AdapterServer
from protocol.wire.block import Block

_PATIENCE_S = 10.0  # flat out, a daemon that is silent for this long isn't waited for
_WAIT_S = 0.02  # well inside a lease


def run_live(
    rig: SimulatedRig, server: AdapterServer, send: Callable[[Block], object], flat_out: bool
) -> None:
    """Serve for ever. `send` must not wait.

    Flat out, an armed rig runs up to the end of its lease and holds its clock there for a renewal.
    If none comes within ten seconds it runs on, and the lease lapses. Disarmed, it keeps real time.
    """
    due_s = stepped_s = time.monotonic()
    while True:
        now_s, until_s = time.monotonic(), rig.adapter.until_s
        if flat_out and until_s is not None:
            due_s, wait_s = now_s, 0.0 if rig.next_s < until_s else stepped_s + _PATIENCE_S - now_s
        else:
            wait_s = due_s - now_s
        server.serve(min(max(0.0, wait_s), _WAIT_S))
        if wait_s <= 0:
            before_s = rig.device.clock_s()
            send(rig.step())
            due_s += rig.device.clock_s() - before_s
            stepped_s = time.monotonic()
