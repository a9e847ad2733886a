"""The patient as one beam sees it. One trace of its rays serves every range error and every set of voxels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from letplan.dose import tracing
from letplan.dose.depth_curves import STEP_MM
from letplan.dose.rays import BeamFrame, positions_mm
from letplan.dose.tracing import Fan
from letplan.model.arrays import Floats, Ints, Mask

_FINEST_PITCH_MM = 1.5  # of the rays: under the width over which scattering mixes them
_MOST_NODES = 16_000_000  # of a fan, at 20 bytes each; a wider field gets a wider pitch
_TILE_MM = 8.0


class View(NamedTuple):
    """`tracing.place_depths` explains the last four."""

    fan: Fan
    paths_mm: Floats  # spots' axes x planes: the depth in water
    to_beam: Floats
    to_index: Floats
    depths: NDArray[np.uint16]
    tile: int
    shallowest: NDArray[np.uint16]
    first_plane: int


@dataclass(frozen=True, eq=False)
class Trace:
    """`tracing.voxel_depths` explains `voxels` and `depths_mm`."""

    frame: BeamFrame
    fan: Fan
    paths_mm: Floats
    tile: int
    cells_shape: tuple[int, int, int]
    voxels: Ints
    depths_mm: Floats

    @property
    def planes_mm(self) -> Floats:
        return positions_mm(self.fan, self.cells_shape[::-1], 2)

    @property
    def nbytes(self) -> int:
        return self.paths_mm.nbytes + self.voxels.nbytes + self.depths_mm.nbytes

    def no_deeper_than(self, depth_mm: float) -> "Trace":
        """A copy of what is left, which is all that stays in memory."""
        kept = self.depths_mm[:, 0] <= depth_mm
        return replace(self, voxels=self.voxels.compress(kept, 0), depths_mm=self.depths_mm.compress(kept, 0))

    def view(self, range_factor: float, rows: Mask) -> View:
        """With stopping powers over `range_factor`, and with no voxels but those of `rows`."""
        grid = self.frame.setup.grid
        depths = np.zeros((*grid.shape_zyx, 3), np.uint16)
        shallowest = np.full(self.cells_shape, 65535, np.uint16)
        first_plane = tracing.place_depths(
            self.voxels, self.depths_mm, rows.ravel(), STEP_MM * range_factor, depths, shallowest
        )
        places = self.frame.to_beam(grid), self.frame.to_index(grid)
        paths_mm = self.paths_mm / np.float32(range_factor)
        return View(self.fan, paths_mm, *places, depths, self.tile, shallowest, first_plane)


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

    moments = np.empty((3, *shape), np.float32)
    tracing.mix_depths(frame.water_steps_mm(fan, shape), fan, moments)
    tile, room = max(round(_TILE_MM / pitch_mm), 1), int(np.count_nonzero(inside))
    voxels, depths_mm = np.empty((room, 2), np.uint32), np.empty((room, 3), np.float32)
    count = tracing.voxel_depths(
        moments, fan, frame.to_beam(grid), np.ascontiguousarray(inside), tile, voxels, depths_mm
    )
    nearest = ((axes_xy_mm - fan.first_mm[:2]) / fan.pitch_mm[:2] + 0.5).astype(int)
    ray, row = np.clip(nearest, 0, [shape[2] - 1, shape[1] - 1]).T
    paths_mm = np.ascontiguousarray(moments[0][:, row, ray].T)
    cells_shape = shape[1] // tile + 1, shape[2] // tile + 1, shape[0]
    return Trace(frame, fan, paths_mm, tile, cells_shape, voxels[:count], depths_mm[:count])


def skin_mm(frame: BeamFrame) -> float:
    """Where the beam's axis has crossed a millimetre of tissue; the isocentre if it meets none before it."""
    fan, shape = frame.fan(np.zeros((2, 3)), 1.0, 1.0)
    depth_mm = frame.water_steps_mm(fan, shape)[1:, 0, 0].cumsum()
    return float(np.interp(1.0, depth_mm, positions_mm(fan, shape, 2)[1:]))
