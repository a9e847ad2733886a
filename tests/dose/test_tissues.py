"""Densities against Bethe's formula for each material's own composition."""

import numpy as np
import pytest

from letplan.dose import tissues

ELEMENTS = {  # Z, A, and the mean excitation energy in eV
    "H": (1, 1.008, 19.2),
    "C": (6, 12.011, 81),
    "N": (7, 14.007, 82),
    "O": (8, 15.999, 95),
    "Na": (11, 22.99, 149),
    "Mg": (12, 24.305, 156),
    "Al": (13, 26.982, 166),
    "P": (15, 30.974, 173),
    "S": (16, 32.06, 180),
    "Cl": (17, 35.45, 174),
    "K": (19, 39.098, 190),
    "Ca": (20, 40.078, 191),
    "Ti": (22, 47.867, 233),
    "Fe": (26, 55.845, 286),
    "Au": (79, 196.97, 790),
}
WATER = "H 11.19 O 88.81"
LUNG = "H 10.3 C 10.5 N 3.1 O 74.9 Na .2 P .2 S .3 Cl .3 K .2"
# g/cm3 and percent by mass. With an excitation energy in eV they are from Geant4's NIST materials; the others
# are from GATE's GateMaterials.db and Schneider table, and from MCsquare's materials.
MATERIALS = {
    "lung": (0.26, LUNG, None),
    "lung, breathed out": (0.508, LUNG, None),
    "light fat": (0.92, "H 12 C 64 N .8 O 22.9 P .2 Ca .1", None),
    "fat": (0.95, "H 11.4 C 59.8 N .7 O 27.8 Na .1 S .1 Cl .1", 63.2),
    "yellow marrow": (0.98, "H 11.5 C 64.6 N .7 O 23.2", None),
    "breast": (1.02, "H 10.6 C 33.3 N 3 O 52.9 P .1", None),
    "red marrow": (1.03, "H 10.6 C 41.6 N 3.4 O 44.2 P .1 Fe .1", None),
    "brain": (1.04, "H 10.7 C 14.5 N 2.2 O 71.2 Na .2 P .4 S .2 Cl .3 K .3", 73.3),
    "muscle": (1.05, "H 10.2 C 14.3 N 3.4 O 71 Na .1 P .2 S .3 Cl .1 K .4", 75.3),
    "blood": (1.06, "H 10.2 C 11 N 3.3 O 74.5 Na .1 P .1 S .2 Cl .3 K .2 Fe .1", 75.2),
    "liver": (1.06, "H 10.3 C 14 N 3 O 72.3 P .3", None),
    "lens": (1.07, "H 9.6 C 19.5 N 5.7 O 64.6 Na .1 P .1 S .3 Cl .1", 73.3),
    "skin": (1.09, "H 10 C 20.4 N 4.2 O 64.5 Na .2 P .1 S .2 Cl .3 K .1", 72.7),
    "cartilage": (1.10, "H 9.8 C 10.1 N 2.2 O 75.7 P 2.2", None),
    "spongiosa": (1.18, "H 8.6 C 40.7 N 2.8 O 37 P 3.4 Ca 7.5 Fe .1", None),
    "bone, 500 HU": (1.313, "H 7.1 C 33.5 N 3.2 O 38.7 Na .1 Mg .1 P 5.4 S .2 Ca 11.7", None),
    "vertebra": (1.42, "H 6.3 C 26.1 N 3.9 O 43.6 Na .1 Mg .1 P 6.1 S .3 Cl .1 K .1 Ca 13.3", None),
    "bone, 1000 HU": (1.609, "H 4.9 C 22.7 N 3.8 O 41.6 Na .1 Mg .2 P 8.3 S .3 Ca 18.1", None),
    "cortical bone": (1.92, "H 3.4 C 15.5 N 4.2 O 43.5 Na .1 Mg .2 P 10.3 S .3 Ca 22.5", 110),
    "aluminium": (2.699, "Al 100", 166),
    "titanium": (4.54, "Ti 100", 233),
    "iron": (7.874, "Fe 100", 286),
    "gold": (19.32, "Au 100", 790),
}


def mixture(composition):
    """Z/A, and the excitation energy by Bragg's rule."""
    words = composition.split()
    z, a, ev = np.array([ELEMENTS[symbol] for symbol in words[::2]]).T
    shares = np.array(words[1::2], float)
    electrons = shares / shares.sum() * z / a
    return electrons.sum(), np.exp(electrons @ np.log(ev) / electrons.sum())


def bethe(density, composition, ev, energy_mev):
    """Electron density and stopping power, relative to water. With no `ev`, both are by Bragg's rule."""
    (z_per_a, own_ev), (of_water, water_ev) = mixture(composition), mixture(WATER)
    beta2 = 1 - (938.272 / (938.272 + energy_mev)) ** 2
    own, water = (
        np.log(1.022e6 * beta2 / (1 - beta2) / np.array([ev, 75] if ev else [own_ev, water_ev])) - beta2
    )
    electrons = density * z_per_a / of_water
    return electrons, electrons * own / water


def converted(density, standard):
    return tissues.from_densities(np.array([0.0, 1]), np.array([0, density]), standard).stopping_power[-1]


@pytest.mark.parametrize("name", MATERIALS)
def test_either_density_gives_the_stopping_power(name):
    share = 0.025 if MATERIALS[name][0] > 2 else 0.01  # metals, and tissues
    for energy_mev in (100, 150, 200):
        electrons, power = bethe(*MATERIALS[name], energy_mev)
        assert converted(MATERIALS[name][0], tissues.MASS_DENSITY) == pytest.approx(power, rel=share)
        assert converted(electrons, tissues.ELECTRON_DENSITY) == pytest.approx(power, rel=share)


@pytest.mark.parametrize("standard", [tissues.MASS_DENSITY, tissues.ELECTRON_DENSITY])
def test_the_density_is_linear_between_rows_however_few_they_are(standard):
    hu, density = np.array([-1000.0, 100, 100, 200, 3000]), np.array([0, 1.1, 1.07, 1.2, 8])
    table, between = tissues.from_densities(hu, density, standard), np.arange(-995.0, 3000, 10)
    each = [converted(value, standard) for value in np.interp(between, hu, density)]
    assert table.convert(between) == pytest.approx(each) and table.convert(0) == pytest.approx(1)
