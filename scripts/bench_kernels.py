"""Times the kernels against their limits. A part of benchmark.py and bench_route.py.

Usage: bench_kernels.py CASE. Prints JSON: for a case with matrices of the products, and else of the engine.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

from letplan.formats.native.case_file import read_case
from letplan.kernels.blocks import BlockReader
from letplan.kernels.packing import pack
from letplan.kernels.tiling import PANEL_BYTES, Tiling
from letplan.model.case import Case
from letplan.system.threads import start_workers

REPEATS = 9
# In `deposit`: 4 for the offsets, 19 for each of two Gaussians, and 20 for two depths of two matrices.
OPERATIONS_A_VOXEL = 62
SIDE = 1000  # of the dense matrices whose product shows what the processor can do
STREAM_BYTES = 1 << 30  # far more than any cache holds


def median_seconds(*jobs: Callable[[], object]) -> list[float]:
    """The jobs take turns, so that a noisy moment hits all alike."""
    seconds = np.zeros((REPEATS, len(jobs)))
    for row in seconds:
        for column, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            row[column] = time.perf_counter() - started
    return np.median(seconds, axis=0).tolist()


def engine_figures(case: Case) -> dict[str, float]:
    """On one thread, for a tenth of the spots, whose rays are traced already. Whole tiles count."""
    reader = BlockReader(case.influence, case.grid, np.arange(0, case.n_spots, 10))
    dense = np.ones((SIDE, SIDE), np.float32)

    def voxels() -> int:
        return sum(len(reader[number].columns.dose) for number in range(len(reader)))

    with start_workers(1):
        count, (engine_s, dense_s) = voxels(), median_seconds(voxels, lambda: dense @ dense)
    share = OPERATIONS_A_VOXEL * count / engine_s / (2 * SIDE**3 / dense_s)
    return {"engine_ns": 1e9 * engine_s / count, "arithmetic_share": share}


def product_figures(case: Case) -> dict[str, float]:
    """Both sides multiply with the whole of A and with no zero weight."""
    plain = case.influence.dose.to_scipy().astype(np.float32, copy=False)
    plain.indices, plain.indptr = (a.astype(np.int32, copy=False) for a in (plain.indices, plain.indptr))
    x = np.random.default_rng(0).uniform(1, 2, case.n_spots)
    x32 = x.astype(np.float32)
    with start_workers() as workers:
        tilings = {"d": Tiling.of(case.grid, [np.arange(case.grid.n_voxels)])}
        packed = pack(case.influence, case.grid, tilings, workers)[0]["d"]
        stream = np.array_split(np.ones(STREAM_BYTES // 8, np.uint64), workers.count)
        scipy_s, ours_s, stream_s = median_seconds(
            lambda: plain.T @ (plain @ x32),
            lambda: packed.adjoint(packed.forward(x)),
            lambda: workers.run(lambda i: stream[i].max(), workers.count),
        )
        ours, theirs = packed.adjoint(packed.forward(x)), plain.T @ (plain @ x32)
    return {
        "spots": case.n_spots,
        "nnz": int(plain.nnz),
        "scipy_ms": 1e3 * scipy_s,
        "letplan_ms": 1e3 * ours_s,
        "difference": float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)),
        "bandwidth_share": 2 * PANEL_BYTES * int(packed.lengths.sum()) / ours_s / (STREAM_BYTES / stream_s),
    }


if __name__ == "__main__":
    given = read_case(sys.argv[1])
    print(json.dumps(engine_figures(given) if given.influence.source else product_figures(given)))
