import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps, image, rc_context

from letplan.report.content import report_of
from letplan.report.curves import histogram_curves
from letplan.report.figures import maps
from letplan.report.figures.canvas import panels, plan_keys, render
from letplan.report.figures.catalogue import drawings
from letplan.report.map_rows import beam_rows, plan_rows
from letplan.workflows.sweep import sweep
from tests.report.reports import NAMES, recomputed, report, scored, with_one_hot_voxel, with_unfilled_rows
from tests.tiny import SPEC, dense, tiny_case

WATER_GREY = 1000 / 1900


def figures_of(case, *plans):
    shown = report(case, *plans)
    return {drawing.name: drawing.draw for drawing in drawings(shown, histogram_curves(shown))}


def at_point(plan, **point):
    return replace(plan, metrics={**plan.metrics, **point})


def test_a_voxel_at_the_patients_front_left_is_drawn_by_the_letters_a_and_l():
    case, spec = with_one_hot_voxel((3, 1, 8))
    shown = report(case, scored(case, spec))
    figure = maps.map_grid(shown, plan_rows(shown)[:1])
    pixels = image.imread(io.BytesIO(render(lambda: figure, ["png"])["png"]))[::-1]
    panel = figure.axes[0]
    left, bottom, right, top = np.round(panel.get_position().extents * (pixels.shape[1::-1] * 2)).astype(int)
    inside = pixels[bottom:top, left:right]
    rows, columns = np.nonzero((inside[..., 0] > 0.8) & (inside[..., 1] > 0.75) & (inside[..., 2] < 0.3))
    assert columns.mean() / inside.shape[1] == pytest.approx(8.5 / 11, abs=0.01)
    assert rows.mean() / inside.shape[0] == pytest.approx(1 - 1.5 / 9, abs=0.01)
    assert inside.shape[0] / inside.shape[1] == pytest.approx(9 * 4 / (11 * 3), rel=0.01)
    at = {text.get_text(): text.get_position() for text in panel.texts}
    assert at["R"][0] < at["L"][0] and at["P"][1] < at["A"][1]


def test_legends_keep_any_name_whatever_the_users_matplotlib_settings(tmp_path):
    case = tiny_case()
    names = [name for name in NAMES[:-1] if "/" not in name]
    entries = report_of(
        [scored(case)] * len(names), [case] * len(names), [tmp_path / n for n in names]
    ).entries
    with rc_context({"text.usetex": True}):
        files = render(lambda: panels(1, 1, plan_keys(entries))[0], ["svg", "pdf"])
    assert all(f">{name}</text>".encode() in files["svg"] for name in names)
    assert files["pdf"].startswith(b"%PDF") and b"/Type3" not in files["pdf"]


def test_the_figures_of_a_sweep_show_its_plans():
    case = tiny_case()
    plans = list(sweep(case, SPEC, let_weights=[0, 3], methods="qn-let", iterations=4).values())
    draw = figures_of(case, *plans)
    structures = [plan.metrics["structures"] for plan in plans]

    panel = draw["trade-off"]().axes[1]
    assert (panel.get_xlabel()[:9], panel.get_ylabel()[:13]) == ("Target D2", "Ring mean LET")
    expected = [[100 * each["CTV"]["D2"] / 60, each["Ring"]["mean_let"]] for each in structures]
    assert panel.lines[0].get_xydata() == pytest.approx(np.array(expected))

    for panel, each in zip(draw["sweep-dvh"]().axes, structures, strict=True):
        dose_gy, percent = panel.lines[0].get_data()
        assert dose_gy[percent >= 50].max() == pytest.approx(each["CTV"]["D50"], abs=0.1)

    top_gy = 0.6 * np.ceil(max(plan.maps["dose"].max() for plan in plans) / 0.6)
    for panel, plan in zip(draw["sweep-maps"]().axes, plans, strict=False):
        colour = np.array(colormaps["viridis"](plan.maps["dose"][3, 3, 4] / top_gy)[:3])
        assert panel.images[0].get_array().data[3, 4] == pytest.approx(0.8 * colour + 0.2 * WATER_GREY)

    shares = [bar.get_width() for bar in draw["terms"]().axes[0].containers[1]]
    assert shares == pytest.approx(100 * np.array(plans[1].metrics["terms"]) / plans[1].metrics["F"])


def test_each_further_map_has_a_row_and_unfilled_voxels_are_not_coloured():
    case = with_unfilled_rows()
    shown = report(case, scored(case))
    figure = maps.map_grid(shown, plan_rows(shown)[3:])
    for panel in figure.axes[:2]:
        assert np.allclose(panel.images[0].get_array()[case.structures["Cord"].mask[3]], WATER_GREY)
        assert any(any(getattr(artist, "hatches", ())) for artist in panel.collections)


def test_a_sweep_with_no_ring_plots_the_structure_of_its_let_term():
    case, term = tiny_case(), {**SPEC["let_objectives"][0], "structure": "Cord"}
    spec = {
        "prescription": SPEC["prescription"],
        "objectives": SPEC["objectives"][:2],
        "let_objectives": [term],
    }
    plans = [at_point(scored(case, spec, seed, "icr-let"), let_weight=seed) for seed in (0, 1)]
    panel = figures_of(case, *plans)["trade-off"]().axes[0]
    assert panel.get_ylabel().startswith("Cord mean LET")
    assert list(panel.lines[0].get_ydata()) == [p.metrics["structures"]["Cord"]["mean_let"] for p in plans]


@pytest.mark.parametrize(
    ("values", "order"), [(["12", "4", "8"], [1, 2, 0]), (["D95", "none", "D98"], [0, 1, 2])]
)
def test_a_sweep_of_any_key_plots_what_each_value_costs(values, order):
    case, spec = tiny_case(), {**SPEC, "goals": [{"structure": "Cord", "metric": "mean", "max": 5}]}
    plans = [
        at_point(scored(case, spec, seed, "fast"), varied={"key": "some.key", "value": value})
        for seed, value in enumerate(values)
    ]
    panels = {panel.get_title("left"): panel for panel in figures_of(case, *plans)["trade-off"]().axes}
    for title, figure in {
        "F": lambda metrics: metrics["F"],
        "Ring mean biological dose (Gy)": lambda metrics: metrics["structures"]["Ring"]["mean_bio_dose"],
        "Delivery time (s)": lambda metrics: metrics["delivery"]["seconds"],
        "Goal 0: Cord dose mean (Gy)": lambda metrics: metrics["goals"][0]["value"],
    }.items():
        assert list(panels[title].lines[0].get_ydata()) == [figure(plans[i].metrics) for i in order]
        assert [tick.get_text() for tick in panels[title].get_xticklabels()] == [values[i] for i in order]
    assert list(panels["Goal 0: Cord dose mean (Gy)"].lines[1].get_ydata()) == [5, 5, 5]


def test_one_histogram_holds_every_structure_in_a_colour_of_its_own():
    case = tiny_case()
    case = replace(
        case, structures=case.structures | {f"Organ {i}": case.structures["Cord"] for i in range(40)}
    )
    [panel] = figures_of(case, scored(case))["histograms-all-dose"]().axes
    assert len({line.get_color() for line in panel.lines}) == len(panel.lines) == 45


def test_a_reference_has_profiles_and_the_histograms_of_the_structures_that_it_covers():
    case = tiny_case()
    plan = recomputed(case)
    draw = figures_of(case, plan)
    own, reference, *others = draw["histograms-all-dose"]().axes[0].lines
    mean_gy = plan.metrics["structures"]["CTV"]["mean_dose"]
    means = [np.trapezoid(line.get_ydata(), line.get_xdata()) / 100 for line in (own, reference)]
    assert means == pytest.approx([mean_gy, 1.1 * mean_gy], abs=0.1) and len(others) == 2
    own, reference = draw["profiles"]().axes[1].lines
    assert list(own.get_xdata()) == list(range(10, 43, 4))
    assert any(
        np.array_equal(own.get_ydata(), line) for line in plan.maps["dose"][2:5].swapaxes(1, 2).reshape(-1, 9)
    )
    assert reference.get_ydata() == pytest.approx(1.1 * own.get_ydata())


def test_each_beam_has_the_dose_and_let_of_its_own_spots():
    case = tiny_case()
    plan = scored(case)
    dose, let = beam_rows(report(case, plan).entries[0])
    assert [panel.title for panel in dose.panels] == ["Beam 0: gantry 90°", "Beam 1: gantry 270°"]
    for beam in (0, 1):
        d, k = (30 * matrix[:, beam::2] @ plan.weights[beam::2] for matrix in dense(case.influence))
        assert dose.panels[beam].values.ravel() == pytest.approx(d)
        assert let.panels[beam].values.ravel() == pytest.approx(np.where(d >= 0.6, k / np.maximum(d, 0.6), 0))
