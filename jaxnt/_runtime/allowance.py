"""How many cores a solve may use."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def visible_cores() -> int:
    """Those that the process may be run on, by which libraries size their pools."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cpu_groups(process: Path) -> Iterator[Path]:
    """The folders of the control groups that can limit this process's CPU time."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        root, place = mount.split()[3:5]
        kind, *_, options = system.split()
        if kind in groups and (kind == "cgroup2" or "cpu" in options.split(",")):
            # A container may be told its group's name on the host, and see only that group.
            inside = groups[kind].is_relative_to(root) and ".." not in groups[kind].parts
            own = groups[kind].relative_to(root) if inside else PurePosixPath()
            yield from (Path(place, group) for group in (own, *own.parents))


def _share(group: Path) -> float:
    """A group's quota in cores, by version 2 of the interface or by version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            time, period = map(int, " ".join((group / x).read_text() for x in names).split())
        except (OSError, ValueError):
            continue
        if time > 0 and period > 0:
            return time / period
    return math.inf


@functools.cache
def quota(process: Path = Path("/proc/self")) -> float:
    """The cores' worth of time that a container allows, or infinity."""
    try:
        return min(map(_share, _cpu_groups(process)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def most_threads() -> float:
    """What JAXNT_THREADS says, or infinity."""
    text = os.environ.get("JAXNT_THREADS", "").strip()
    if text and not (text.isascii() and text.isdigit() and int(text) > 0):
        raise ValueError(f"JAXNT_THREADS must be a positive integer, got {text!r}")
    return int(text) if text else math.inf


def cores() -> int:
    """How many a solve may use."""
    return math.ceil(min(visible_cores(), quota(), most_threads()))
