"""What any machine's figures must be, whichever file they came from.

The bounds are wide enough for every scanning proton machine, and narrow enough to catch another unit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.errors import InputError
from letplan.model.machine import BeamData, DepthTable, Machine


class _Bounds(NamedTuple):
    what: str
    low: float
    high: float
    unit: str = ""


_BEAM = {
    "energy_mev": _Bounds("nominal energy", 1, 350, " MeV"),
    "true_energy_mev": _Bounds("true energy", 1, 350, " MeV"),
    "energy_sigma_mev": _Bounds("energy spread", 0, 15, " MeV"),
    "weight": _Bounds("weight of a Gaussian", 0, 1),
    "sigma_mm": _Bounds("spot size", 0, 200, " mm"),
    "divergence_rad": _Bounds("divergence", 0, 0.2, " rad"),
    "correlation": _Bounds("correlation", -1, 1),
    "protons_per_mu": _Bounds("number of protons per MU", 1e3, 1e12),
}
_DEPTH_TABLE = {
    "depth_mm": _Bounds("depth", -200, 1000, " mm"),
    "sigma_mm": _Bounds("width", 0, 1000, " mm"),
    "halo_sigma_mm": _Bounds("width of the halo", 0, 10_000, " mm"),
    "halo_weight": _Bounds("weight of the halo", 0, 1),
    "let_kev_um": _Bounds("LET", 0, 1000, " keV/um"),
    "air_sigma_mm": _Bounds("width in air", 0, 200, " mm"),
}
_NOZZLE = _Bounds("distance from the isocentre to the nozzle", 100, 5000, " mm")
_SNOUT = _Bounds("distance from the isocentre to the snout", 10, 5000, " mm")
_SOURCE = _Bounds("source distance", 500, 1e7, " mm")
_SHIFTER = _Bounds("thickness of a range shifter", 0.1, 300, " mm of water")
# A scanned spot's sigma is 2 to 10 mm. One that is under 1 at every energy is in cm or m.
_LARGEST_SPOT = _Bounds("largest spot size", 1, 200, " mm")
_PEAK_GY_MM2 = (0.5e-7, 3e-5)  # a proton's Bragg peak has 15 to 300 MeV/cm, and 1 MeV/cm is 1.6e-8 Gy mm^2
_TRUE_ENERGY_SHARE = 0.25  # by which it may differ from the nominal one


def check_machine(machine: Machine, label: str, places: Sequence[str] | None = None) -> None:
    """`places` names each row of the beam data in its file; by default a row is named by its energy."""
    places = places or [f"{label}, at {energy:g} MeV" for energy in machine.beam.energy_mev]
    _check_beam(machine.beam, label, places)
    _within(machine.nozzle_mm, _NOZZLE, [label])
    if machine.snout_mm is not None:
        _within(machine.snout_mm, _SNOUT, [label])
    for distance in machine.source_distance_mm or ():
        _within(distance, _SOURCE, [label])
    for shifter in machine.range_shifters:
        _within(shifter.water_mm, _SHIFTER, [f"{label}, range shifter '{shifter.name}'"])
    if machine.depth_tables:
        _check_depth_tables(machine.depth_tables, machine.beam.energy_mev, places)


def _check_beam(beam: BeamData, label: str, places: Sequence[str]) -> None:
    for name, bounds in _BEAM.items():
        if (values := getattr(beam, name)) is not None:
            _within(values, bounds, places)
    _within(float(beam.sigma_mm[:, 0].max()), _LARGEST_SPOT, [label])
    _rising(beam.energy_mev, "nominal energy", places)
    _rising(beam.true_energy_mev, "true energy", places)
    far = np.abs(beam.true_energy_mev / beam.energy_mev - 1) > _TRUE_ENERGY_SHARE
    if far.any():
        row = int(far.argmax())
        raise InputError(
            f"{places[row]}: the true energy, {beam.true_energy_mev[row]:g} MeV, is far from the nominal "
            f"one, {beam.energy_mev[row]:g} MeV. Check the order and the units of the columns."
        )


def _check_depth_tables(tables: Sequence[DepthTable], energy_mev: Floats, places: Sequence[str]) -> None:
    for table, place in zip(tables, places, strict=True):
        for name, bounds in _DEPTH_TABLE.items():
            if (values := getattr(table, name)) is not None:
                _within(values[None], bounds, [place])
        if (np.diff(table.depth_mm) < 0).any() or (np.diff(table.air_distance_mm) < 0).any():
            raise InputError(f"{place}: the depths or distances fall where they should rise. Sort the table.")
        if not _PEAK_GY_MM2[0] < table.dose_gy_mm2.max() < _PEAK_GY_MM2[1]:
            raise InputError(f"{place}: the depth dose is not that of one proton. Give it in MeV cm^2/g.")
    peak_mm = np.array([table.depth_mm[table.dose_gy_mm2.argmax()] for table in tables])
    _rising(peak_mm, "depth of the Bragg peak", places, strictly=False)
    expected_mm = 0.022 * energy_mev[-1] ** 1.77  # Bragg-Kleeman rule; Bortfeld, Med Phys 24 (1997) 2024
    if not 0.5 < peak_mm[-1] / expected_mm < 1.5:
        raise InputError(
            f"{places[-1]}: the Bragg peak is {peak_mm[-1]:g} mm deep, where about {expected_mm:.0f} mm is "
            "expected. Give depths in mm and energies in MeV."
        )


def _within(values: Floats | float, bounds: _Bounds, places: Sequence[str]) -> None:
    rows = np.reshape(values, (len(places), -1))
    wrong = ~((rows >= bounds.low) & (rows <= bounds.high))
    if wrong.any():
        place = places[int(wrong.any(axis=1).argmax())]
        raise InputError(
            f"{place}: the {bounds.what} is {rows[wrong][0]:g}, but must be "
            f"from {bounds.low:g} to {bounds.high:g}{bounds.unit}. Check the value and its unit."
        )


def _rising(values: Floats, what: str, places: Sequence[str], strictly: bool = True) -> None:
    falls = np.diff(values) <= 0 if strictly else np.diff(values) < 0
    if falls.any():
        row = int(falls.argmax()) + 1
        raise InputError(
            f"{places[row]}: the {what} goes from {values[row - 1]:g} to {values[row]:g}, where it should "
            "rise. Mend or remove the row."
        )
