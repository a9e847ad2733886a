import math

import numpy as np
import pytest

from letplan.model.case import Patient, Structure
from letplan.model.errors import InputError
from letplan.model.grid import Grid
from letplan.model.scenarios import Errors, Uncertainty
from letplan.workflows.assemble import rows_near

SHIFTS = ["x+", "x-", "y+", "y-", "z+", "z-"]
RANGES = ["range+", "range-"]


def uncertainty(setup_mm=0, range_percent=0, **flags):
    return Uncertainty(Errors.of(setup_mm, range_percent), **flags)


def names(**errors):
    return [scenario.name for scenario in uncertainty(**errors).scenarios()]


def test_each_error_gives_its_scenarios():
    assert names() == []
    assert names(setup_mm=3) == SHIFTS
    assert names(range_percent=3.5) == RANGES
    assert names(setup_mm=3, range_percent=3.5) == SHIFTS + RANGES
    crossed = [shift + error for shift in SHIFTS for error in RANGES]
    assert names(setup_mm=3, range_percent=3.5, combined=True) == SHIFTS + RANGES + crossed


@pytest.mark.parametrize(
    ("errors", "name"),
    [
        ({"setup_mm": -3}, "setup_mm"),
        ({"setup_mm": math.nan}, "setup_mm"),
        ({"range_percent": 100}, "range_percent"),
        ({"setup_mm": 3, "combined": True}, "combined"),
        ({"all_rows": True}, "all_rows"),
    ],
)
def test_senseless_errors_are_refused(errors, name):
    with pytest.raises(InputError, match=name):
        uncertainty(**errors)


def test_rows_are_the_ring_and_whole_organs_within_3_cm():
    grid = Grid((1, 1, 40), (5.0, 5.0, 5.0), (0.0, 0.0, 0.0))

    def span(first, last):
        return np.isin(np.arange(40), range(first, last + 1)).reshape(grid.shape_zyx)

    structures = {
        "CTV": Structure("target", span(15, 16)),
        "30 mm away": Structure("oar", span(22, 35)),
        "35 mm away": Structure("oar", span(0, 8)),
        "Body": Structure("body", span(0, 39)),
    }
    rows = rows_near(span(15, 16), Patient("line", grid, np.zeros(grid.shape_zyx), structures))
    np.testing.assert_array_equal(rows, span(13, 18) | span(22, 35))


def test_the_28_are_six_axes_and_eight_diagonals_each_with_both_range_errors():
    found = {own.name: own for own in Errors.of(3, 3.5).scenarios()}
    diagonals = [f"x{x}y{y}z{z}" for x in "+-" for y in "+-" for z in "+-"]
    assert list(found) == [shift + error for shift in SHIFTS + diagonals for error in RANGES]
    for name, own in found.items():
        signs = np.array([(f"{axis}+" in name) - (f"{axis}-" in name) for axis in "xyz"])
        assert own.shift_xyz_mm == pytest.approx(3 * signs / np.linalg.norm(signs))
        assert own.range_factor == pytest.approx(1.035 if name.endswith("+") else 0.965)
    assert [own.name for own in Errors.of(3, 0).scenarios()] == SHIFTS + diagonals
    assert [own.name for own in Errors.of(None, 3.5).scenarios()] == RANGES


def test_each_axis_may_have_its_own_size():
    shifts = {own.name: own.shift_xyz_mm for own in Errors.of([1, 2, 5], 0).scenarios()}
    assert len(shifts) == 14 and shifts["z-"] == (0, 0, -5)
    assert shifts["x+y-z+"] == pytest.approx(np.array([1, -2, 5]) / math.sqrt(3))
    flat = [own.shift_xyz_mm for own in Errors.of([3, 3, 0], 0).scenarios()]
    assert len(set(flat)) == len(flat) == 8
