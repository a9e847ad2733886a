"""The keys of a job list, and the arguments of the Python API that they stand for."""

import json
import re
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from letplan.model.angles import parse_angles
from letplan.solvers.methods import METHODS
from letplan.spec.units import parse_amount
from letplan.spec.validation import Flag, Name, Names, Section, choice, number, per_axis

VERSION = 1
# Each command's keys beside its input. Commands run in this order, so one may use what an earlier one wrote.
_PATIENT_KEYS = ("plan", "machine", "hu_table", "hu_kind", "grid_mm")
_DOSE_KEYS = (*_PATIENT_KEYS, "engine")
_REPLAN_KEYS = ("target", "spare", "spot_mm", "hold", "multi_field", "monte_carlo")
ERROR_KEYS = ("setup_mm", "range_percent")
_SCENARIO_KEYS = (*ERROR_KEYS, "combined", "all_rows", "no_matrices")
_BEAM_KEYS = ("gantry", "couch", "spot_mm", "add_spots", "range_shifter")
COMMAND_KEYS = {
    "build": (*_DOSE_KEYS, *_SCENARIO_KEYS, *_BEAM_KEYS, "target"),
    "optimize": ("config", "method", "set", *ERROR_KEYS),
    "recompute": (*_DOSE_KEYS, "config", "set", "protons", *ERROR_KEYS),
    "replan": (*_PATIENT_KEYS, *_REPLAN_KEYS, "config", "protons", *ERROR_KEYS),
}
COHORT_COMMANDS = ("recompute", "replan")  # they give rows of cohort.csv
PATH_KEYS = ("plan", "machine", "hu_table")
# All other keys are the argument's name.
KEYWORDS = {
    "couch": "couch_deg",
    "gantry": "gantry_deg",
    "protons": "n_protons",
    "range_shifter": "range_shifter_mm",
    "set": "overrides",
}


def as_job_key(name: str, value: object) -> str:
    """An argument of the Python API, as a job list spells it."""
    key = next((key for key, keyword in KEYWORDS.items() if keyword == name), name)
    if value is None:
        return f"`{key}`"
    return f"`set: [{value}]`" if key == "set" else f"`{key}: {_as_yaml(value)}`"


def _overrides(given: object) -> list[str]:
    if isinstance(given, dict):
        return [f"{key}={_as_yaml(value)}" for key, value in _leaves(given)]
    if isinstance(given, list):
        return [text for item in given for text in _overrides(item)]
    if not isinstance(given, str) or "=" not in given:
        raise ValueError("write `KEY: VALUE` pairs, such as {normalize: none}, or a list of KEY=VALUE.")
    return [given]


def _as_yaml(value: object) -> str:
    bare = isinstance(value, str) and value != "null" and re.fullmatch(r"\w[\w.%+-]*", value)
    return str(value) if bare else json.dumps(value, ensure_ascii=False)


def _leaves(section: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """`solver: {iterations: 5}` changes that one setting, and leaves the rest of the spec's section."""
    for key, value in section.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from ((f"{key}.{inner}", leaf) for inner, leaf in _leaves(value))
        else:
            yield key, value


def _size_mm(given: object) -> float:
    return parse_amount(given, ("", "mm"), "a number in mm").value


_Method = Annotated[str, choice("method", METHODS)]
_Overrides = Annotated[list[str], BeforeValidator(_overrides)]
_Angles = Annotated[
    list[float],
    BeforeValidator(lambda v: parse_angles(",".join(map(str, v)) if isinstance(v, list) else str(v))),
]
_Mm = Annotated[float, number("mm")]


class JobSettings(Section):
    """What may be said for one job, or at the top for all."""

    command: Annotated[str, choice("command", COMMAND_KEYS)] | None = None
    set: _Overrides = Field(default_factory=list)
    plan: Names | None = None
    machine: Name | None = None
    hu_table: Name | None = None
    hu_kind: Name | None = None
    engine: Name | None = None
    protons: Annotated[float, number(positive=True)] | None = None
    grid_mm: _Mm | None = None
    add_spots: Flag | None = None
    gantry: _Angles | None = None
    couch: _Angles | None = None
    target: Names | None = None
    spot_mm: _Mm | None = None
    range_shifter: _Mm | None = None
    setup_mm: Annotated[float | list[float], per_axis(_size_mm)] | None = None
    range_percent: Annotated[float, number("%")] | None = None
    combined: Flag | None = None
    all_rows: Flag | None = None
    no_matrices: Flag | None = None
    spare: Names | None = None
    hold: Name | None = None
    multi_field: Flag | None = None
    monte_carlo: Flag | None = None


class JobEntry(JobSettings):
    name: Name | None = None
    case: Name | None = None
    source: Name | None = None
    config: Name | None = None
    method: _Method | None = None


class JobList(JobSettings):
    version: Name = str(VERSION)
    jobs: list[JobEntry] = Field(default_factory=list)
    cases: Names = Field(default_factory=list)
    sources: Names = Field(default_factory=list)
    configs: Names = Field(default_factory=list)
    methods: Annotated[list[_Method], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] = Field(
        default_factory=list
    )
