"""What stands between a beam's sources and the patient."""

from dataclasses import replace

import numpy as np

from letplan.dose.generic_machine import SOURCE_DISTANCE_MM
from letplan.dose.geometry import beam_axes, beam_label, centres_xyz_mm
from letplan.model.arguments import argument
from letplan.model.case import Beams, StoppingPowers
from letplan.model.machine import Machine, RangeShifter
from letplan.model.monitor import Monitor

AIR_GAP_MM = 50.0  # between a range shifter and the patient, where nothing says where it is
_SNOUT_RADIUS_MM = 100.0
_SOLID = 0.1  # a stopping power: more is no air
_SAME_WATER_MM = 0.5


def complete_beams(beams: Beams, machine: Machine, powers: StoppingPowers, monitor: Monitor) -> Beams:
    """Fill in the source distances, the range shifters and their distances, where these are None or NaN."""
    count = len(beams.gantry_deg)
    source_mm = beams.source_distance_mm
    if source_mm is None:
        source_mm = np.tile(machine.source_distance_mm or SOURCE_DISTANCE_MM, (count, 1))
        if machine.source_distance_mm is None:
            monitor.notice(
                f"The machine '{machine.name}' gives no source distances, so they are taken as "
                f"{source_mm[0, 0]:g} and {source_mm[0, 1]:g} mm. Set source_distance_mm in a YAML file for "
                f"{argument('machine')}."
            )
    water_mm = np.zeros(count) if beams.range_shifter_mm is None else beams.range_shifter_mm
    given_mm = beams.range_shifter_distance_mm
    distance_mm = np.where(water_mm > 0, np.nan if given_mm is None else given_mm, 0.0)
    for beam in np.flatnonzero(np.isnan(distance_mm)).tolist():
        own, clearance_mm = shifter_of(machine, water_mm[beam]), _clearance_mm(beams, beam, powers)
        if own is not None and own.distance_mm is not None:
            distance_mm[beam] = own.distance_mm
            if clearance_mm > own.distance_mm:
                monitor.notice(
                    f"Warning: at {beam_label(beams, beam)} the range shifter '{own.name}' would touch the "
                    f"patient, who reaches {clearance_mm:.0f} mm from the isocentre. Check its distance_mm."
                )
        else:
            distance_mm[beam] = np.ceil(clearance_mm + AIR_GAP_MM)
            monitor.notice(
                f"The range shifter at {beam_label(beams, beam)} is put {distance_mm[beam]:g} mm from the "
                f"isocentre, for an air gap of {AIR_GAP_MM:g} mm."
            )
    return replace(
        beams,
        source_distance_mm=source_mm.astype(float),
        range_shifter_mm=water_mm,
        range_shifter_distance_mm=distance_mm,
    )


def shifter_of(machine: Machine, water_mm: float) -> RangeShifter | None:
    """The machine's range shifter of about this thickness."""
    nearest = min(machine.range_shifters, key=lambda each: abs(each.water_mm - water_mm), default=None)
    return nearest if nearest and abs(nearest.water_mm - water_mm) <= _SAME_WATER_MM else None


def _clearance_mm(beams: Beams, beam: int, powers: StoppingPowers) -> float:
    """How far from the isocentre a snout first touches the patient."""
    axes = beam_axes(beams.gantry_deg[beam], beams.couch_deg[beam], beams.patient_position)
    nearest_mm, in_slice = 0.0, powers.values[0].size
    for z, plane in enumerate(powers.values):
        solid = centres_xyz_mm(powers.grid, z * in_slice + np.flatnonzero(plane > _SOLID))
        x, y, along = axes @ (solid - beams.isocenter_xyz_mm[beam]).T
        nearest_mm = along[x**2 + y**2 < _SNOUT_RADIUS_MM**2].min(initial=nearest_mm)
    return max(powers.grid.spacing_xyz_mm) / 2 - nearest_mm
