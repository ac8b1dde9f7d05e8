"""How much memory the daemon has, may have, and would need for a plan."""

import contextlib
import ctypes
import gc
import os
import resource
import sys
from pathlib import Path

# Beside the engine's arrays: Python and the kernels (190), the archivist (40) and the recorder's queue (70).
OVERHEAD_MB = 300.0

_PAGE_MB = os.sysconf("SC_PAGE_SIZE") / 1e6


def resident_mb() -> float:
    """This process's resident memory; its peak where there is no /proc."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * _PAGE_MB
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def private_mb(pid: int) -> float:
    """Another process's resident memory, less the libraries that it shares. 0 where that can't be read."""
    try:
        _, resident, shared, *_ = map(int, Path(f"/proc/{pid}/statm").read_bytes().split())
    except (OSError, ValueError):
        return 0.0
    return (resident - shared) * _PAGE_MB


def installed_mb() -> float:
    """The machine's memory."""
    return os.sysconf("SC_PHYS_PAGES") * _PAGE_MB


def has_memory_cgroup() -> bool:
    """Whether the kernel can enforce systemd's `MemoryMax`. Raspberry Pi OS ships without."""
    with contextlib.suppress(OSError):
        if "memory" in Path("/sys/fs/cgroup/cgroup.controllers").read_text().split():
            return True
    return os.path.isdir("/sys/fs/cgroup/memory")


def allowed_mb(configured_mb: float) -> float:
    """The configured limit, or the cgroup's or the machine's where that is lower."""
    ceilings_mb = [configured_mb, installed_mb()]
    with contextlib.suppress(OSError, ValueError):  # no cgroup, or "max"
        group = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
        ceilings_mb.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()) / 1e6)
    return min(ceilings_mb)


def give_back() -> None:
    """Free an engine that has been dropped, and return its pages to the system."""
    gc.collect()
    with contextlib.suppress(AttributeError):  # only glibc has this, and only it needs it
        ctypes.CDLL(None).malloc_trim(0)
