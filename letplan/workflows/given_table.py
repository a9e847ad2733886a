"""The HU table of a command that takes one."""

from pathlib import Path

from letplan.formats.machine.hu_table import read_hu_table
from letplan.model.arguments import argument
from letplan.model.errors import InputError
from letplan.model.machine import HuTable
from letplan.model.monitor import Monitor


def given_hu_table(path: str | Path | None, kind: str | None, monitor: Monitor) -> HuTable | None:
    if path is not None:
        return read_hu_table(path, kind, monitor)
    if kind is not None:
        raise InputError(
            f"{argument('hu_kind')} says what an HU table holds. Give the table with {argument('hu_table')}."
        )
    return None
