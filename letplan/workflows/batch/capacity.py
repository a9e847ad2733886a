"""How the workers of a cluster share cores and memory. Each worker runs one job at a time."""

import os
import socket
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from letplan.formats.native.case_file import read_case
from letplan.formats.native.jobs import Job
from letplan.formats.native.spec_file import load_spec
from letplan.model.errors import LetplanError
from letplan.objective.memory import run_bytes
from letplan.spec.resolve import resolve
from letplan.system.memory import free_bytes
from letplan.system.threads import available_cores
from letplan.workflows.batch.inputs import spec_overrides


@dataclass(frozen=True)
class Capacity:
    """What a worker has to offer."""

    machine: str  # workers with the same one draw on the same cores and memory
    cores: int  # of the machine
    free_bytes: int  # of the machine, when the worker joined
    threads: int  # the worker's own limit
    limit_bytes: int | None = None  # likewise


def own_capacity(threads: int, limit_bytes: int | None) -> Capacity:
    # Two SLURM jobs on one node each have cores and memory of their own.
    machine = f"{socket.gethostname()} {os.environ.get('SLURM_JOB_ID', '')}"
    return Capacity(machine, available_cores(), free_bytes(), threads, limit_bytes or None)


def need_bytes(job: Job) -> int:
    """0 where it is not known beforehand. The job checks the free memory itself."""
    if job.command != "optimize" or job.config is None:
        return 0
    try:
        case = read_case(job.source)
        return run_bytes(case, resolve(load_spec(job.config, spec_overrides(job)), case))
    except (LetplanError, OSError, MemoryError):
        return 0  # the job itself will say what is wrong


def thread_share(worker: Capacity, workers: Iterable[Capacity]) -> int:
    neighbours = sum(other.machine == worker.machine for other in workers)
    return max(1, min(worker.threads, worker.cores // neighbours))


def within_limit(need: int, worker: Capacity) -> bool:
    return worker.limit_bytes is None or need <= worker.limit_bytes


def place(need: int, workers: Mapping[str, Capacity], taken: Mapping[str, int]) -> str | None:
    """The idle worker with most room for the job, if any has. `taken` holds the busy workers' needs."""
    room: dict[str, int] = {}
    for worker in workers.values():
        room[worker.machine] = max(room.get(worker.machine, 0), worker.free_bytes)
    # A job that fits nowhere gets the largest machine to itself, where its own check has the last word.
    need_here = min(
        need, max((room[s.machine] for s in workers.values() if within_limit(need, s)), default=0)
    )
    for address, used in taken.items():
        room[workers[address].machine] -= used
    fitting = [
        address
        for address, worker in workers.items()
        if address not in taken and within_limit(need, worker) and need_here <= room[worker.machine]
    ]
    return max(fitting, key=lambda address: room[workers[address].machine], default=None)
