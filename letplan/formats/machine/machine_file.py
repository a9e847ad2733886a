"""A machine from any of its files. letplan's own YAML names one of the others, and adds what that lacks."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from letplan.formats.machine.beam_library import is_beam_library, read_beam_library
from letplan.formats.machine.checks import check_machine
from letplan.formats.machine.emittance_table import read_emittance_table
from letplan.formats.text.encoding import read_text
from letplan.formats.text.yaml_file import load_yaml
from letplan.model.arrays import Floats
from letplan.model.errors import InputError
from letplan.model.machine import ENERGY_TOLERANCE_MEV, Machine, RangeShifter, Timing
from letplan.model.monitor import Monitor
from letplan.spec.places import Places
from letplan.spec.validation import Name, Section, count, number, validate

_MAX_BYTES = 20_000_000  # a row for every 0.1 MeV takes 0.2 MB
_ANY_ENERGY = "0"

_Positive = Annotated[float, number(positive=True)]
_Mm = Annotated[float, number("mm", positive=True)]
_Seconds = Annotated[float, number("s")]
_OneOrTwo = Annotated[
    list[_Mm], BeforeValidator(lambda given: given if isinstance(given, list) else [given] * 2)
]
_ByEnergy = Annotated[
    dict[Annotated[float, number()], _Positive],
    BeforeValidator(lambda given: given if isinstance(given, dict) else {_ANY_ENERGY: given}),
]


def _short_string(name: str) -> str:
    """An importer looks an ID up letter for letter, so it is never cut or mended."""
    if len(name.encode()) > 16 or "\\" in name or not name.isprintable():
        raise ValueError(f"DICOM cannot hold '{name}' as an ID. Give up to 16 characters, with no backslash.")
    return name


_Id = Annotated[Name, AfterValidator(_short_string)]


class _RangeShifter(Section):
    name: Name
    water_mm: _Mm
    distance_mm: _Mm | None = None


class _Timing(Section):
    energy_switch_s: _Seconds = Timing.energy_switch_s
    scan_mm_per_s: _Positive = Timing.scan_mm_per_s
    min_spot_s: _Seconds = Timing.min_spot_s
    protons_per_s: _Positive = Timing.protons_per_s


class _MachineFile(Section):
    version: Annotated[int, count(1)] = 1
    beam_data: Name
    name: Name | None = None
    source_distance_mm: _OneOrTwo | None = None
    range_shifters: list[_RangeShifter] = Field(default_factory=list)
    energies_mev: list[_Positive] = Field(default_factory=list)
    protons_per_mu: _ByEnergy | None = None
    min_mu: _ByEnergy | None = None
    max_mu: _ByEnergy | None = None
    timing: _Timing = Field(default_factory=_Timing)
    spot_tune_id: _Id | None = None
    snout_id: _Id | None = None
    snout_mm: _Mm | None = None


def read_machine(path: str | Path, monitor: Monitor | None = None) -> Machine:
    """From an MCsquare beam data library, a table of emittances, matRad's base data, or letplan's YAML."""
    path, monitor = Path(path), monitor or Monitor()
    if not _is_yaml(path):
        return _read_beam_data(path, monitor)
    data, places = load_yaml(path)
    given = validate(_MachineFile, data, places)
    source = path.parent / Path(given.beam_data.replace("\\", "/")).expanduser()
    if not source.is_file() or _is_yaml(source):
        raise places.error(
            ("beam_data",), f"there is no beam data at {source}. Give its path from this file."
        )
    machine = _completed(_read_beam_data(source, monitor), given, places)
    check_machine(machine, str(path))
    return machine


def is_machine_file(path: Path) -> bool:
    """Whether it is of a kind that `read_machine` takes, rather than some other table."""
    if path.suffix.lower() == ".mat" or _is_yaml(path):
        return True
    text = read_text(path, _MAX_BYTES)
    return is_beam_library(text) or "BMODPOS" in text.upper()


def _is_yaml(path: Path) -> bool:
    if path.suffix.lower() in (".yaml", ".yml", ".mat"):
        return path.suffix.lower() != ".mat"
    return re.search(r"^\s*beam_data\s*:", read_text(path, _MAX_BYTES), re.MULTILINE) is not None


def _read_beam_data(path: Path, monitor: Monitor) -> Machine:
    if path.suffix.lower() == ".mat":
        from letplan.formats.machine.base_data import read_base_data

        return read_base_data(path, monitor)
    text = read_text(path, _MAX_BYTES)
    return (
        read_beam_library(text, str(path), path.stem, monitor)
        if is_beam_library(text)
        else read_emittance_table(path, text)
    )


def _completed(machine: Machine, given: _MachineFile, places: Places) -> Machine:
    """What the YAML gives takes the place of what the beam data has."""
    changes: dict[str, Any] = {
        "name": given.name or machine.name,
        "timing": Timing(**given.timing.model_dump()),
        "spot_tune_id": given.spot_tune_id or "",
        "snout_id": given.snout_id or "",
        "snout_mm": given.snout_mm,
    }
    if given.source_distance_mm is not None:
        if len(given.source_distance_mm) != 2:
            raise places.error(
                ("source_distance_mm",), "give two distances, for x and y, such as [2000, 2560]."
            )
        changes["source_distance_mm"] = tuple(given.source_distance_mm)
    if given.range_shifters:
        changes["range_shifters"] = tuple(RangeShifter(**one.model_dump()) for one in given.range_shifters)
        if len({one.name.casefold() for one in given.range_shifters}) < len(given.range_shifters):
            raise places.error(("range_shifters",), "two of them have one name. Rename or remove one.")
    if given.energies_mev:
        changes["energies_mev"] = np.unique(given.energies_mev)
        try:
            machine.check_energies(changes["energies_mev"])
        except InputError as error:
            raise places.error(("energies_mev",), str(error).partition(" Give")[0]) from None
    return _with_mu(replace(machine, **changes), given, places)


def _with_mu(machine: Machine, given: _MachineFile, places: Places) -> Machine:
    energy_mev = machine.beam.energy_mev if machine.energies_mev is None else machine.energies_mev

    def table(key: str) -> Floats | None:
        """Rows of (MeV, value) that cover the machine's energies."""
        if not (values := getattr(given, key)):
            return None
        low, high = energy_mev[[0, -1]]
        if list(values) == [float(_ANY_ENERGY)]:
            values = dict.fromkeys((low, high), *values.values())
        if min(values) > low + ENERGY_TOLERANCE_MEV or max(values) < high - ENERGY_TOLERANCE_MEV:
            raise places.error(
                (key,), f"nothing is extrapolated, so give values for energies from {low:g} to {high:g} MeV."
            )
        return np.array(sorted(values.items()))

    if (protons := table("protons_per_mu")) is not None:
        at_rows = np.interp(machine.beam.energy_mev, *protons.T)
        machine = replace(machine, beam=replace(machine.beam, protons_per_mu=at_rows))
    machine = replace(machine, min_mu=table("min_mu"), max_mu=table("max_mu"))
    if (given.min_mu or given.max_mu) and not machine.has_mu:
        key = "min_mu" if given.min_mu else "max_mu"
        raise places.error(
            (key,), "the beam data does not say how many protons an MU is. Add protons_per_mu."
        )
    least, most = machine.spot_limits(energy_mev)
    if least is not None and most is not None and (least > most).any():
        raise places.error(
            ("max_mu",), f"it is below min_mu at {energy_mev[least > most][0]:g} MeV. Raise it."
        )
    return machine
