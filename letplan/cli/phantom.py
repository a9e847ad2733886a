"""letplan phantom"""

from typing import Any

import click

from letplan.cli.making import case_options, print_summary


@click.command("phantom")
@click.argument("site")
@case_options
def command(site: str, **settings: Any) -> None:
    """Make a case from a built-in phantom. SITE is lung, hn, brain or abdomen."""
    from letplan.report.progress import ConsoleMonitor
    from letplan.workflows.phantom import phantom

    with ConsoleMonitor() as monitor:
        case = phantom(site, monitor=monitor, **settings)
    print_summary(case)
