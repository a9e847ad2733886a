"""A patient, the spots that may be used, and what each spot does to each voxel."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

from letplan.model.arrays import Floats, Ints, Mask
from letplan.model.grid import Grid
from letplan.model.matrix import Influence

Role: TypeAlias = Literal["target", "oar", "body"]


@dataclass(frozen=True, eq=False)
class Structure:
    role: Role
    mask: Mask  # shape_zyx


@dataclass(frozen=True, eq=False)
class Spots:
    """One entry a spot. Positions are in the isocentre plane, on the IEC 61217 gantry axes."""

    beam: Ints  # zero-based
    energy_mev: Floats
    x_mm: Floats
    y_mm: Floats


@dataclass(frozen=True, eq=False)
class Beams:
    """One entry a beam."""

    gantry_deg: Floats
    couch_deg: Floats
    isocenter_xyz_mm: Floats  # beams x 3


@dataclass(frozen=True, eq=False)
class Patient:
    """Anatomy with no beams yet."""

    name: str
    grid: Grid
    ct_hu: NDArray[Any]  # shape_zyx
    structures: Mapping[str, Structure]
    provenance: Mapping[str, Any] = field(default_factory=dict)  # as in Case


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    grid: Grid
    influence: Influence  # the nominal scenario
    structures: Mapping[str, Structure]
    protons_per_unit: float = 1e6
    ct_hu: NDArray[Any] | None = None
    spots: Spots | None = None
    beams: Beams | None = None
    scenarios: Mapping[str, Influence] = field(default_factory=dict)
    # What exports need to refer to the source, by format ("dicom", "matrad"). Plain JSON data.
    provenance: Mapping[str, Any] = field(default_factory=dict)
    path: Path | None = None

    @property
    def n_spots(self) -> int:
        return self.influence.dose.shape[1]

    @property
    def label(self) -> str:
        """How messages name the case."""
        return str(self.path) if self.path else f"case '{self.name}'"
