"""Single spots in blocks of tissue. What is expected is worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from letplan.dose import pencil
from letplan.dose.beam_line import complete_beams
from letplan.dose.depth_curves import STEP_MM, computed_curves, distal_80_mm
from letplan.dose.on_demand import beam_doses
from letplan.dose.setup import Setup
from letplan.model.case import Beams, Spots, StoppingPowers
from letplan.model.errors import InputError
from letplan.model.grid import Grid
from letplan.model.machine import BeamData, Machine
from letplan.model.monitor import Monitor
from letplan.model.scenarios import NOMINAL
from tests.dose.water import matrices

GRID = Grid((71, 90, 71), (2.0, 2.0, 2.0), (-70.0, 1.0, -70.0))  # gantry 0 enters at y = 0
X_MM, Y_MM, Z_MM = GRID.axes_xyz_mm()
AIR_MM = 0.0011 * 400  # of water, between the nozzle and the surface


def machine(sigma_mm=(3, 3), divergence_rad=(0, 0), correlation=(0, 0), weight=(1,)):
    energy, shape = np.array([60.0, 200.0]), (2, len(weight), 2)
    optics = (
        np.broadcast_to(np.array(each, float), shape) for each in (sigma_mm, divergence_rad, correlation)
    )
    return Machine(
        "test", BeamData(energy, energy, np.ones(2), np.tile(weight, (2, 1)), *optics), 400, (1e5, 1e5)
    )


def setup(own=None, powers=1.0, grid=GRID, **beam):
    own = own or machine()
    tank = StoppingPowers(GRID, np.broadcast_to(powers, GRID.shape_zyx).astype(np.float32))
    beams = replace(
        Beams(np.zeros(1), np.zeros(1), np.zeros((1, 3))), **{k: np.array([v]) for k, v in beam.items()}
    )
    return Setup(own, tank, complete_beams(beams, own, tank, Monitor()), grid, np.ones(grid.shape_zyx, bool))


def spot(setup, mev=150.0, x_mm=0.0, y_mm=0.0):
    one = Spots(np.zeros(1, int), *np.array([[mev], [x_mm], [y_mm]]))
    return next(beam_doses(setup, one, np.array([1e6]), Monitor()))[0].astype(float)


def sigma_mm(profile):
    """Of the Gaussian through the profile's middle, less what voxels of 2 mm add."""
    at = profile.argmax()
    return np.sqrt(8 / np.log(profile[at] ** 2 / profile[at - 2] / profile[at + 2]) * 2 - 4 / 12)


@pytest.mark.parametrize(("gantry_deg", "grid_mm"), [(0, 2.0), (0, 5.0), (12, 3.0)])
def test_the_cut_loses_no_dose_whatever_the_voxels(gantry_deg, grid_mm):
    grid = Grid(tuple(int(mm / grid_mm) for mm in (140, 180, 140)), (grid_mm,) * 3, (-69, grid_mm / 2, -69))
    dose = spot(setup(grid=grid, gantry_deg=gantry_deg))
    uncut = computed_curves(150.0, 1.0).dose[round(AIR_MM / STEP_MM) :].sum() * STEP_MM
    assert dose.sum() * grid_mm**3 == pytest.approx(1e6 * uncut, rel=0.005)


def test_width_in_air_follows_the_emittance_on_each_axis():
    plane = spot(setup(machine((3, 5), (0.01, 0.005), (0.5, -0.5))))[:, 0]
    # After 400 mm: 9 + 2 x 0.5 x 3 x 4 + 16 in x, and 25 - 2 x 0.5 x 5 x 2 + 4 in y, which runs along z.
    assert sigma_mm(plane.sum(axis=0)) == pytest.approx(37**0.5, rel=0.02)
    assert sigma_mm(plane.sum(axis=1)) == pytest.approx(19**0.5, rel=0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_a_second_gaussian_takes_its_share_from_the_axis(order):
    double = machine([(3, 3), (9, 9)][::order], weight=(0.8, 0.2)[::order])
    one, two = (spot(setup(each))[:, 0] for each in (machine(), double))
    assert two.sum() == pytest.approx(one.sum(), rel=0.005)
    assert two.max() / one.max() == pytest.approx(0.8 + 0.2 * 9.33 / 81.33, rel=0.015)


def test_scattering_widens_a_spot_by_preston_and_koehlers_rule():
    dose = spot(setup())
    scattered_mm = np.sqrt(sigma_mm(dose[:, 78].sum(axis=0)) ** 2 - 9)
    assert scattered_mm == pytest.approx(0.0225 * 157.7, rel=0.08)


def test_scattering_in_lung_spreads_over_the_longer_path():
    # Both planes lie 39 mm deep in water.
    ends = [spot(setup(machine((2, 2)), power), 70.0)[:, at] for power, at in ((1.0, 19), (0.2484, 78))]
    water_mm2, lung_mm2 = (sigma_mm(plane.sum(axis=0)) ** 2 - 4 for plane in ends)
    assert np.sqrt(lung_mm2 / water_mm2) == pytest.approx(4, rel=0.15)


def test_each_axis_diverges_from_its_own_source():
    dose = spot(setup(source_distance_mm=(500.0, 1000.0)), x_mm=20, y_mm=-30)[:, 49]  # 99 mm deep
    assert dose.sum(axis=0) @ X_MM / dose.sum() == pytest.approx(20 * 599 / 500, abs=0.1)
    assert dose.sum(axis=1) @ Z_MM / dose.sum() == pytest.approx(-30 * 1099 / 1000, abs=0.1)


def test_a_range_shifter_shortens_the_range_and_widens_the_spot_across_its_gap():
    plain = spot(setup())
    near, far = (spot(setup(range_shifter_mm=40.0, range_shifter_distance_mm=mm)) for mm in (20.0, 300.0))
    reach_mm = [distal_80_mm(Y_MM, dose.sum(axis=(0, 2))) for dose in (plain, far)]
    assert reach_mm[0] - reach_mm[1] == pytest.approx(40, abs=0.2)
    # By Highland's formula 40 mm of water turn 140 MeV by 16.5 mrad, and plastic by a little less.
    angles = [np.sqrt(sigma_mm(d[:, 0].sum(axis=0)) ** 2 - 9) / mm for d, mm in ((near, 40), (far, 318))]
    assert angles[1] == pytest.approx(0.0155, rel=0.08) and angles[0] < 0.03


def test_a_spot_on_an_edge_of_bone_has_two_peaks_that_scatter_into_each_other():
    powers = np.ones(GRID.shape_zyx)
    powers[:, 10:30, 36:] = 1.5  # 20 mm more water, for x > 1 mm
    dose = spot(setup(powers=powers), x_mm=1.0)
    found, straight = dose.sum(axis=(0, 2)), spot(setup()).sum(axis=(0, 2))
    peak = straight.argmax()
    assert (found[: peak - 5].argmax(), peak - 5 + found[peak - 5 :].argmax()) == (peak - 10, peak)
    assert found[peak - 5 :].sum() == pytest.approx(straight[peak - 5 :].sum() / 2, rel=0.1)
    deep = dose[:, 77].sum(axis=0)
    assert 0.1 < deep[36:].sum() / deep.sum() < 0.35  # straight rays would put none behind the bone


def test_blocks_threads_and_order_do_not_change_the_columns(monkeypatch):
    rng = np.random.default_rng(0)
    spots = Spots(np.zeros(24, int), rng.choice([80.0, 120, 140], 24), *rng.choice([-5.0, 5], (2, 24)))
    oblique, protons = setup(gantry_deg=20, couch_deg=30), rng.uniform(0, 1e6, 24)
    whole = matrices(pencil.Pencil(oblique, spots).columns(NOMINAL, None, Monitor()), GRID)
    assert whole.dose.has_canonical_format and whole.dose.data.min() > 0
    dose, let_dose = next(beam_doses(oblique, spots, protons, Monitor()))
    for total, matrix in ((dose, whole.dose), (let_dose, whole.let_dose)):
        np.testing.assert_allclose(total.ravel(), matrix @ protons / 1e6, atol=1e-5 * total.max())
    monkeypatch.setattr(pencil, "_BLOCK_TILES", 100)  # too few for one spot
    parts = matrices(
        pencil.Pencil(replace(oblique, threads=3), spots).columns(NOMINAL, None, Monitor()), GRID
    )
    assert abs(parts.dose - whole.dose).max() == 0


def test_spots_that_miss_the_patient_or_stop_in_the_shifter_give_no_dose():
    assert not spot(setup(), x_mm=400.0).any()
    assert spot(setup(range_shifter_mm=100.0), 70.0).sum() < 1e-9 * spot(setup(), 70.0).sum()


def test_an_energy_that_the_machine_has_no_data_for_is_refused():
    with pytest.raises(InputError, match="from 60 to 200 MeV"):
        spot(setup(), 210.0)
