"""Where beams point in the patient."""

import math
from collections.abc import Sequence

import numpy as np

from letplan.model.arguments import argument
from letplan.model.arrays import Floats, Ints, Mask
from letplan.model.case import Beams, Patient, Position
from letplan.model.errors import InputError
from letplan.model.grid import Grid
from letplan.patient.masks import LUNG_HU, union_of

# The signs of the DICOM axes x, y and z against those of a patient who lies head first and supine.
SIGNS = {"HFS": (1, 1, 1), "HFP": (-1, -1, 1), "FFS": (-1, 1, -1), "FFP": (1, -1, -1)}


def beam_axes(gantry_deg: float, couch_deg: float, position: Position = "HFS") -> Floats:
    """Rows: the IEC 61217 gantry axes x and y, and the direction of travel, on DICOM patient axes."""
    gantry, couch = math.radians(gantry_deg), math.radians(couch_deg)
    sideways = np.array([math.cos(couch), 0.0, -math.sin(couch)])
    towards_gantry = np.array([math.sin(couch), 0.0, math.cos(couch)])
    down = np.array([0.0, 1.0, 0.0])
    x = math.cos(gantry) * sideways + math.sin(gantry) * down
    travel = math.cos(gantry) * down - math.sin(gantry) * sideways
    return np.array([x, towards_gantry, travel]) * SIGNS[position]


def beam_label(beams: Beams, index: int) -> str:
    return f"gantry {beams.gantry_deg[index]:g}, couch {beams.couch_deg[index]:g}"


def centres_xyz_mm(grid: Grid, voxels: Ints) -> Floats:
    """The centres of the voxels with these flat indices, a row each."""
    index_xyz = np.column_stack(np.unravel_index(voxels, grid.shape_zyx)[::-1])
    return index_xyz * np.array(grid.spacing_xyz_mm) + np.array(grid.origin_xyz_mm)


def beam_angles(gantry_deg: Sequence[float], couch_deg: Sequence[float] | None) -> Floats:
    """A row of gantry and couch angle a beam, each from 0 to under 360. One couch angle serves all."""
    gantry_name, couch_name = argument("gantry_deg"), argument("couch_deg")
    if len(gantry_deg) == 0:
        example = argument("gantry_deg", [0, 120, 240])
        raise InputError(f"{gantry_name} has no angle. Give one a beam, such as {example}.")
    couch_deg = [0.0] if couch_deg is None else couch_deg
    if len(couch_deg) not in (1, len(gantry_deg)):
        raise InputError(
            f"{gantry_name} has {len(gantry_deg)} angle(s) and {couch_name} has {len(couch_deg)}. "
            "Give a couch angle for each beam, or one for all."
        )
    for name, values in ((gantry_name, gantry_deg), (couch_name, couch_deg)):
        for value in values:
            if not abs(value) <= 360:
                raise InputError(f"{name} has the angle {value:g}. Give degrees from -360 to 360.")
    angles = np.column_stack(np.broadcast_arrays(gantry_deg, couch_deg)).astype(float) % 360
    distinct, counts = np.unique(angles, axis=0, return_counts=True)
    if counts.max() > 1:
        gantry, couch = distinct[counts.argmax()]
        raise InputError(
            f"{gantry_name} has the beam at gantry {gantry:g}, couch {couch:g} twice. Remove one."
        )
    return angles


def aim_beams(angles_deg: Floats, target: Mask, patient: Patient) -> Beams:
    """Beams that meet in the target's centre of mass."""
    isocenter = centres_xyz_mm(patient.grid, np.flatnonzero(target)).mean(axis=0)
    gantry, couch = angles_deg.T.copy()
    return Beams(gantry, couch, np.tile(isocenter, (len(gantry), 1)), patient_position=patient.position)


def cut_faces_notices(patient: Patient, target: Mask, beams: Beams) -> list[str]:
    """One for each beam with a ray to the target that enters a face of the CT inside the patient."""
    # A contour may be drawn round the whole CT, and so hold air or the couch. Neither is the patient.
    outlined = union_of(each for each in patient.structures.values() if each.role != "oar")
    grid, inside = patient.grid, outlined & (patient.ct_hu > LUNG_HU)
    voxels, last = np.column_stack(np.nonzero(target)), np.array(grid.shape_zyx) - 1
    notices = []
    for beam, angles in enumerate(zip(beams.gantry_deg, beams.couch_deg, strict=True)):
        travel = (beam_axes(*angles, beams.patient_position)[2] / grid.spacing_xyz_mm)[::-1]
        to_faces = np.where(travel > 0, voxels, last - voxels) / np.maximum(abs(travel), 1e-9)
        to_faces[:, abs(travel) < 1e-9] = np.inf
        entry = np.rint(voxels - np.outer(to_faces.min(axis=1), travel)).astype(int)
        cut = inside[tuple(entry.T)]
        if cut.any():
            face = "an end" if (to_faces[cut].argmin(axis=1) == 0).any() else "a side"
            notices.append(
                f"The beam at {beam_label(beams, beam)} enters through {face} of the CT that cuts the "
                "patient. The tissue beyond it is missing, so its ranges are wrong for the real patient."
            )
    return notices
