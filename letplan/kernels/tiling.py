"""Numbers voxels so that sixteen neighbours lie side by side in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from letplan.model.arrays import Ints, Mask
from letplan.model.grid import Grid

TILE_ZYX = (2, 2, 4)
TILE_VOXELS = 16
PANEL_BYTES = 40  # a spot's entries in one tile, as `panels` stores them


@dataclass(frozen=True, eq=False)
class Tiling:
    """A voxel's slot is 16 times its tile plus its place in the tile.

    Tile 0 is a bin for the voxels that are not kept: it reads as zero, and what is put there is ignored.
    """

    slot_of_voxel: NDArray[np.uint32]
    places_zyx: Ints  # tiles x 3: where each lies, counted in tiles

    @property
    def n_tiles(self) -> int:
        return len(self.places_zyx)

    @property
    def n_slots(self) -> int:
        return self.n_tiles * TILE_VOXELS

    @classmethod
    def of(cls, grid: Grid, voxel_sets: Iterable[Ints]) -> "Tiling":
        """Keeps the voxels that are in any of the sets."""
        (nz, ny, nx), (tz, ty, tx) = grid.shape_zyx, TILE_ZYX
        counts = (-(-nz // tz), -(-ny // ty), -(-nx // tx))
        z, y, x = (np.arange(n, dtype=np.uint32) for n in grid.shape_zyx)
        z = (1 + z // tz * counts[1] * counts[2]) * TILE_VOXELS + z % tz * ty * tx
        y = y // ty * counts[2] * TILE_VOXELS + y % ty * tx
        x = x // tx * TILE_VOXELS + x % tx
        everywhere = (z[:, None, None] + y[:, None] + x).ravel()
        slots = np.zeros(grid.n_voxels, dtype=np.uint32)
        for voxels in voxel_sets:
            slots[voxels] = everywhere[voxels]
        used = np.zeros(1 + counts[0] * counts[1] * counts[2], dtype=bool)
        used[slots // TILE_VOXELS] = True
        places = np.pad(np.indices(counts).reshape(3, -1).T, ((1, 0), (0, 0)))
        return cls(slots, places).keeping(used)[0]

    def keeping(self, tiles: Mask) -> tuple["Tiling", NDArray[np.uint32]]:
        """The tiling with only the marked tiles, and each old tile's new number."""
        kept = np.flatnonzero(tiles[1:]) + 1
        if len(kept) == self.n_tiles - 1:
            return self, np.arange(self.n_tiles, dtype=np.uint32)
        numbers = np.zeros(self.n_tiles, dtype=np.uint32)
        numbers[kept] = np.arange(1, len(kept) + 1)
        slots = numbers[:, None] * TILE_VOXELS + np.arange(TILE_VOXELS, dtype=np.uint32)
        return Tiling(
            slots.astype(np.uint32).take(self.slot_of_voxel), self.places_zyx[np.append(0, kept)]
        ), numbers
