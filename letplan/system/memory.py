"""How much memory this process may still take: on the machine, in a container and in a job."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from letplan.model.errors import InputError

PROC_CGROUP = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")
_MIB = 2**20
_PIECE_BYTES = 8 * _MIB
_MOST_WARMED_BYTES = 300 * _MIB


def free_bytes() -> int:
    """The least that the machine, a control group, a resource limit or a SLURM job leaves."""
    return _tightest()[0]


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse work that does not fit. `what` starts the sentence, such as "Optimising lung.h5"."""
    free, where = _tightest()
    if n_bytes > free:
        raise InputError(
            f"{what} needs about {_size(n_bytes)} of memory, but only {_size(free)} is free {where}. "
            "Give it more memory, or use a coarser grid or fewer spots."
        )


def return_freed() -> None:
    """glibc keeps what one thread has freed from the others, which between two stages can be 400 MB."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def warming(n_bytes: float) -> Iterator[None]:
    """Within the block a thread writes to this much fresh memory, and then frees it for what follows.

    A virtual machine may get memory from its host only as it is first written, at a tenth of the usual speed.
    """
    done = threading.Event()

    def write() -> None:
        with suppress(MemoryError):
            room = np.empty(int(min(n_bytes, _MOST_WARMED_BYTES)), np.uint8)
            for start in range(0, len(room), _PIECE_BYTES):
                if done.is_set():
                    return
                room[start : start + _PIECE_BYTES] = 1
        done.wait()

    (thread := threading.Thread(target=write)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.2f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def _tightest() -> tuple[int, str]:
    machine = (psutil.virtual_memory().available, "on this machine")
    free, where = min([machine, *_control_groups(), *_resource_limits(), *_slurm()])
    return max(free, 0), where


def _control_groups() -> Iterator[tuple[int, str]]:
    try:
        lines = PROC_CGROUP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            root, files, prefix = CGROUP_ROOT, ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            root, files = CGROUP_ROOT / "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes")
            prefix = "total_"
        else:
            continue
        # A parent's limit binds too, and a container sees its own group as the root.
        own = Path(path.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            try:
                limit, used = (int((folder / name).read_text()) for name in files)
                stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # not there, or "max"
                continue
            # Cached files count as used, but the kernel gives them back.
            cache = sum(int(stat.get(prefix + key, 0)) for key in ("active_file", "inactive_file"))
            yield limit - max(used - cache, 0), "under the container's or job's limit"


def _resource_limits() -> Iterator[tuple[int, str]]:
    if sys.platform != "linux":  # others do not enforce them
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, taken, flag in ((resource.RLIMIT_AS, used.vms, "-v"), (resource.RLIMIT_DATA, used.data, "-d")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - taken, f"under the limit set by ulimit {flag}"


def _slurm() -> Iterator[tuple[int, str]]:
    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    cores = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    # 0 stands for all the memory of the node.
    if limit_mib := number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cores:
        yield limit_mib * _MIB - psutil.Process().memory_info().rss, "under the SLURM job's limit"
