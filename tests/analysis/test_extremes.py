"""Extremes, hot spots and their warnings, on doses that are laid down by hand."""

import numpy as np
import pytest
from scipy import sparse

from letplan.analysis.checks import plan_warnings, plan_with_least_let, raised_dose_warnings
from letplan.analysis.evaluator import score_plan
from letplan.analysis.key_figures import key_figures
from letplan.analysis.unprescribed import unprescribed_spec
from letplan.formats.native.spec_file import load_spec
from letplan.model.case import Case, Structure
from letplan.model.grid import Grid
from letplan.model.matrix import Influence, SparseMatrix
from letplan.spec.resolve import resolve
from tests.tiny import SPEC, tiny_case

GRID = Grid((6, 8, 30), (2.0, 2.0, 2.0), (-10.0, 0.0, 50.0))  # 0.03 cc is 3.75 voxels, so the fourth counts
BOXES = {
    "CTV": ("target", np.s_[1:5, 2:6, 2:6]),
    "Wide": ("oar", np.s_[1:5, 1:7, 1:20]),
    "Cord": ("oar", np.s_[:, :4, 24:28]),
    "Nerve": ("oar", np.s_[:, 5:7, 24:28]),
    "Body": ("body", np.s_[:, :, :29]),
}
CTV, WIDE, CORD, NERVE, _ = (box for _, box in BOXES.values())


def painted(*layers):
    values = np.zeros(GRID.shape_zyx)
    for box, value in layers:
        values[box] = value
    return values


def one_spot(dose, let=2.0):
    columns = (values.reshape(-1, 1) for values in (dose, let * (dose > 0)))
    return Influence(*(SparseMatrix.from_scipy(sparse.csc_array(column)) for column in columns))


def setting(dose, let=2.0, others=(), scenarios=(), rbe=1):
    structures = {name: Structure(role, painted((box, 1)) > 0) for name, (role, box) in BOXES.items()}
    case = Case("boxes", GRID, one_spot(dose, let), structures, scenarios=dict(scenarios))
    prescription = {"target": "CTV", "dose": 60, "fractions": 1, "rbe": rbe, "others": dict(others)}
    term = {"structure": "CTV", "type": "l2", "value": "100%", "weight": 1}
    return case, resolve(
        load_spec({"prescription": prescription, "objectives": [term], "min_spot_protons": 0}), case
    )


def scored(dose, **more):
    case, spec = setting(dose, **more)
    metrics = score_plan(case, spec, None, np.ones((1, 1)))[0]
    return metrics, plan_warnings(spec, metrics)


def test_near_extremes_are_the_fourth_voxel_from_either_end():
    dose = np.random.default_rng(0).uniform(1, 70, GRID.shape_zyx)
    metrics, _ = scored(dose, rbe=1.1)
    rising, cord = np.sort(dose[CORD].ravel()), metrics["structures"]["Cord"]
    found = [cord[key] for key in ("min_dose", "near_min_dose", "near_max_dose", "max_dose")]
    assert found == pytest.approx(1.1 * rising[[0, 3, -4, -1]])
    assert cord["near_max_bio_dose"] == pytest.approx(1.08 * rising[-4])
    assert metrics["dose_unit"] == "Gy(RBE)"


def test_the_hot_spot_is_in_the_body_outside_the_target():
    dose = painted((CTV, 60), (np.s_[2, 1, 24:28], [70, 74, 72, 71]), (np.s_[:, :, 29], 99))
    metrics, [warning] = scored(dose)
    hot = metrics["hot_spot"]
    assert (hot["dose"], hot["bio_dose"]) == pytest.approx((70, 75.6))
    assert (hot["xyz_mm"], hot["structures"]) == ([40, 2, 54], ["Cord", "Body"])
    assert all(part in warning for part in ("hot spot outside", "116.7%", "(40.0, 2.0, 54.0) mm in Cord"))


@pytest.mark.parametrize(
    ("box", "dose_gy", "expected"),
    [
        (np.s_[2, 3, 2:6], 54.0, None),
        (np.s_[2, 3, 2:6], 53.5, "cold spot in CTV"),
        (np.s_[2, 3, 2:5], 10.0, None),  # under 0.03 cc
        (np.s_[2, 3, 2:6], 69.0, None),
        (np.s_[2, 3, 2:6], 69.5, "hot spot in CTV"),
        (CORD, 67.2, None),
        (CORD, 67.5, "hot spot outside"),
    ],
)
def test_warnings_start_at_their_thresholds(box, dose_gy, expected):
    _, warnings = scored(painted((CTV, 60), (box, dose_gy)))
    assert [expected in text for text in warnings] == [True] * bool(expected)


def test_a_lower_target_is_not_too_hot_in_or_beside_a_higher_one():
    levels = [(WIDE, 45), (np.s_[1:5, 1:7, 1:8], 55), (CTV, 60)]
    metrics, warnings = scored(painted(*levels), others={"Wide": 45})
    assert warnings == [] and metrics["hot_spot"]["dose"] == 0
    assert [target["CI_d"] for target in metrics["targets"].values()] == [1, 1]
    shown = {figure.key: figure for group in key_figures(metrics) for figure in group}
    assert shown["targets.Wide.hot_dose"].percent == "100.0%" and "structures.Wide.D2" not in shown
    assert "Wide" not in metrics["ranking"]["near_max_bio_dose"]
    _, [warning] = scored(painted(*levels, (np.s_[2, 3, 14:18], 55)), others={"Wide": 45})
    assert "hot spot in Wide" in warning and "122.2%" in warning


def under_errors(**scenarios):
    return scored(painted((CTV, 60)), scenarios={name: one_spot(own) for name, own in scenarios.items()})


def test_what_a_robust_plan_reaches_under_errors_is_not_warned_of():
    metrics, _ = under_errors(low=painted((CTV, 57)), high=painted((CTV, 1.12 * 60), (CORD, 1.12 * 60)))
    metrics["robust"]["voxelwise_min"]["structures"]["CTV"]["near_min_dose"] = 0.88 * 60
    warnings = plan_warnings(setting(painted((CTV, 60)))[1], metrics)
    figures = [figure for group in key_figures(metrics) for figure in group]
    assert warnings == [] and not any(figure.warned for figure in figures)
    assert [figure.percent for figure in figures[1:6]] == ["88.0%", "95.0%", *["112.0%"] * 3]


def test_lost_coverage_and_the_worst_hot_spot_under_errors_are_warned_of():
    metrics, (cold, hot) = under_errors(a=painted((CTV, 73), (CORD, 78)), b=painted((CTV, 53)))
    assert "CTV collapses" in cold and "88.3%" in cold and cold.endswith("scenario is b.")
    assert "outside the target under errors" in hot and "130.0%" in hot
    assert [figure.key for group in key_figures(metrics) for figure in group if figure.warned] == [
        "robust.voxelwise_min.structures.CTV.D98",
        "robust.voxelwise_max.structures.CTV.near_max_dose",
        "robust.voxelwise_max.hot_spot.dose",
    ]
    assert "hot spot in CTV under errors" in under_errors(a=painted((CTV, 73)))[1][0]


def test_only_organs_that_rise_by_more_than_the_threshold_are_named():
    before = scored(painted((CTV, 60), (CORD, 11.6), (NERVE, 5)))[0]["structures"]
    dose = painted((CTV, 60), (CORD, 21.4), (NERVE, 6))
    [warning] = raised_dose_warnings(*setting(dose), before, scored(dose)[0]["structures"], "icr")
    assert warning.endswith("icr: Cord mean from 11.6 to 21.4 Gy.")


def test_a_plan_is_set_against_its_twin_or_the_lightest_let_weight():
    compared = {name: {"method": name} for name in ("qn", "icr", "icr-let", "fast-let")}
    assert [plan_with_least_let(name, compared) for name in compared] == [None, None, "icr", "qn"]
    swept = {f"w{weight}": {"method": "icr-let", "let_weight": weight} for weight in (1, 0.1, 0.5)}
    assert [plan_with_least_let(name, swept) for name in swept] == ["w0.1", None, "w0.1"]


def test_with_no_prescription_organs_are_ranked_and_nothing_is_warned_of():
    dose = painted((CTV, 60), (CORD, 50), (NERVE, 35), (np.s_[0, 0, 24:28], 2))
    case, _ = setting(dose, let=painted((CTV, 2), (CORD, 3), (NERVE, 6), (np.s_[0, 0, 24:28], 12)))
    spec = unprescribed_spec(case, 1, 60.0)
    metrics = score_plan(case, spec, None, np.ones((1, 1)))[0]
    assert metrics["ranking"] == {
        "near_max_bio_dose": ["Wide", "Cord", "Nerve"],
        "high_dose_near_max_let": ["Nerve", "Cord", "Wide"],
    }
    assert (metrics["hot_spot"]["dose"], metrics["CI_d"], plan_warnings(spec, metrics)) == (50, None, [])


def test_weights_past_a_limit_of_delivery_are_counted():
    case = tiny_case()
    limits = {"max_spot_protons": 2e7, "delivery": {"max_layers": 5, "max_beams": 2}}
    spec = resolve(load_spec(SPEC | limits), case)
    weights = np.r_[0, 4, 4.9, 5, 20, 21, np.full(54, 10)]
    assert plan_warnings(spec, score_plan(case, spec, None, weights[None])[0])[:3] == [
        "Not deliverable: 2 spots are on but under min_spot_protons.",
        "Not deliverable: 1 spots are over max_spot_protons.",
        "The plan uses 6 layers, where delivery.max_layers allows 5.",
    ]
