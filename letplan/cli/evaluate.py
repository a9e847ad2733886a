"""`letplan evaluate`."""

from pathlib import Path

import click

from letplan.cli import options


@click.command("evaluate")
@click.argument("case", type=options.PATH)
@click.argument("plan", type=options.PATH)
@options.config(help="A spec file, or the name of a packaged spec. By default the plan's own spec.")
@options.method("A dose-only method leaves the let_objectives out of F. By default the plan's.")
@options.overrides
@options.judged_errors
@options.output("Also write a result folder.")
@options.force
@options.as_json
@options.threads
@click.option(
    "--protons-per-mu",
    type=options.PATH,
    metavar="FILE",
    help="For an RT Ion Plan in MU, if the case has no machine: a machine file, or a table of MeV and "
    "protons per MU.",
)
@options.check_goals
def command(
    case: Path,
    plan: Path,
    config: str | None,
    method: str | None,
    overrides: tuple[str, ...],
    setup_mm: float | list[float] | None,
    range_percent: float | None,
    output: Path | None,
    force: bool,
    as_json: bool,
    threads: int | None,
    protons_per_mu: Path | None,
    check_goals: bool,
) -> None:
    """Score the weights of PLAN on CASE as they are, with no rescaling.

    PLAN is a result folder, its plan.h5 or spots.csv, weights as .npy, .csv, .txt or .mat, or an RT Ion Plan.
    """
    from letplan.cli.finish import goal_status, show
    from letplan.report.progress import ConsoleMonitor
    from letplan.workflows.evaluate import evaluate

    with ConsoleMonitor() as monitor:
        scored = evaluate(
            case,
            plan,
            config,
            method=method,
            overrides=overrides,
            setup_mm=setup_mm,
            range_percent=range_percent,
            protons_per_mu=protons_per_mu,
            threads=threads,
            output=output,
            force=force,
            monitor=monitor,
        )
    show(scored, output, as_json)
    raise click.exceptions.Exit(goal_status(scored) if check_goals else 0)
