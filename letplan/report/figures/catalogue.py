"""Which figures a report has."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from letplan.model.outcome import outcome_maps
from letplan.report import map_rows
from letplan.report.content import PlanReport
from letplan.report.curves import REFERENCE, Curve
from letplan.report.displays import MAPS
from letplan.report.figures import histograms, maps, objective, profiles, sweep


@dataclass(frozen=True)
class ReportFigure:
    name: str  # of its files, without the suffix
    description: str
    draw: Callable[[], Figure]
    section: str | None  # where the page shows it; None if the page has its own form of it


def drawings(report: PlanReport, curves: Sequence[Curve]) -> Iterator[ReportFigure]:
    yield from _map_drawings(report)
    if compared := [entry for entry in report.entries if REFERENCE in entry.plan.maps]:
        text = "Recomputed and reference dose along three lines through the middle of the treated region."
        yield ReportFigure("profiles", text, partial(profiles.dose_profiles, compared), "profiles")
    yield from _histogram_drawings(report, curves)
    if optimised := [entry for entry in report.entries if entry.has_history]:
        draw = partial(objective.convergence, optimised)
        yield ReportFigure("convergence", "F by iteration and by time", draw, "convergence")
    if any(entry.plan.metrics["terms"] for entry in report.entries):
        yield ReportFigure("terms", "Each term's share of F", partial(objective.shares, report), None)
    if report.is_sweep:
        yield from _sweep_drawings(report, curves)
    elif report.varied_key:
        text = f"What {report.varied_key} costs. A dashed line is a goal's limit."
        yield ReportFigure("trade-off", text, partial(sweep.costs, report), "sweep")


def _map_drawings(report: PlanReport) -> Iterator[ReportFigure]:
    """Their rows are made only when they are drawn: the page has its viewer instead."""

    def drawing(name: str, rows: Callable[[], Sequence[map_rows.MapRow]]) -> ReportFigure:
        return ReportFigure(name, "Maps", lambda: maps.map_grid(report, rows()), None)

    def of_plans(main: bool) -> list[map_rows.MapRow]:
        return [row for row in map_rows.plan_rows(report) if MAPS[row.name].always_mapped == main]

    yield drawing("maps", partial(of_plans, True))
    if not all(MAPS[name].always_mapped for name in report.quantities):
        yield drawing("maps-more", partial(of_plans, False))
    if any(outcome_maps(entry.plan.metrics) for entry in report.entries):
        yield drawing("maps-outcomes", partial(map_rows.outcome_rows, report))
    if len(report.entries) > 1:
        yield drawing("maps-difference", partial(map_rows.difference_rows, report))
    if any(REFERENCE in entry.plan.maps for entry in report.entries):
        yield drawing("maps-reference", partial(map_rows.reference_rows, report))
    for number, entry in enumerate(report.entries, 1):
        if entry.beam_maps:
            yield drawing(f"maps-beams-{number:02}", partial(map_rows.beam_rows, entry))


def _histogram_drawings(report: PlanReport, curves: Sequence[Curve]) -> Iterator[ReportFigure]:
    """The page shows a structure apart where there are plans or scenarios to compare, and each target."""
    single = len(report.entries) == 1
    alone = single and not any(curve.band for curve in curves)
    for quantity in dict.fromkeys(curve.quantity for curve in curves):
        if quantity in (("dose", "bio_dose") if single else ("dose",)) or (alone and quantity != REFERENCE):
            text = f"{MAPS[quantity].histogram} of every structure"
            draw = partial(histograms.all_structures, report, curves, quantity)
            yield ReportFigure(f"histograms-all-{quantity}", text, draw, "histograms")
    for number, (name, role) in enumerate(report.roles.items(), 1):
        shown = [curve for curve in curves if curve.structure == name and curve.quantity != REFERENCE]
        draw = partial(histograms.structure_histograms, shown, is_target=role == "target")
        # The number keeps apart names that differ only in case or in what a file name cannot hold.
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "structure"
        section = None if alone and name not in report.entries[0].spec.targets else "histograms"
        yield ReportFigure(f"histograms-{number:02}-{stem}", f"Volume histograms of {name}", draw, section)


def _sweep_drawings(report: PlanReport, curves: Sequence[Curve]) -> Iterator[ReportFigure]:
    text = "What the LET terms spare against the target's dose. A shape stands for a w."
    yield ReportFigure("trade-off", text, partial(sweep.trade_off, report), "sweep")
    text = "Dose by method and w, with iso-lines at 105% (black) and 80% (white) of the prescription."
    yield ReportFigure("sweep-maps", text, partial(maps.sweep_maps, report), "sweep")
    yield ReportFigure(
        "sweep-dvh", "The target's DVH at each w.", partial(sweep.target_dvhs, report, curves), "sweep"
    )
