"""The dose engines. A new one is a class that has what `Engine` lists, and a line in `ENGINES`."""

import importlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from letplan.model.arrays import Mask
from letplan.model.case import Beams, Patient, Spots, StoppingPowers
from letplan.model.errors import InputError, suggest
from letplan.model.machine import HuTable, Machine
from letplan.model.matrix import Columns
from letplan.model.monitor import Monitor
from letplan.model.scenarios import Scenario

# They are named, not imported: an engine may need an extra.
ENGINES = {
    "pencil": "letplan.dose.pencil_engine.PencilEngine",
    "pyradplan": "letplan.dose.pyradplan_engine.PyRadPlanEngine",
}


@dataclass(frozen=True, eq=False)
class EngineOptions:
    """What the user has chosen. None leaves it to the engine."""

    machine: Machine | None = None
    hu_table: HuTable | None = None
    range_shifter_mm: float | None = None
    threads: int | None = None


class Engine(Protocol):
    stopping_powers: StoppingPowers

    @property
    def machine(self) -> Machine | None:
        """The one for the case to keep."""

    def __init__(self, patient: Patient, options: EngineOptions, monitor: Monitor) -> None: ...

    def equip(self, beams: Beams, target: Mask) -> Beams:
        """The beams with what the machine adds to them, such as a range shifter."""

    def place_spots(
        self,
        beams: Beams,
        target: Mask,
        spot_mm: float,
        scenarios: Sequence[Scenario],
        planned: Spots | None = None,
    ) -> Spots:
        """Spots that cover the target in each of `scenarios`; with `planned`, those that add to them."""

    def influence(
        self, beams: Beams, spots: Spots, scenario: Scenario, rows: Mask | None
    ) -> Iterator[Columns]:
        """The matrices of any spots under an error, for the voxels in `rows` or for all."""


def engine_name(name: str) -> str:
    if name.strip().lower() not in ENGINES:
        raise InputError(f"There is no engine '{name}' for a case. {suggest(name, ENGINES)}")
    return name.strip().lower()


def load_engine(name: str) -> type[Engine]:
    module, _, kind = ENGINES[name].rpartition(".")
    engine: type[Engine] = getattr(importlib.import_module(module), kind)
    return engine
