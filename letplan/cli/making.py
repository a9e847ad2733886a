"""What `phantom` and `build` share: their options, and what they say when they are done."""

from collections.abc import Callable
from typing import Any

import click

from letplan.cli import options
from letplan.model.case import Case


def _number(flag: str, default: float, metavar: str, help: str) -> options.Decorator:
    return click.option(
        flag, type=float, default=default, show_default=bool(default), metavar=metavar, help=help
    )


_OPTIONS = (
    options.output("The case file to write.", metavar="CASE", required=True),
    _number("--spot-mm", 5, "MM", "The distance between neighbouring spots."),
    _number("--grid-mm", 3, "MM", "The edge of a voxel of the dose grid."),
    click.option(
        "--no-matrices",
        is_flag=True,
        help="Store no matrices: they are computed when needed. Errors then only widen the spots' reach.",
    ),
    options.errors(
        "Place spots for, and store, six scenarios in which the patient lies this far off.",
        "Place spots for, and store, two scenarios in which protons go P% deeper or less deep.",
        default=0,
    ),
    click.option("--combined", is_flag=True, help="Also add the twelve scenarios with both errors."),
    click.option(
        "--all-rows", is_flag=True, help="Compute scenarios in the whole body, not only near the target."
    ),
    options.force,
)


def case_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def print_summary(case: Case) -> None:
    from letplan.report.console import say

    nz, ny, nx = case.grid.shape_zyx
    scenarios = f", {len(case.scenarios)} error scenarios" if case.scenarios else ""
    matrices = "no matrices" if case.influence.source else f"{case.influence.dose.nnz:,} non-zeros{scenarios}"
    say(f"Wrote {case.path}: {case.n_spots:,} spots, {nx} x {ny} x {nz} voxels, {matrices}.")
