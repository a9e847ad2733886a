"""The patient as one beam sees it. One trace of its rays serves every range error and every set of voxels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from letplan.dose import tracing
from letplan.dose.depth_curves import STEP_MM
from letplan.dose.rays import BeamFrame, positions_mm
from letplan.dose.tracing import Fan
from letplan.kernels.tiling import TILE_VOXELS, Tiling, tile_counts_zyx
from letplan.model.arrays import Floats, Ints, Mask

_FINEST_PITCH_MM = 1.5  # of the rays: under the width over which scattering mixes them
_MOST_NODES = 16_000_000  # of a fan, at 20 bytes each; a wider field gets a wider pitch


class View(NamedTuple):
    """`tracing.place_depths` explains the last four."""

    fan: Fan
    paths_mm: Floats  # spots' axes x planes: the depth in water
    to_beam: Floats
    to_index: Floats
    counts_zyx: tuple[int, ...]  # of the tiles
    tiles: NDArray[np.uint16]
    least_in_tile: NDArray[np.uint16]
    least_in_plane: NDArray[np.uint16]
    last_plane_in_tile: NDArray[np.uint16]


@dataclass(frozen=True, eq=False)
class Trace:
    """`tracing.voxel_depths` explains `voxels` and `depths_mm`."""

    frame: BeamFrame
    fan: Fan
    paths_mm: Floats
    voxels: Ints
    depths_mm: Floats

    @property
    def planes_mm(self) -> Floats:
        return positions_mm(self.fan, self.paths_mm.shape[1:], 2)

    @property
    def nbytes(self) -> int:
        return self.paths_mm.nbytes + self.voxels.nbytes + self.depths_mm.nbytes

    def no_deeper_than(self, depth_mm: float) -> "Trace":
        """A copy of what is left, which is all that stays in memory."""
        kept = self.depths_mm[:, 0] <= depth_mm
        return replace(self, voxels=self.voxels.compress(kept, 0), depths_mm=self.depths_mm.compress(kept, 0))

    def view(self, range_factor: float, rows: Mask, beyond: int) -> View:
        """Of the voxels in `rows`, with stopping powers over `range_factor`, and depths up to `beyond`."""
        grid = self.frame.setup.grid
        whole = Tiling.whole(grid)
        placed = (
            np.zeros((whole.n_tiles, tracing.FIELDS, TILE_VOXELS), np.uint16),
            np.full(whole.n_tiles, tracing.NO_DEPTH, np.uint16),
            np.full(self.paths_mm.shape[1], tracing.NO_DEPTH, np.uint16),
            np.zeros(whole.n_tiles, np.uint16),
        )
        step_mm = STEP_MM * range_factor
        tracing.place_depths(
            self.voxels, self.depths_mm, rows.ravel(), whole.slot_of_voxel, step_mm, beyond, *placed
        )
        places = self.frame.to_beam(grid), self.frame.to_index(grid), tile_counts_zyx(grid)
        return View(self.fan, self.paths_mm / np.float32(range_factor), *places, *placed)


def trace(frame: BeamFrame, axes_xy_mm: Floats, reach_mm: float) -> Trace:
    """For spots on these axes, whose dose reaches this far from them."""
    grid, inside = frame.setup.grid, frame.setup.inside
    bounds_mm = frame.bounds_mm(grid)
    bounds_mm[1, 2] = frame.bounds_mm(grid, inside)[1, 2] + _FINEST_PITCH_MM
    # Before the isocentre the rays are closer together, so the same reach takes more of them.
    margin_mm = reach_mm / (1 + min(bounds_mm[0, 2], 0) * frame.spread_per_mm)
    field_mm = axes_xy_mm.min(axis=0) - margin_mm, axes_xy_mm.max(axis=0) + margin_mm
    bounds_mm[:, :2] = np.clip(field_mm, bounds_mm[0, :2] - reach_mm / 4, bounds_mm[1, :2] + reach_mm / 4)
    finest_mm = min(*frame.setup.stopping_powers.grid.spacing_xyz_mm)
    pitch_mm, step_mm = max(2 / 3 * finest_mm, _FINEST_PITCH_MM), max(finest_mm / 2, 1.0)
    _, shape = frame.fan(bounds_mm, pitch_mm, step_mm)
    fan, shape = frame.fan(bounds_mm, pitch_mm * max(np.prod(shape) / _MOST_NODES, 1) ** 0.5, step_mm)

    moments, before = np.empty((3, *shape), np.float32), np.zeros((3, shape[1] + 2, shape[2] + 2), np.float32)
    tracing.mix_depths(frame.water_steps_mm(fan, shape), fan, before, moments)
    room, to_beam = int(np.count_nonzero(inside)), frame.to_beam(grid)
    voxels, depths_mm = np.empty((room, 2), np.uint32), np.empty((room, 3), np.float32)
    points = tracing.VOXEL_POINTS @ to_beam[:, :3].T / fan.pitch_mm
    count = tracing.voxel_depths(
        moments.ravel(), shape, fan, to_beam, points, np.ascontiguousarray(inside), voxels, depths_mm
    )
    nearest = ((axes_xy_mm - fan.first_mm[:2]) / fan.pitch_mm[:2] + 0.5).astype(int)
    ray, row = np.clip(nearest, 0, [shape[2] - 1, shape[1] - 1]).T
    paths_mm = np.ascontiguousarray(moments[0][:, row, ray].T)
    return Trace(frame, fan, paths_mm, voxels[:count], depths_mm[:count])


def skin_mm(frame: BeamFrame) -> float:
    """Where the beam's axis has crossed a millimetre of tissue; the isocentre if it meets none before it."""
    fan, shape = frame.fan(np.zeros((2, 3)), 1.0, 1.0)
    depth_mm = frame.water_steps_mm(fan, shape)[1:, 0, 0].cumsum()
    return float(np.interp(1.0, depth_mm, positions_mm(fan, shape, 2)[1:]))
