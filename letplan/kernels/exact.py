"""Products in float64 from the stored entries. Every reported figure comes from these."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from letplan.kernels import lanes
from letplan.kernels.blocks import BlockReader
from letplan.kernels.compiler import kernel
from letplan.kernels.tiling import Tiling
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

    With `voxels`, there is a value for each of those alone. Only the spots in use are read or computed.
    """
    names = channels or (("d", "k") if influence.has_let else ("d",))
    rows, tiled = np.atleast_2d(np.asarray(weights, dtype=np.float64)), influence.source is not None
    layout, add, wanted = _layout(grid, voxels, tiled), _add_tiles if tiled else _add, None
    if voxels is not None:
        wanted = np.zeros(grid.n_voxels, dtype=bool)
        wanted[voxels] = True
    if list(names) == ["d"]:
        influence = replace(influence, let=None, let_dose=None)
    reader = BlockReader(influence, grid, np.flatnonzero(rows.any(axis=0)), np.float64, wanted)
    parts = min(len(reader.share(workers)), _MOST_THREADS)

    def multiply(part: int) -> Floats:
        sums = np.zeros((len(names), len(rows), layout.size))
        for number in range(part, len(reader), parts):
            spots, columns = reader[number]
            where = (
                columns.indices.view(np.uint32)
                if layout.places is None
                else layout.places.take(columns.indices)
            )
            for name, outs in zip(names, sums, strict=True):
                values = columns.channel(name, dirty_threshold)
                for row, out in zip(rows, outs, strict=True):
                    add(columns.counts, where, values, row[spots], out)
        return sums

    sums, *others = workers.run(multiply, parts)
    for other in others:
        sums += other
    sums = sums if layout.read is None else sums.take(layout.read, axis=2)
    return {name: out if weights.ndim == 2 else out[0] for name, out in zip(names, sums, strict=True)}


class _Layout(NamedTuple):
    """Of the sums. What is not wanted adds up in their first sixteen places."""

    size: int
    places: Ints | None  # for each index of a block; None if it is its own
    read: Ints | None  # for each voxel; likewise


def _layout(grid: Grid, voxels: Ints | None, tiled: bool) -> _Layout:
    if tiled and voxels is None:
        return _Layout(Tiling.whole(grid).n_slots, None, Tiling.whole(grid).slot_of_voxel)
    if voxels is None:
        return _Layout(grid.n_voxels, None, None)
    if tiled:
        tiling = Tiling.of(grid, [voxels])
        return _Layout(tiling.n_slots, tiling.numbers(grid), tiling.slot_of_voxel[voxels])
    # In one place alone, each sum would wait for the last.
    places = np.arange(grid.n_voxels, dtype=np.uint32) % np.uint32(lanes.WIDTH)
    places[voxels] = read = lanes.WIDTH + np.arange(len(voxels))
    return _Layout(lanes.WIDTH + len(voxels), places, read)


@kernel("i8[], u4[], f8[], f8[], f8[]")
def _add(counts: Ints, voxels: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    first = 0
    for spot in range(len(counts)):
        weight = weights[spot]
        for i in range(np.uint64(first), np.uint64(first + counts[spot] * (weight != 0))):
            out[voxels[i]] += weight * values[i]
        first += counts[spot]


@kernel()
def _add_tiles(counts: Ints, tiles: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    first = 0
    for spot in range(len(counts)):
        weight = weights[spot]
        for i in range(np.uint64(first), np.uint64(first + counts[spot] * (weight != 0))):
            lanes.add_exactly(out, tiles[i], weight, lanes.load(values, i))
        first += counts[spot]
