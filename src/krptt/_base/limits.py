"""The memory and the processor time that this process may use."""

import contextlib
import ctypes
import itertools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MEMORY_INFO = Path("/proc/meminfo")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="replace").split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its parents, in versions 1 and 2."""
    for line in _words(MEMBERSHIP):
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            group = Path(path.lstrip("/"))
            # Joint controllers may be listed in another order than their folder's name has.
            mounts = dict.fromkeys(
                [names, ",".join(sorted(names.split(","))), names and controller]
            )
            for mount, folder in itertools.product(mounts, (group, *group.parents)):
                yield CGROUPS / mount / folder


def _numbers(folder: Path, *files: str) -> list[int]:
    """A group without a limit has "max" or -1 in its place."""
    return [int(word) for file in files for word in _words(folder / file) if word.isdecimal()]


def cpu_quota() -> int | None:
    """The cores' worth of time that a container allows, rounded up; None without a limit."""
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = (_numbers(folder, *files) for folder in _groups("cpu"))
    return min((math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2), default=None)


def _physical_memory() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Windows's MEMORYSTATUSEX: its length and a load in the first word, then the total.
    status = (ctypes.c_uint64 * 8)(64)
    windows = getattr(ctypes, "windll", None)
    if windows and windows.kernel32.GlobalMemoryStatusEx(status):
        return int(status[1])
    total = _words(MEMORY_INFO)[1:2]  # its first line, in kB
    return int(total[0]) << 10 if total else sys.maxsize


def usable_memory() -> int:
    """In bytes: that of the machine, or a container's limit."""
    files = "memory.max", "memory.limit_in_bytes"
    limits = [limit for folder in _groups("memory") for limit in _numbers(folder, *files)]
    return min([_physical_memory(), *limits])
