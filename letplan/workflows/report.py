"""From result folders to an HTML report and figures."""

import os
from collections.abc import Sequence
from pathlib import Path

from letplan.formats.native.result import case_of, is_plan, read_plan
from letplan.kernels.fingerprint import fingerprint, made_for
from letplan.model.arguments import argument
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.monitor import Monitor
from letplan.model.plan import Plan
from letplan.report.content import report_of
from letplan.report.curves import histogram_curves
from letplan.report.page import page_bytes, write_figures
from letplan.system.atomic import atomic_file, atomic_folder, check_file, check_folder
from letplan.system.threads import start_workers
from letplan.workflows.common import CaseSource, PlanSource

_FIGURES = "figures"


def write_report(
    results: PlanSource | Sequence[PlanSource],
    output: str | Path,
    *,
    case: CaseSource | None = None,
    figures: str | Path | None = None,
    force: bool = False,
    monitor: Monitor | None = None,
) -> Path:
    """Write the HTML report of one or more plans to `output`, and each figure to the folder `figures`.

    Each plan's case is found by the path in it, unless `case` is given.
    """
    monitor = monitor or Monitor()
    given = [results] if isinstance(results, str | Path | Plan) else list(results)
    if not given:
        raise InputError("There is nothing to report. Give one or more result folders.")
    _check_destinations(output, figures, force)
    sources = [None if isinstance(result, Plan) else Path(result) for result in given]
    names = [str(source or f"plan {number}") for number, source in enumerate(sources, 1)]
    plans = [result if isinstance(result, Plan) else _read(Path(result)) for result in given]
    for name, plan in zip(names, plans, strict=True):
        if plan.grid != plans[0].grid:
            raise InputError(
                f"{names[0]} and {name} are on different grids: {_grid_text(plans[0])}, and "
                f"{_grid_text(plan)}. Make a report of each."
            )
    cases = _open_cases(names, plans, case)

    monitor.stage("Checking that the case is the one that was planned on")
    _check_fingerprints(names, plans, cases)
    report = report_of(plans, cases, sources)
    curves = histogram_curves(report)
    monitor.stage("Making the report")
    page = page_bytes(report, curves)
    if figures is not None:
        monitor.stage("Drawing the figures")
        with atomic_folder(figures, force, _FIGURES) as folder:
            write_figures(report, curves, folder)
    with atomic_file(output, force) as file:
        file.write_bytes(page)
    return Path(output)


def _check_destinations(output: str | Path, figures: str | Path | None, force: bool) -> None:
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: a report is an HTML file. Give a name that ends in .html.")
    check_file(output, force)
    if figures is not None:
        check_folder(figures, force, _FIGURES)
        if Path(os.path.realpath(figures)).is_relative_to(os.path.realpath(output)):
            named = argument("figures", str(figures))
            raise InputError(f"{named} clashes with the report {output}. Name another folder.")


def _read(path: Path) -> Plan:
    if os.path.isdir(path) and not is_plan(path):
        if inside := sorted(str(file.parent) for file in path.glob("*/plan.h5")):
            raise InputError(f"{path} is no result, but holds some. Name those to show: {' '.join(inside)}")
    elif os.path.isfile(path) and not is_plan(path):
        raise InputError(
            f"{path} is no result. Give a result folder or its plan.h5. "
            "`letplan evaluate CASE WEIGHTS --config SPEC -o DIR` makes one from weights."
        )
    return read_plan(path)


def _open_cases(names: Sequence[str], plans: Sequence[Plan], case: CaseSource | None) -> list[Case]:
    """Each plan's case. A file that several plans share is opened once."""
    if isinstance(case, Case):
        return [plan.case or case for plan in plans]
    opened: dict[str | Path | None, Case] = {}
    for name, plan in zip(names, plans, strict=True):
        if plan.case is None and (case or plan.case_path) not in opened:
            try:
                opened[case or plan.case_path] = case_of(plan, case)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
    return [plan.case or opened[case or plan.case_path] for plan in plans]


def _check_fingerprints(names: Sequence[str], plans: Sequence[Plan], cases: Sequence[Case]) -> None:
    with start_workers() as workers:
        found = {case: fingerprint(case, workers) for case in dict.fromkeys(cases)}
    for name, plan, case in zip(names, plans, cases, strict=True):
        if not made_for(plan, case, found[case]):
            raise InputError(
                f"{name} was not made on {case.label}, or that case has changed since: their fingerprints "
                f"differ. Name the plan's own case with {argument('case')}, or score the plan on this one "
                "with `letplan evaluate CASE PLAN -o DIR`."
            )


def _grid_text(plan: Plan) -> str:
    grid = plan.grid
    return f"{grid.shape_zyx} voxels of {grid.spacing_xyz_mm} mm from {grid.origin_xyz_mm} mm"
