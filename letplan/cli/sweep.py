"""`letplan sweep`."""

from pathlib import Path
from typing import Any

import click

from letplan.cli import options


@click.command("sweep")
@click.argument("case", type=options.PATH)
@options.config(required=True)
@click.option(
    "--let-weight",
    "let_weights",
    required=True,
    metavar="W,W",
    help="Factors on the weights of let_objectives, such as 1,0.2,0.01,0.",
)
@click.option(
    "--methods", default="icr-let,qn-let", show_default=True, metavar="M,M", help="The -let methods to run."
)
@options.iterations
@options.overrides
@options.output("The folder for the results, table.csv and report.html.  [default: results/CASE-sweep]")
@options.force
@options.as_json
@options.threads
def command(case: Path, output: Path | None, as_json: bool, **settings: Any) -> None:
    """Optimise CASE with more and less weight on the LET terms, and plot the trade-off."""
    from letplan.cli.study import run_and_show
    from letplan.workflows.sweep import sweep

    folder = output or Path("results", f"{case.stem}-sweep")
    run_and_show(lambda monitor: sweep(case, output=folder, monitor=monitor, **settings), folder, as_json)
