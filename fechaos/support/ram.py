"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import math
import os
import sys
from pathlib import Path

from fechaos.support.errors import InputError, MemoryLimitError

_USABLE = 0.9  # of what is free: estimates of need leave out the small arrays
_CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)


def _entry(path: str, name: str) -> int:
    rows = (line.replace(":", " ").split() for line in Path(path).read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if row and row[0] == name}[name]


def _system_limits() -> list[float]:
    limits: list[float] = []
    unknown = contextlib.suppress(OSError, ValueError, KeyError, AttributeError, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _entry("/proc/meminfo", "MemAvailable"))
    for limit, statistics, used in _CGROUP_FILES:
        with unknown:
            limits.append(int(Path(limit).read_text()) - _entry(statistics, used))
    with unknown:
        import resource

        if (limit_bytes := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(limit_bytes - 1024 * _entry("/proc/self/status", "VmSize"))
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            limits.append(1024 * kilobytes.value)
    return limits


def available_bytes() -> float:
    """FECHAOS_MEMORY_GB if that is set, else most of what this process can still get."""
    if chosen := os.environ.get("FECHAOS_MEMORY_GB", "").strip():
        with contextlib.suppress(ValueError):
            if float(chosen) > 0:
                return 1e9 * float(chosen)
        raise InputError(f"FECHAOS_MEMORY_GB must be a positive number; got {chosen!r}.")
    return _USABLE * min(_system_limits(), default=math.inf)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.0f} GB" if 1e11 < count < 1e18 else f"{count / 1e9:.3g} GB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a run that will not fit."""
    if needed > (free := available_bytes()):
        raise MemoryLimitError(
            f"{what} would need about {gigabytes(needed)} of memory, and {gigabytes(free)} are free. {remedy}"
        )
