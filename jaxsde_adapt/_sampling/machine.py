"""The cores and the memory that there are, within any limits of a container."""

import functools
import math
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

_CGROUPS, _MEMBERSHIP = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/proc/self/cgroup")
_ASSUMED_MEMORY = 2**33  # where the system does not say


class Machine(NamedTuple):
    platform: str
    threads: int
    """The batches that a device runs at the same time."""
    memory: int
    """The bytes that a device has."""

    @classmethod
    def of(cls, devices: Sequence[Any]) -> "Machine":
        local = [device for device in devices if device in device.client.local_devices()] or devices
        if local[0].platform != "cpu":
            memory = (local[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
            return cls(local[0].platform, 1, memory)
        # Several devices work in step, so their jobs must be sent in one order.
        return cls("cpu", cores() if len(devices) == 1 else 1, host_memory() // len(local))


def _limits(controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in these files, for this process's control group and each one above it."""
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and controller not in controllers.split(","):
            continue
        own = pathlib.PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            try:
                text = " ".join((_CGROUPS / controllers / folder / n).read_text() for n in names)
                numbers = [float(word) for word in text.split()]
            except (OSError, ValueError):  # There is no such file, or it says "max".
                continue
            if min(numbers, default=0) > 0:
                yield numbers


@functools.cache
def _quota() -> float:
    files = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")  # versions 2 and 1
    shares = (quota / period for names in files for quota, period in _limits("cpu", *names))
    return min(shares, default=math.inf)


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _quota()))


@functools.cache
def host_memory() -> int:
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        physical = _ASSUMED_MEMORY
    names = "memory.max", "memory.limit_in_bytes"
    return int(min([physical, *(limit[0] for name in names for limit in _limits("memory", name))]))
