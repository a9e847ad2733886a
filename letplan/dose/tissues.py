"""Stopping powers relative to water, from a material's density or from its composition."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from letplan.dose import water
from letplan.model.arrays import Floats
from letplan.model.machine import HuTable

# Mass density in g/cm3, then electron density and stopping power relative to water. They are by Bethe's
# formula at 150 MeV, from the compositions and excitation energies in Geant4's list of materials.
_STANDARD = np.array(
    [
        (0.0, 0.0, 0.0),
        (0.80, 0.793, 0.793),  # lung, however far inflated
        (0.90, 0.901, 0.920),  # fat
        (0.95, 0.951, 0.971),  # fat
        (1.0, 1.0, 1.0),  # water
        (1.04, 1.035, 1.038),  # brain
        (1.09, 1.078, 1.082),  # skin
        (1.92, 1.781, 1.697),  # cortical bone
        (4.54, 3.759, 3.239),  # titanium
        (7.874, 6.604, 5.526),  # iron, for steel
        (19.32, 13.96, 9.95),  # gold
        (25.0, 18.06, 12.88),  # the same, to lie beyond every metal
    ]
)
MASS_DENSITY, ELECTRON_DENSITY, _STOPPING_POWER = _STANDARD.T
CORTICAL_BONE = 7  # its place in those
_MOMENTUM = float(water.momentum_mev(np.array(150.0))) / water.PROTON_MEV  # beta gamma


class Element(NamedTuple):
    z: int
    mass_u: float
    excitation_ev: float


ELEMENTS = {
    "hydrogen": Element(1, 1.008, 19.2),
    "carbon": Element(6, 12.011, 81),
    "nitrogen": Element(7, 14.007, 82),
    "oxygen": Element(8, 15.999, 95),
    "fluorine": Element(9, 18.998, 115),
    "sodium": Element(11, 22.990, 149),
    "magnesium": Element(12, 24.305, 156),
    "aluminum": Element(13, 26.982, 166),
    "silicon": Element(14, 28.085, 173),
    "phosphorus": Element(15, 30.974, 173),
    "sulfur": Element(16, 32.06, 180),
    "chlorine": Element(17, 35.45, 174),
    "argon": Element(18, 39.948, 188),
    "potassium": Element(19, 39.098, 190),
    "calcium": Element(20, 40.078, 191),
    "titanium": Element(22, 47.867, 233),
    "iron": Element(26, 55.845, 286),
    "copper": Element(29, 63.546, 322),
    "zinc": Element(30, 65.38, 330),
    "silver": Element(47, 107.87, 470),
    "tin": Element(50, 118.71, 488),
    "iodine": Element(53, 126.90, 491),
    "gold": Element(79, 196.97, 790),
}
_WATER_Z_PER_A, _GEANT4_WATER_EV = 0.55508, 78.0


def from_densities(hu: Floats, density: Floats, standard: Floats) -> HuTable:
    """Take each density as that of a standard material. `standard` is MASS_DENSITY or ELECTRON_DENSITY.

    The density is linear between the rows and the conversion is not, so a row is added at each of its bends.
    """
    places = rows = np.arange(len(hu), dtype=float)
    for bend in standard:
        before = np.flatnonzero((density[:-1] - bend) * (density[1:] - bend) < 0)
        places = np.union1d(places, before + (bend - density[before]) / np.diff(density)[before])
    powers = np.interp(np.interp(places, rows, density), standard, _STOPPING_POWER)
    return HuTable(np.interp(places, rows, hu), powers)


def per_density(shares: Mapping[str, float], excitation_ev: float = 0.0) -> float:
    """The stopping power at 1 g/cm3 of these shares by mass of ELEMENTS, as Geant4 has it.

    With no excitation energy, that of the mixture follows from Bragg's rule.
    """
    z, mass_u, own_ev = np.array([ELEMENTS[name] for name in shares]).T
    electrons = np.array([*shares.values()]) / sum(shares.values()) * z / mass_u
    excitation_ev = excitation_ev or np.exp(np.average(np.log(own_ev), weights=electrons))
    ratio = _stopping_number(excitation_ev) / _stopping_number(_GEANT4_WATER_EV)
    return float(electrons.sum() / _WATER_Z_PER_A * ratio)


def _stopping_number(excitation_ev: float) -> float:
    return np.log(2e6 * water.ELECTRON_MEV * _MOMENTUM**2 / excitation_ev) - 1 / (1 + _MOMENTUM**-2)
