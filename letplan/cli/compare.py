"""`letplan compare`."""

from pathlib import Path
from typing import Any

import click

from letplan.cli import options


@click.command("compare")
@click.argument("case", type=options.PATH)
@options.config(required=True)
@click.option(
    "--methods", default="qn,icr,qn-let,icr-let", show_default=True, metavar="M,M", help="The methods to run."
)
@options.iterations
@options.overrides
@options.output("The folder for the results, table.csv and report.html.  [default: results/CASE-compare]")
@options.force
@options.as_json
@options.threads
def command(case: Path, output: Path | None, as_json: bool, **settings: Any) -> None:
    """Optimise CASE by several methods for one spec, and show the plans side by side."""
    from letplan.cli.study import run_and_show
    from letplan.workflows.compare import compare

    folder = output or Path("results", f"{case.stem}-compare")
    run_and_show(lambda monitor: compare(case, output=folder, monitor=monitor, **settings), folder, as_json)
