"""Consoles and tables on which users' text stays text."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LONG_PATH = re.compile(r"(?<![^\s('\"`])(?:[A-Za-z]:)?(?:[/\\][^\s/\\]+){3,}([/\\][^\s/\\]+)")
_UNWRAPPED = 100_000  # columns: a log or a pipe keeps each row on one line
_TIGHT = 100


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a name cannot drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", str(text))


def short_paths(text: str) -> str:
    """With paths counted from the working folder, and long ones that lie elsewhere cut to their last part."""
    with suppress(OSError):  # the working folder may be gone
        if len(folder := os.getcwd()) > 1:
            text = re.sub(rf"(?<![^\s('\"`]){re.escape(folder + os.sep)}", "", text)
    return _LONG_PATH.sub(r"...\1", text)


def console(stderr: bool = False) -> Console:
    on_screen = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if on_screen else _UNWRAPPED
    return Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, width=width, force_terminal=on_screen
    )


def say(text: str, style: str = "", stderr: bool = False) -> None:
    console(stderr).print(Text(printable(text), style), soft_wrap=True)


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, tight: bool = False
) -> None:
    """The first `left` columns hold text, and the others figures. A cell may be a styled `Text`.

    A `tight` table keeps to `_TIGHT` columns in a log too.
    """
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(header), collapse_padding=tight
    )
    for index, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text(printable(cell)) for cell in row))
    say(title, "bold")
    console().print(table, width=_TIGHT if tight else None)
    say("")


def bytes_text(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
