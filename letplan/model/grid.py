"""The voxel grid."""

import math
from dataclasses import dataclass

import numpy as np

from letplan.model.arrays import Floats


@dataclass(frozen=True)
class Grid:
    """Voxels on DICOM patient axes. Row i of a matrix is voxel i of a C-ordered (z, y, x) array."""

    shape_zyx: tuple[int, int, int]
    spacing_xyz_mm: tuple[float, float, float]
    origin_xyz_mm: tuple[float, float, float]  # centre of the first voxel

    @property
    def n_voxels(self) -> int:
        return math.prod(self.shape_zyx)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_xyz_mm) / 1000

    def axes_xyz_mm(self) -> tuple[Floats, Floats, Floats]:
        """Voxel centres along x, y and z."""
        x, y, z = (
            self.origin_xyz_mm[i] + self.spacing_xyz_mm[i] * np.arange(self.shape_zyx[2 - i], dtype=float)
            for i in range(3)
        )
        return x, y, z
