"""The `letplan` command: finds the subcommand, and turns failures into a message and an exit status."""

import atexit
import errno
import gc
import importlib
import io
import keyword
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import Any, NoReturn

import click

from letplan.cli.flags import as_flag
from letplan.cli.repeats import repeat_notices
from letplan.model.about import DISCLAIMER, __version__
from letplan.model.arguments import spelled
from letplan.model.errors import LetplanError, suggest
from letplan.report.console import printable

# The summaries stand here so that `letplan --help` imports none of the commands.
COMMANDS = {
    "demo": "Optimise a phantom with and without LET terms.",
    "replan": "Lower the LET of a clinic's plan, and keep its robustness.",
    "optimize": "Optimise the spot weights of a case.",
    "evaluate": "Score given weights on a case.",
    "recompute": "Compute the dose and LET of a given plan.",
    "inspect": "Check a case and show what it holds.",
    "models": "List the published models of complications.",
    "compare": "Run several methods on one case.",
    "sweep": "Vary the weight of the LET terms, or any other setting.",
    "report": "Make an HTML report from results.",
    "batch": "Run a list of jobs, here or on a cluster.",
    "phantom": "Make a case from a built-in phantom.",
    "build": "Make a case from a CT and its structures.",
    "import": "Make a case from another program's matrices.",
    "export": "Write a plan as DICOM, NIfTI or matRad files.",
}
_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # Windows gives the second


class _Terminated(KeyboardInterrupt):
    """SIGTERM unwinds as Ctrl-C does, so that unfinished files are removed."""


class _Letplan(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
        command: click.Command = importlib.import_module(f"letplan.cli.{module}").command
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command '{args[0]}'. {suggest(args[0], COMMANDS)}")
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            for text in repeat_notices(command, rest):
                click.echo(printable(f"Note: {text}"), err=True)
        return name, command, rest

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with spelled(as_flag):
                return super().invoke(ctx)
        except LetplanError as error:
            _fail(f"Error: {error}", error.exit_status)
        except KeyboardInterrupt as error:
            _fail("Interrupted.", 128 + (signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT))
        except MemoryError:
            _fail("Error: Out of memory. `letplan inspect CASE` shows how much a run needs.", 1)
        except OSError as error:
            _fail(_described(error), 1)


def _described(error: OSError) -> str:
    return f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}"


def _fail(message: str, status: int) -> NoReturn:
    click.echo(printable(message), err=True)
    raise click.exceptions.Exit(status)


@click.group(cls=_Letplan, epilog=DISCLAIMER, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="letplan", message="%(prog)s %(version)s")
def cli() -> None:
    """Optimise the dose and the LET of scanned proton plans."""


class _Pipe(io.FileIO):
    """Drops output once its reader has gone (`| head`), so that the run still ends and writes its result."""

    failed = False

    def write(self, data: Any, /) -> int:
        try:
            return len(data) if self.failed else super().write(data)
        except OSError as error:
            self.failed = True
            # A log on a full disk is no reason to stop, but cut-off metrics must not pass for whole.
            if error.errno in _CLOSED_PIPE or self.fileno() == 2:
                return len(data)
            raise OSError(error.errno, error.strerror, "standard output") from None


def _sturdy(stream: Any) -> Any:
    """The stream, made to survive a closed pipe and text that its encoding lacks."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8")
    if stream not in (sys.__stdout__, sys.__stderr__):
        return stream
    if stream.isatty():
        stream.reconfigure(errors="backslashreplace")
        return stream
    raw = _Pipe(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, "backslashreplace", line_buffering=True)


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def main(args: Sequence[str] | None = None) -> None:
    sys.stdout, sys.stderr = _sturdy(sys.stdout), _sturdy(sys.stderr)
    signal.signal(signal.SIGTERM, _terminate)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # other packages' plugins slow down every command
    # Imports make some 300,000 lasting objects. Searching them for garbage, as they come and again on the
    # way out, would take a third of a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        cli.main(args, prog_name="letplan")
    except OSError as error:  # while printing the help
        sys.exit(_described(error))
