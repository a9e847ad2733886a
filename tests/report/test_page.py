import base64
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from letplan.formats.native.result import case_of, read_plan
from letplan.model.about import DISCLAIMER, __version__
from letplan.model.matrix import Influence
from letplan.report import findings, tables
from letplan.report.content import report_of
from letplan.report.curves import histogram_curves
from letplan.report.page import page_bytes
from letplan.report.wording import not_judged_text
from letplan.workflows.evaluate import evaluate
from letplan.workflows.optimize import optimize
from tests.report.reports import (
    NAMES,
    Page,
    recomputed,
    report,
    scored,
    skip_drawing,
    with_odd_names,
    with_unfilled_rows,
)
from tests.tiny import SPEC, tiny_case

DASH = "\N{EN DASH}"


def page_of(case, *plans):
    shown = report(case, *plans)
    return Page(page_bytes(shown, histogram_curves(shown)))


def words_in_pictures(page):
    sources = [attrs["src"].partition(",")[2] for tag, attrs in page.tags if tag == "img"]
    return {
        text for source in sources for text in ElementTree.fromstring(base64.b64decode(source)).itertext()
    }


def maps_of(page):
    return list(dict.fromkeys(attrs["data-quantity"] for tag, attrs in page.tags if tag == "canvas"))


def test_the_page_has_the_plans_figures_and_needs_nothing_else():
    case = tiny_case()
    plans = [optimize(case, SPEC, method=method, iterations=3) for method in ("icr", "icr-let")]
    page = page_of(case, *plans)
    ring_let = [plan.metrics["structures"]["Ring"]["mean_let"] for plan in plans]
    assert page.row("key", "Ring mean LET")[1:] == [f"{value:.2f}" for value in ring_let]
    assert f"{abs(100 * (ring_let[1] / ring_let[0] - 1)):.1f}%" in page.text
    shares = [row[1:] for row in page.rows["objective"][1:]]
    assert shares[-1][0] == DASH
    assert sum(float(row[1].partition("%")[0]) for row in shares) == pytest.approx(100, abs=0.3)
    main = ["dose", "let", "bio_dose"]
    assert maps_of(page) == [*main, *(f"{name}_difference" for name in main), "beam_dose", "beam_let"]
    assert [tag for tag, _ in page.tags].count("circle") == sum(
        plan.metrics["spots"]["used"] for plan in plans
    )
    beams = [beam for plan in plans for beam in plan.metrics["delivery"]["by_beam"]]
    assert [row[-1] for row in page.rows["delivery"][1:5]] == [f"{beam['seconds']:.1f}" for beam in beams]
    assert [row[2] for row in page.rows["delivery"][6:]] == [
        "0",
        "1",
        "0",
        "1",
    ] and "multi-field" in page.text
    histograms = {f"{name}: {kind}" for name in ("Ring", "CTV", "Cord") for kind in ("LVH", "DVH", "BVH")}
    assert histograms | {"Iteration"} <= words_in_pictures(page)
    assert all(text in page.text for text in (DISCLAIMER, f"letplan {__version__}", "min_spot_protons"))
    links = [value for _, attrs in page.tags for key, value in attrs.items() if key in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)


def test_names_stay_text():
    case = with_odd_names(tiny_case())
    page = page_of(case, scored(case))
    assert all(name in page.text for name in (*NAMES, case.name))
    assert [attrs for tag, attrs in page.tags if tag == "b" and "class" not in attrs] == []
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert {*NAMES[:-1], "Every structure: LVH"} <= words_in_pictures(page)


def test_what_a_plan_lacks_is_left_out_and_said():
    case = tiny_case()
    case = replace(case, influence=Influence(case.influence.dose), ct_hu=None, spots=None, beams=None)
    page = page_of(case, replace(scored(case, {**SPEC, "let_objectives": []}), interrupted=True))
    assert maps_of(page) == ["dose"]
    assert page.row("key", "Ring mean LET")[1:] == [DASH]
    assert not {"Ring: LVH", "Iteration"} & words_in_pictures(page)
    assert all(text in page.text for text in ("no LET matrix", "no CT", "Interrupted", "no iterations"))


def test_goals_scenarios_and_further_quantities():
    case = with_unfilled_rows()
    goals = [
        {"structure": "CTV", "metric": "D95", "min": 1},
        {"structure": "Cord", "quantity": "dirty_dose", "metric": "max", "max": 0.001},
        {"structure": "Absent", "metric": "mean", "max": 5, "optional": True},
    ]
    plan = scored(case, {**SPEC, "goals": goals, "rbe_model": {"name": "mcnamara"}})
    page = page_of(case, plan)
    target, cord, _ = plan.metrics["goals"]
    nominal, worst, voxelwise = (f"{target[key]:.2f}" for key in ("nominal", "worst", "voxelwise"))
    assert [row[1:] for row in page.rows["goals"]] == [
        ["Limit", "Nominal", "Worst", "Scenario", "Voxel-wise", "Verdict"],
        ["≥ 1 Gy", nominal, worst, target["worst_scenario"], voxelwise, "✓ pass"],
        ["≤ 0.001 Gy", f"{cord['value']:.2f}", *[DASH] * 3, "✗ fail"],
        ["≤ 5 Gy", *[DASH] * 4, "not evaluated"],
    ]
    assert maps_of(page)[3:9] == [
        "rbe_dose",
        "dirty_dose",
        "dose_min",
        "dose_max",
        "bio_dose_min",
        "bio_dose_max",
    ]
    lowest = plan.metrics["robust"]["voxelwise_min"]["structures"]["CTV"]
    assert page.row("scenarios", "CTV")[:2] == [f"{lowest[key]:.2f}" for key in ("near_min_dose", "D98")]
    assert "Not judged" not in page.text
    assert "by each spot's mean LET in a voxel" in page.text
    assert {"CTV: RBE-DVH", "CTV: dirty DVH", "Range over scenarios"} <= words_in_pictures(page)
    assert "Cord" not in {row[0] for row in page.rows["scenarios"]}
    shifted = plan.metrics["scenarios"]["x+"]["structures"]["CTV"]["mean_dose"]
    assert ["x+", f"{shifted:.2f}"] in [row[1:3] for row in page.rows["scenarios"]]


def test_a_plan_with_no_spec_is_shown_beside_its_reference():
    case = tiny_case()
    plan = recomputed(case)
    page = page_of(case, plan)
    assert maps_of(page)[3:] == ["reference_dose", "reference_difference", "gamma", "beam_dose"]
    assert page.row("key", "Gamma 3%/3 mm passed") == ["%", "61.2"]
    assert page.row("extremes", "Cord")[0] == f"{plan.metrics['structures']['Cord']['near_max_bio_dose']:.2f}"
    assert "objective" not in page.rows and "% of prescription" not in page.text
    assert {"Reference dose", "Recomputed", "z (mm), to the head"} <= words_in_pictures(page)


def test_a_result_of_the_first_release_gets_its_extremes_from_its_maps(monkeypatch):
    skip_drawing(monkeypatch)
    plan = read_plan(Path(__file__).parents[1] / "data/version-1/result")
    case = case_of(plan)
    hot_gy = evaluate(case, plan).metrics["hot_spot"]["dose"]
    assert page_of(case, plan).row("key", "Hot spot outside")[1].startswith(f"{hot_gy:.2f}")


def test_several_targets_a_constant_rbe_and_the_reason_for_a_miss(monkeypatch):
    skip_drawing(monkeypatch)
    case = tiny_case()
    prescription = {**SPEC["prescription"], "rbe": 1.1, "others": {"Cord": 20}}
    goal = {"structure": "CTV", "metric": "D95", "min": 99, "enforce": True, "priority": 2}
    plan = scored(case, {**SPEC, "prescription": prescription, "goals": [goal]})
    plan.metrics["goals"][0].update(priority=2, reason="Cord dose max stands in the way.", attainable=51.0)
    page = page_of(case, plan)
    d98_gy = plan.metrics["structures"]["Cord"]["D98"]
    assert page.row("key", "Cord D98") == ["Gy(RBE)", f"{d98_gy:.2f} {d98_gy / 20:.1%}"]
    assert page.row("goals", "CTV dose D95 (enforce, priority 2)")[0] == "≥ 99 Gy(RBE)"
    assert "Cord dose max stands in the way; 51.00 Gy(RBE) could be had." in page.text
    assert "60 Gy(RBE) to CTV, 20 Gy(RBE) to Cord" in page.text and "Coldest in Cord" in page.text


def test_a_narrow_miss_does_not_read_as_its_limit():
    case = tiny_case()
    mean_gy = scored(case).metrics["structures"]["CTV"]["mean_dose"]
    goal = {"structure": "CTV", "metric": "mean", "max": mean_gy - 2e-4}
    [[(_, [cell])]] = tables.goals(report(case, scored(case, {**SPEC, "goals": [goal]})))[0].groups
    assert cell.met is False and float(cell.text) > goal["max"]


def test_plans_of_different_specs_are_flagged_and_not_paired():
    case = tiny_case()
    other = {
        **SPEC,
        "prescription": {**SPEC["prescription"], "dose": 50},
        "structures": {**SPEC["structures"], "Ring": {"ring": "CTV", "mm": 12}},
    }
    alike = report(case, scored(case, method="icr"), scored(case, method="icr-let"))
    assert (
        findings.cautions(alike) == [not_judged_text("recompute")] and len(findings.let_effects(alike)) == 1
    )
    mixed = report(case, scored(case, method="icr"), scored(case, other, method="icr-let"))
    cautions = " ".join(findings.cautions(mixed))
    assert all(
        text in cautions for text in ("prescriptions differ", "Ring is not the same", "different specs")
    )
    assert findings.let_effects(mixed) == []
    [rows] = tables.spec_differences(mixed).groups
    assert [headings for headings, _ in rows] == [["prescription.dose"], ["structures.Ring.mm"]]


@pytest.mark.parametrize(
    ("methods", "sources", "labels"),
    [
        (("icr", None), ("a/x", "a/mine"), ["ICR", "mine"]),
        (("icr", "icr"), ("a/x", "a/y/plan.h5"), ["x", "y"]),
        (("icr", "icr"), ("a/icr", "b/icr"), ["a/icr", "b/icr"]),
        (("icr", "icr"), ("a/icr", "a/icr"), ["ICR (1)", "ICR (2)"]),
    ],
)
def test_no_two_plans_have_one_label(tmp_path, methods, sources, labels):
    case = tiny_case()
    plans = [scored(case, method=method) for method in methods]
    entries = report_of(plans, [case] * 2, [tmp_path / source for source in sources]).entries
    assert [entry.label for entry in entries] == labels
    assert entries[0].line != entries[1].line


def test_a_held_plan_is_set_against_the_old_one_where_scenarios_lack_rows():
    case = with_unfilled_rows()
    first = optimize(case, SPEC, method="fast")
    page = page_of(case, first, optimize(case, start=first, hold="3%"))
    assert {"dose_min_difference", "dose_max_difference"} <= set(maps_of(page))
