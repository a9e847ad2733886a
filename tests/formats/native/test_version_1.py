"""Files that release 0.1.0 wrote must open in every later one. Never write those in data/version-1 again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from letplan.formats.native.result import case_of, read_plan, write_result
from letplan.report.curves import histogram_curves
from letplan.report.page import page_bytes
from letplan.workflows.evaluate import evaluate
from tests.report.reports import report, skip_drawing
from tests.tiny import dense

STORED = Path(__file__).parents[2] / "data" / "version-1"


def test_the_case_and_the_result_open_whole():
    plan = read_plan(STORED / "result")
    case = case_of(plan)
    assert case.path == (STORED / "tiny.h5").resolve()
    assert (case.name, case.n_spots, list(case.scenarios)) == ("tiny", 12, ["x+"])
    assert {name: (s.role, s.mask.sum()) for name, s in case.structures.items()} == {
        "CTV": ("target", 6),
        "Cord": ("oar", 4),
        "Body": ("body", 24),
    }
    assert case.beams.gantry_deg.tolist() == [90, 270] and case.ct_hu.shape == (2, 3, 4)
    assert (plan.method, plan.program_version, plan.interrupted) == ("icr-let", "0.1.0", False)
    assert plan.metrics == json.loads((STORED / "result/metrics.json").read_text())
    assert set(plan.maps) == {"dose", "let", "bio_dose", "dose_min", "dose_max"}
    assert {name: len(row) for name, row in plan.history.items()} == {
        "F": 3,
        "F_d": 3,
        "F_L": 3,
        "seconds": 3,
    }
    np.testing.assert_array_equal(plan.spots.x_mm, case.spots.x_mm)
    dose, let_dose = (30 * matrix @ plan.weights for matrix in dense(case.influence))
    np.testing.assert_allclose(plan.maps["dose"].ravel(), dose, rtol=1e-6)
    np.testing.assert_allclose(plan.maps["bio_dose"].ravel(), dose + 0.04 * let_dose, rtol=1e-6)


def test_the_stored_plan_scores_the_same_and_knows_its_case():
    plan = read_plan(STORED / "result")
    again = evaluate(STORED / "tiny.h5", STORED / "result")
    assert again.case_fingerprint == plan.case_fingerprint
    for key in ("F", "F_optimized", "terms", "CI_d"):
        assert again.metrics[key] == pytest.approx(plan.metrics[key], rel=1e-9)
    assert again.metrics["goals"][0]["worst"] == pytest.approx(plan.metrics["goals"][0]["worst"], rel=1e-9)
    from_table = evaluate(STORED / "tiny.h5", STORED / "result/spots.csv", plan.spec)
    np.testing.assert_array_equal(from_table.weights, plan.weights)


def test_force_knows_the_stored_result_as_ours(tmp_path):
    shutil.copytree(STORED / "result", tmp_path / "result")
    write_result(read_plan(STORED / "result"), tmp_path / "result", force=True)
    assert read_plan(tmp_path / "result").case_path == (STORED / "tiny.h5").resolve()


def test_the_stored_result_gets_the_bands_and_voxel_wise_figures_that_it_lacks(monkeypatch):
    skip_drawing(monkeypatch)
    plan, again = read_plan(STORED / "result"), evaluate(STORED / "tiny.h5", STORED / "result")
    shown = report(case_of(plan), plan)
    assert not plan.bands and all(curve.band for curve in histogram_curves(shown))
    [entry] = shown.entries
    assert set(entry.plan.maps) == set(again.maps)
    assert entry.plan.metrics["goals"][0]["voxelwise"] == pytest.approx(
        again.metrics["goals"][0]["voxelwise"]
    )
    assert b"Voxel-wise" in page_bytes(shown, histogram_curves(shown))
