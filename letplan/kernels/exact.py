"""Products in float64 from the stored entries. Every reported figure comes from these."""

from collections.abc import Sequence

import numpy as np

from letplan.kernels.blocks import BlockReader
from letplan.kernels.compiler import kernel
from letplan.model.arrays import Floats, Ints
from letplan.model.grid import Grid
from letplan.model.matrix import Influence
from letplan.system.threads import SERIAL, Workers

# Each thread holds whole grids of float64, and reading soon limits the speed.
_MOST_THREADS = 4


def exact_products(
    influence: Influence,
    grid: Grid,
    weights: Floats,
    channels: Sequence[str] | None = None,
    dirty_threshold: float = 0.0,
    workers: Workers = SERIAL,
    voxels: Ints | None = None,
) -> dict[str, Floats]:
    """Each channel's matrix times the weights, as a flat grid; or times each row of several weights.

    With `voxels`, there is a value for each of those alone.
    """
    names = channels or (("d", "k") if influence.has_let else ("d",))
    rows = np.atleast_2d(np.asarray(weights, dtype=np.float64))
    count, places = grid.n_voxels, None
    if voxels is not None:  # all others add up in one place more, which is dropped
        count, places = len(voxels), np.full(grid.n_voxels, len(voxels), np.uint32)
        places[voxels] = np.arange(count)
    wanted = None if places is None else places < count
    reader = BlockReader(influence, grid, np.flatnonzero(rows.any(axis=0)), np.float64, wanted)
    parts = min(len(reader.share(workers)), _MOST_THREADS)

    def multiply(part: int) -> Floats:
        sums = np.zeros((len(names), len(rows), count + 1))
        for number in range(part, len(reader), parts):
            block = reader[number]
            for name, outs in zip(names, sums, strict=True):
                entries = block.channel(name, dirty_threshold)
                where = entries.indices.view(np.uint32) if places is None else places.take(entries.indices)
                for row, out in zip(rows, outs, strict=True):
                    _add(entries.indptr, where, entries.data, row[block.spots], out)
        return sums[..., :count]

    sums, *others = workers.run(multiply, parts)
    for other in others:
        sums += other
    return {name: out if weights.ndim == 2 else out[0] for name, out in zip(names, sums, strict=True)}


@kernel("i8[], u4[], f8[], f8[], f8[]", "i8[], u4[], f4[], f8[], f8[]")
def _add(indptr: Ints, voxels: Ints, data: Floats, weights: Floats, out: Floats) -> None:
    for spot, weight in enumerate(weights):
        if weight != 0:
            where, what = voxels[indptr[spot] : indptr[spot + 1]], data[indptr[spot] : indptr[spot + 1]]
            for i in range(len(where)):
                out[where[i]] += weight * what[i]
