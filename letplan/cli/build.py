"""letplan build"""

import re
from pathlib import Path
from typing import Any

import click

from letplan.cli import options
from letplan.cli.making import case_options, print_summary


def _angles(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[float] | None:
    """The angles of a flag, which may be repeated."""
    words = [word for text in texts for word in re.split(r"\s*[,;]\s*|\s+", text.strip().rstrip(",;"))]
    try:
        return [float(word.removesuffix("°").replace("\N{MINUS SIGN}", "-")) for word in words] or None
    except ValueError:
        raise click.BadParameter(
            f"{','.join(texts)!r} is no list of angles. Give degrees with commas between, such as 0,120,240."
        ) from None


@click.command("build")
@click.argument("patient", type=options.PATH)
@click.option(
    "--gantry",
    "gantry_deg",
    required=True,
    multiple=True,
    callback=_angles,
    metavar="DEG,DEG",
    help="The gantry angle of each beam (IEC 61217).",
)
@click.option(
    "--couch",
    "couch_deg",
    multiple=True,
    callback=_angles,
    metavar="DEG,DEG",
    help="The couch angle of each beam, or one for all. By default 0.",
)
@click.option("--target", metavar="NAME", help="The structure to cover. By default, the file's targets.")
@case_options
def command(patient: Path, **settings: Any) -> None:
    """Make a case from a CT and its structures, with dose and LET from pyRadPlan.

    PATIENT is a DICOM folder, a pyRadPlan .npz, a matRad .mat, or the name tg119.
    """
    from letplan.report.progress import ConsoleMonitor
    from letplan.workflows.build import build

    with ConsoleMonitor() as monitor:
        case = build(patient, monitor=monitor, **settings)
    print_summary(case)
