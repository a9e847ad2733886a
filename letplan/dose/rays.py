"""A beam's own axes in the patient, and fans of rays along them."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from letplan.dose import tracing
from letplan.dose.geometry import beam_axes
from letplan.dose.media import AIR
from letplan.dose.setup import Setup
from letplan.dose.tracing import Fan
from letplan.model.arrays import Floats, Mask
from letplan.model.grid import Grid
from letplan.model.scenarios import NO_SHIFT, Shift

_NEAREST_TO_SOURCE = 0.8  # of the source distance: the rays meet there, and nothing lies so near


@dataclass(frozen=True, eq=False)
class BeamFrame:
    """Points are x and y on the gantry's axes and the distance behind the isocentre, in mm."""

    setup: Setup
    axes: Floats  # a row each, on DICOM axes
    isocenter_xyz_mm: Floats
    spread_per_mm: Floats  # 1 over the two source distances

    @classmethod
    def of(cls, setup: Setup, beam: int, shift_xyz_mm: Shift = NO_SHIFT) -> "BeamFrame":
        beams = setup.beams
        assert beams.source_distance_mm is not None
        return cls(
            setup,
            beam_axes(beams.gantry_deg[beam], beams.couch_deg[beam], beams.patient_position),
            beams.isocenter_xyz_mm[beam] - shift_xyz_mm,  # against the patient's move
            1 / beams.source_distance_mm[beam],
        )

    def to_beam(self, grid: Grid) -> Floats:
        """3 x 4: from a voxel's index x, y, z, with a 1 appended, to a point."""
        corner = self.axes @ (grid.origin_xyz_mm - self.isocenter_xyz_mm)
        return np.column_stack([self.axes * grid.spacing_xyz_mm, corner])

    def to_index(self, grid: Grid) -> Floats:
        """3 x 4: the way back."""
        isocenter = self.isocenter_xyz_mm - grid.origin_xyz_mm
        return np.ascontiguousarray((np.vstack([self.axes, isocenter]) / grid.spacing_xyz_mm).T)

    def bounds_mm(self, grid: Grid, mask: Mask | None = None) -> Floats:
        """The least and the most x and y in the isocentre plane, and distance, of the box round a mask."""
        ends = [(-1, n) for n in grid.shape_zyx[::-1]]
        if mask is not None and mask.any():
            used = (np.flatnonzero(mask.any(axis=others)) for others in ((0, 1), (0, 2), (1, 2)))
            ends = [(at[0] - 1, at[-1] + 1) for at in used]
        corners = np.array(list(itertools.product(*ends, [1]))) @ self.to_beam(grid).T
        corners[:, 2] = np.maximum(corners[:, 2], -_NEAREST_TO_SOURCE / self.spread_per_mm.max())
        corners[:, :2] /= 1 + corners[:, 2:] * self.spread_per_mm
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def fan(self, bounds_mm: Floats, pitch_mm: float, step_mm: float) -> tuple[Fan, tuple[int, ...]]:
        """The fan that covers `bounds_mm` from where the CT starts, and its numbers of planes, rows and rays.

        It is tied to the isocentre, so that a spot's dose does not depend on which others are computed.
        """
        start_mm = self.bounds_mm(self.setup.stopping_powers.grid)[0, 2]
        pitch = np.array([pitch_mm, pitch_mm, step_mm], dtype=float)
        first = np.floor(np.minimum(bounds_mm[0], [np.inf, np.inf, start_mm]) / pitch)
        counts = np.maximum(np.ceil(bounds_mm[1] / pitch) - first + 1, 2).astype(int)
        return Fan(first * pitch, pitch, self.spread_per_mm), tuple(counts[::-1])

    def sample(
        self, cube: NDArray[Any], grid: Grid, fan: Fan, shape: tuple[int, ...], outside: float
    ) -> Floats:
        """The cube's value half a step before each plane."""
        values = np.empty(shape, np.float32)
        to_index = self.to_index(grid)
        to_index[:, 3] += 1
        padded = np.pad(np.ascontiguousarray(cube, np.float32), 1, constant_values=outside)
        tracing.sample(padded.ravel(), padded.shape, to_index, fan, values)
        return values

    def water_steps_mm(self, fan: Fan, shape: tuple[int, ...]) -> Floats:
        """The water that each ray crosses on its way to each plane. The first is the air from the nozzle."""
        powers = self.setup.stopping_powers
        steps_mm = self.sample(powers.values, powers.grid, fan, shape, AIR)
        x, y = (fan.spread_per_mm[i] * positions_mm(fan, shape, i) for i in (0, 1))
        steps_mm *= (fan.pitch_mm[2] * np.sqrt(1 + x**2 + y[:, None] ** 2)).astype(np.float32)
        steps_mm[0] = AIR * (self.setup.machine.nozzle_mm + fan.first_mm[2])
        return steps_mm


def positions_mm(fan: Fan, shape: tuple[int, ...], axis: int) -> Floats:
    """Of the rays along x (0) or y (1), or of the planes (2)."""
    return fan.first_mm[axis] + fan.pitch_mm[axis] * np.arange(shape[2 - axis])
