"""What compare, sweep and demo share: how they run, and what they print."""

from collections.abc import Callable
from pathlib import Path

import click

from letplan.cli import options
from letplan.model.errors import RunError
from letplan.model.monitor import Monitor
from letplan.model.plan import Plan


def run_and_show(run: Callable[[Monitor], dict[str, Plan]], output: Path, as_json: bool) -> None:
    from letplan.report.console import say
    from letplan.report.progress import ConsoleMonitor
    from letplan.report.terminal import print_plans, say_if_not_judged
    from letplan.workflows.study import REPORT

    with ConsoleMonitor(graceful=True) as monitor:
        try:
            plans = run(monitor)
        except RunError as error:
            error.exit_status = monitor.exit_status or error.exit_status
            raise
    if as_json:
        options.print_json({name: plan.metrics for name, plan in plans.items()})
        say_if_not_judged(list(plans.values()), list(plans), stderr=True)
    else:
        print_plans(list(plans.values()), list(plans))
    say(f"Report: {output / REPORT}", stderr=as_json)
    raise click.exceptions.Exit(monitor.exit_status)
