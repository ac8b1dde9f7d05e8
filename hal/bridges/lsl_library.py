"""Loads Lab Streaming Layer, which is optional and comes in two parts."""

import platform
from typing import Any

from protocol.errors import InputError


def load_pylsl() -> Any:
    """The library, or an InputError that says which part is missing and how to get it."""
    try:
        import pylsl
    except ImportError:
        raise InputError("LSL needs pylsl; install evokd with its extra, evokd[lsl]") from None
    except (RuntimeError, OSError):
        raise InputError(
            f"pylsl can't load liblsl, which its wheel holds for x86-64 but not for aarch64; build liblsl for "
            f"{platform.machine()} (github.com/sccn/liblsl), then put liblsl.so in /usr/local/lib and run "
            "ldconfig, or name it in PYLSL_LIB (for the service, in /etc/evokd/bridge.env)"
        ) from None
    return pylsl
