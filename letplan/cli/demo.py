"""`letplan demo`."""

from pathlib import Path
from typing import Any

import click

from letplan.cli import options


@click.command("demo")
@options.output("The folder for the phantom, the plans and the report.", default="results/demo")
@options.force
@options.as_json
@options.threads
def command(output: Path, as_json: bool, **settings: Any) -> None:
    """Optimise a lung phantom as the paper does and robustly, and show the plans under errors."""
    from letplan.cli.study import run_and_show
    from letplan.workflows.demo import demo

    run_and_show(lambda monitor: demo(output, monitor=monitor, **settings), output, as_json)
