"""A smaller copy of a panel matrix, in which some tiles are a single row: their weighted mean."""

import numpy as np

from letplan.kernels import lanes
from letplan.kernels.compiler import kernel
from letplan.kernels.packing import Panels, sweep
from letplan.kernels.panels import PanelMatrix, aligned_zeros
from letplan.kernels.tiling import TILE_VOXELS, Tiling
from letplan.model.arrays import Floats, Ints, Mask

_GROUP_ZYX = (4, 2, 2)  # the sixteen tiles whose means make a panel: 8 x 4 x 8 voxels


def coarsen(matrix: PanelMatrix, fine: Mask, weights: Floats) -> PanelMatrix:
    """Keeps the tiles marked `fine`. In the new tiling, all voxels of any other tile share one slot."""
    old = matrix.tiling
    fine = np.append(True, fine[1:])
    n_fine = int(fine.sum())
    groups, within = np.divmod(old.places_zyx[~fine], _GROUP_ZYX)
    keys = np.ravel_multi_index(groups.T, groups.max(axis=0, initial=0) + 1)
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    first_slots = np.empty(old.n_tiles, dtype=np.uint32)
    first_slots[fine] = TILE_VOXELS * np.arange(n_fine)
    first_slots[~fine] = TILE_VOXELS * (n_fine + numbers) + np.ravel_multi_index(within.T, _GROUP_ZYX)
    slots = first_slots[:, None] + np.arange(TILE_VOXELS, dtype=np.uint32) * fine[:, None]
    tiling = Tiling(slots.take(old.slot_of_voxel), np.vstack([old.places_zyx[fine], groups[firsts]]))

    by_tile = weights.reshape(-1, TILE_VOXELS)
    sums = by_tile.sum(axis=1, keepdims=True)
    shares = np.divide(by_tile, sums, out=np.zeros_like(by_tile), where=sums > 0).ravel()

    # No spot gains panels, so each thread can start where its spots would start uncoarsened.
    panels, offsets = Panels(int(matrix.lengths.sum())), np.append(0, np.cumsum(matrix.lengths))
    starts, stops, bounds = np.empty_like(matrix.starts), np.empty_like(matrix.stops), matrix.shares

    def part(i: int) -> None:
        own = slice(bounds[i], bounds[i + 1])
        _coarsen(
            (matrix.starts[own], matrix.stops[own], matrix.tiles, matrix.scales, matrix.values),
            (starts[own], stops[own], panels.tiles, panels.scales, panels.values),
            offsets[bounds[i]],
            first_slots,
            n_fine,
            shares,
            aligned_zeros(tiling.n_slots),
        )

    matrix.workers.run(part, len(bounds) - 1)
    return PanelMatrix(tiling, starts, stops, panels.tiles, panels.scales, panels.values, matrix.workers)


_Arrays = tuple[Ints, Ints, Ints, Floats, Ints]
_ARRAYS = "Tuple((i8[], i8[], u4[], f4[], u2[]))"


@kernel(f"{_ARRAYS}, {_ARRAYS}, i8, u4[], i8, f4[], f4[]")
def _coarsen(
    source: _Arrays, out: _Arrays, size: int, first_slots: Ints, n_fine: int, shares: Floats, dense: Floats
) -> None:
    starts, stops, tiles, scales, values = source
    new_starts, new_stops, new_tiles, new_scales, new_values = out
    marks = np.zeros(len(dense) // lanes.WIDTH, np.uint8)
    for spot in range(len(starts)):
        new_starts[spot], lowest, highest = size, len(marks), 0
        for panel in range(np.uint64(starts[spot]), np.uint64(stops[spot])):
            lanes.prefetch(values, panel)
            slot, levels = first_slots[tiles[panel]], lanes.load(values, panel)
            tile = slot >> 4
            if tile < n_fine:
                lanes.store(new_values, size, levels)
                new_tiles[size], new_scales[size] = tile, scales[panel]
                size += 1
            else:
                dense[slot] = scales[panel] * lanes.total(
                    lanes.times(levels, lanes.load(shares, tiles[panel]))
                )
                marks[tile] = 1
                lowest, highest = min(lowest, tile), max(highest, tile)
        size = sweep(dense, marks, lowest, highest, 1.0, new_tiles, new_scales, new_values, size)
        new_stops[spot] = size
