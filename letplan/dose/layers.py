"""A beam's energies as tables for the kernel: by depth in water, and by distance along the beam."""

import numpy as np

from letplan.dose import water
from letplan.dose.depth_curves import STEP_MM, DepthCurves, computed_curves, tabulated_curves
from letplan.dose.lateral import Layers
from letplan.model.arrays import Floats
from letplan.model.case import PROTONS_PER_UNIT
from letplan.model.errors import InputError
from letplan.model.machine import ENERGY_TOLERANCE_MEV, DepthTable, Machine, RangeShifter

# Range shifters are of plastics such as PMMA and polycarbonate, which for the same loss of range are thinner
# than water, and scatter less.
SHIFTER_STOPPING_POWER = 1.16
SHIFTER_SCATTERING = 0.88


def depth_tables(machine: Machine, energies_mev: Floats) -> list[DepthTable]:
    """The machine's own tables for these energies, or none if it has none."""
    if not machine.depth_tables:
        return []
    known = machine.beam.energy_mev
    rows = np.abs(energies_mev[:, None] - known).argmin(axis=1)
    for energy in energies_mev[np.abs(known[rows] - energies_mev) > ENERGY_TOLERANCE_MEV]:
        raise InputError(
            f"The machine '{machine.name}' has no depth dose for {energy:g} MeV. Use its own energies."
        )
    return [machine.depth_tables[row] for row in rows]


def make_layers(
    machine: Machine,
    energies_mev: Floats,
    shifter: RangeShifter,
    skin_mm: float,
    planes_mm: Floats,
    voxel_mm: Floats,
    reach_mm: float,
) -> Layers:
    """`skin_mm` and `planes_mm` are behind the isocentre; `voxel_mm` is a voxel's extent x, y and along."""
    beam, tables = machine.beam_at(energies_mev), depth_tables(machine, energies_mev)
    face_mm, blur_mm = (
        -(shifter.distance_mm or 0.0),
        round(voxel_mm[2] / 2, 3),
    )  # tracing covers the other half
    gap_mm = max(skin_mm - face_mm, 0) if shifter.water_mm else 0.0
    nozzle_mm2 = np.ones((len(energies_mev), len(planes_mm), 2, 2))
    second_share = np.zeros(len(energies_mev))
    if tables:
        curves = [tabulated_curves(table, shifter.water_mm, blur_mm) for table in tables]
        for row, table in enumerate(tables):
            nozzle_mm2[row].T[:] = np.interp(planes_mm, table.air_distance_mm, table.air_sigma_mm) ** 2
    else:
        curves = [
            computed_curves(energy, sigma, shifter.water_mm, gap_mm, blur_mm)
            for energy, sigma in zip(beam.true_energy_mev, beam.energy_sigma_mev, strict=True)
        ]
        sigma, correlation = beam.sigma_mm[:, None], beam.correlation[:, None]
        drift = beam.divergence_rad[:, None] * (machine.nozzle_mm + planes_mm)[:, None, None]
        nozzle_mm2[:] = sigma**2 + 2 * correlation * sigma * drift + drift**2
        if beam.weight.shape[1] == 2:
            swap = beam.weight[:, 1] > beam.weight[:, 0]
            nozzle_mm2[swap], second_share[:] = nozzle_mm2[swap, :, ::-1], beam.weight.min(axis=1)
    behind_mm = np.maximum(planes_mm - face_mm, 0)
    from_shifter_mm2 = np.array([_shifter_variance_mm2(each, shifter.water_mm, behind_mm) for each in curves])

    # Row 0 is unused, and the row after the last is 0.
    lengths = np.array([len(each.dose) for each in curves])
    deposits, widths = np.zeros((2, len(curves), lengths.max() + 2, 4), np.float32)
    for row, each in enumerate(curves):
        halo_share = each.dose[:, 1] / np.maximum(each.dose.sum(axis=1), 1e-30)
        rows = row, slice(1, len(each.dose) + 1)
        deposits[rows] = PROTONS_PER_UNIT * np.hstack([each.dose, each.let_dose])
        widths[rows] = np.column_stack([each.scattering_power, each.core_mm2, each.halo_mm2, halo_share])
    range_depth = np.clip([round(each.range_mm / STEP_MM) for each in curves], 1, lengths)
    added_mm2 = from_shifter_mm2[:, :, None] + voxel_mm[:2] ** 2 / 12
    return Layers(
        deposits,
        widths,
        lengths,
        range_depth,
        second_share,
        nozzle_mm2,
        added_mm2,
        bool(tables),
        STEP_MM,
        reach_mm,
    )


def _shifter_variance_mm2(curves: DepthCurves, water_mm: float, behind_mm: Floats) -> Floats:
    """What scattering in the shifter adds, at these distances behind its face."""
    if not water_mm or curves.range_mm <= 0:
        return np.zeros_like(behind_mm)
    depth_mm = water_mm * (np.arange(16) + 0.5) / 16
    angle2 = SHIFTER_SCATTERING * water.scattering_power(curves.range_mm + water_mm, depth_mm) * water_mm / 16
    return (behind_mm[:, None] + (water_mm - depth_mm) / SHIFTER_STOPPING_POWER) ** 2 @ angle2
