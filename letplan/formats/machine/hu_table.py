"""A scanner's calibration: two columns, HU and stopping power relative to water."""

import re
from pathlib import Path

import numpy as np

from letplan.formats.text.typed_table import Table, read_table
from letplan.model.arguments import argument
from letplan.model.errors import InputError
from letplan.model.machine import HuTable
from letplan.model.monitor import Monitor

HU_KINDS = ("stopping-power", "mass-density", "electron-density")
_HU = ("hu", "hounsfield", "hounsfield_unit", "hounsfield_units", "ct_number", "ct_number_hu", "ct_value")
_STOPPING_POWER = ("relative_stopping_power", "stopping_power", "stopping_power_ratio", "rsp", "rlsp", "spr")
_DENSITY = re.compile(r"(?!.*stopping).*(density|g_cm|g_cc)")
_AIR_HU = -900  # a table must reach down to air, for its first value stands for all below
_WATER = (0.85, 1.15)  # the stopping power at 0 HU
_DENSEST = 20  # gold has 11
_LAYOUT = "Give two columns: HU, and stopping power relative to water."


def read_hu_table(path: str | Path, kind: str | None = None, monitor: Monitor | None = None) -> HuTable:
    if kind is not None and kind not in HU_KINDS:
        raise InputError(f"{argument('hu_kind', kind)} is not known. Choose from {', '.join(HU_KINDS)}.")
    if kind not in (None, "stopping-power"):
        raise InputError(f"{path} holds a density. {_LAYOUT}")
    table = read_table(path, _HU + _STOPPING_POWER)
    hu, power = (table.column(index) for index in _columns(table))
    for values, what in ((hu, "HU"), (power, "stopping power")):
        if (falls := np.diff(values) < 0).any():
            row = int(falls.argmax()) + 1
            raise InputError(
                f"{table.place(row)}: the {what} falls from {values[row - 1]:g} to {values[row]:g}, where it "
                "should rise. Mend or remove the row."
            )
    if hu[0] > _AIR_HU or hu[-1] < 0:
        raise InputError(
            f"{table.label} runs from {hu[0]:g} to {hu[-1]:g} HU, but must run from air, at -1000 HU, past "
            f"water, at 0 HU: nothing is extrapolated. {_LAYOUT}"
        )
    water = np.interp(0, hu, power)
    if not _WATER[0] <= water <= _WATER[1] or power[0] < 0 or power[-1] > _DENSEST:
        raise InputError(
            f"{table.label} gives stopping powers from {power[0]:g} to {power[-1]:g}, and {water:g} at 0 HU. "
            f"Relative to water, air has about 0, water 1, and metals up to 11. Check the unit. {_LAYOUT}"
        )
    return HuTable(hu, power)


def _columns(table: Table) -> tuple[int, int]:
    hu, power = table.find(*_HU), table.find(*_STOPPING_POWER)
    if hu is not None and power is not None:
        return hu, power
    if table.width != 2:
        raise InputError(f"{table.label} is no HU table: it has {table.width} columns. {_LAYOUT}")
    hu = hu if hu is not None else 0 if power is None else 1 - power
    if table.header and table.header[hu] and _DENSITY.match(table.header[1 - hu]):
        raise InputError(f"{table.label}: the column '{table.header[1 - hu]}' is a density. {_LAYOUT}")
    return hu, 1 - hu
