"""How much memory a solver may take."""

import psutil


def available_memory() -> float:
    """Free memory, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, float(limit.read()))
    except (OSError, ValueError):
        return free
