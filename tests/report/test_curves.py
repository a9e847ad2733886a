from dataclasses import replace

import numpy as np
import pytest

from letplan.model.errors import InputError
from letplan.report.curves import curve_rows, histogram_curves
from tests.report.reports import report, scored, with_unfilled_rows
from tests.tiny import SPEC, dense, tiny_case


def by_formula(influence, weights, mask):
    dose, let_dose = (30 * (matrix @ weights)[mask.ravel()] for matrix in dense(influence))
    let = np.where(dose >= 0.6, let_dose / np.maximum(dose, 0.6), 0)
    return {"dose": dose, "let": let, "bio_dose": dose + 0.04 * let_dose}


def counted(values, levels):
    return 100 * (values[:, None] >= levels).mean(axis=0)


def curves_of(case, *plans):
    return histogram_curves(report(case, *plans))


def test_curves_and_bands_match_dense_products():
    case = with_unfilled_rows()
    plan = scored(case)
    mask = case.structures["CTV"].mask
    scenarios = [by_formula(each, plan.weights, mask) for each in (case.influence, *case.scenarios.values())]
    curves = [curve for curve in curves_of(case, plan) if curve.structure == "CTV"]
    assert [curve.quantity for curve in curves] == ["dose", "let", "bio_dose"]
    for curve in curves:
        percent = np.array([counted(values[curve.quantity], curve.levels) for values in scenarios])
        assert curve.percent == pytest.approx(percent[0])
        assert np.array(curve.band) == pytest.approx(np.array([percent.min(axis=0), percent.max(axis=0)]))
        assert (curve.band[0] < curve.band[1]).any()


def test_a_band_reaches_past_the_hottest_nominal_voxel():
    case = tiny_case()
    hotter = replace(case.influence.dose, data=2 * case.influence.dose.data)
    case = replace(case, scenarios={"range+": replace(case.influence, dose=hotter)})
    plan = scored(case)
    curve = next(c for c in curves_of(case, plan) if (c.structure, c.quantity) == ("Body", "dose"))
    assert curve.levels[np.count_nonzero(curve.band[1])] == pytest.approx(
        2 * plan.maps["dose"].max(), abs=0.2
    )


def test_a_structure_with_unfilled_rows_has_no_band_and_empty_cells():
    case = with_unfilled_rows()
    header, *rows = curve_rows(curves_of(case, scored(case)))
    low = header.index("scenario_min_percent")
    assert {row[low] for row in rows if row[1] in ("Cord", "Body")} == {None}
    assert None not in {row[low] for row in rows if row[1] == "CTV"}


@pytest.mark.parametrize("shifts", [{"x+": (0, 0, 2)}, {"y+": (0, 0, 1)}, None])
def test_a_plan_with_no_bands_of_its_own_refuses_other_scenarios(shifts):
    plan = replace(scored(tiny_case(shifts={"x+": (0, 0, 1)})), bands={})
    with pytest.raises(InputError, match="other error scenarios"):
        curves_of(tiny_case(shifts=shifts), plan)


def test_each_plan_is_counted_on_its_own_ring():
    case = tiny_case()
    wide = {**SPEC, "structures": {**SPEC["structures"], "Ring": {"ring": "CTV", "mm": 12}}}
    plans = [scored(case), scored(case, wide)]
    rings = [c for c in curves_of(case, *plans) if (c.structure, c.quantity) == ("Ring", "dose")]
    means = [np.trapezoid(curve.percent, curve.levels) / 100 for curve in rings]
    assert means == pytest.approx([p.metrics["structures"]["Ring"]["mean_dose"] for p in plans], abs=0.1)
    assert means[0] > means[1] + 1


def test_an_aliased_structure_is_shown_once_under_the_specs_name():
    case = tiny_case()
    objectives = [*SPEC["objectives"][:3], {**SPEC["objectives"][3], "structure": "Myelon"}]
    plan = scored(case, {**SPEC, "aliases": {"Myelon": ["cord"]}, "objectives": objectives})
    expected = {"Ring": "ring", "CTV": "target", "Myelon": "organ", "Body": "other", "Healthy": "other"}
    assert report(case, plan).roles == expected
