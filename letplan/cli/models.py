"""`letplan models`."""

import click


@click.command("models")
def command() -> None:
    """List the published outcome models that a spec can name, with their sources."""
    from letplan.report.outcomes import print_library

    print_library()
