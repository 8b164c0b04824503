"""How much memory is free, and the refusal of what needs more."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from momentddp.errors import ModelError

USABLE = 0.8  # of the free memory; the rest is for what an estimate leaves out

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By a cgroup's controller, which version 2 leaves blank: the files of its cap and its use, and the
# entries of memory.stat for the file cache, which the kernel gives back.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available_memory() -> float:
    """Free bytes, within the caps of a container, of a batch job and of `ulimit`."""
    free = min(psutil.virtual_memory().available, *_left_by_cgroups(), *_left_by_ulimit(), 2**63)
    return float(max(free, 0))


def fits(need: float) -> bool:
    return need <= USABLE * available_memory()


def require(need: float, what: object, advice: str = "Use fewer stages or variables.") -> None:
    if not fits(need):
        raise ModelError(
            f"{what} is too large: it needs about {amount(need)} of memory, and "
            f"{amount(available_memory())} is free. {advice}"
        )


def amount(count: float) -> str:
    if count >= 1e9:
        return f"{count / 1e9:,.1f} GB"
    return f"{count / 1e6:.0f} MB" if count >= 1e7 else f"{count / 1e6:.2g} MB"


def _left_by_cgroups() -> Iterator[int]:
    """A cap may sit on the process's own group, or on any above it."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controller, group in (line.split(":", 2) for line in lines):
        if controller not in CGROUP_FILES:
            continue
        cap, use, cache = CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for folder in (CGROUPS / controller / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such file, or a cap of "max"
                left = int((folder / cap).read_text()) - int((folder / use).read_text())
                yield left + _summed(folder / "memory.stat", cache)


def _summed(file: Path, names: tuple[str, ...]) -> int:
    with suppress(OSError):
        entries = (line.split() for line in file.read_text().splitlines())
        return sum(int(count) for name, count in entries if name in names)
    return 0


def _left_by_ulimit() -> Iterator[int]:
    try:
        import resource
    except ImportError:  # Windows has no such limits
        return
    for limit, use in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            yield cap - getattr(psutil.Process().memory_info(), use, 0)
