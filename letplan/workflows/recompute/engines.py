"""The engines that give a plan's dose beam by beam. A new one is a function and a line in `ENGINES`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from letplan.dose.on_demand import beam_doses
from letplan.dose.setup import Setup
from letplan.model.arguments import argument
from letplan.model.arrays import Floats
from letplan.model.case import Spots
from letplan.model.errors import InputError, suggest
from letplan.model.monitor import Monitor


@dataclass(frozen=True, eq=False)
class BeamDoses:
    by_beam: Iterable[tuple[int, tuple[Floats, Floats]]]  # the beam; dose in Gy, LET x dose in Gy keV/um
    facts: dict[str, Any] = field(default_factory=dict)  # for the metrics


# Called with the protons of each spot.
Engine = Callable[[Setup, Spots, Floats, Monitor], BeamDoses]


def _pencil(n_protons: float | None) -> Engine:
    if n_protons is not None:
        raise InputError(f"{argument('n_protons')} is for {argument('engine', 'mcsquare')}. Leave it out.")

    def run(setup: Setup, spots: Spots, protons: Floats, monitor: Monitor) -> BeamDoses:
        monitor.stage(f"Computing dose and LET of {(protons > 0).sum():,} spots")
        return BeamDoses(enumerate(beam_doses(setup, spots, protons, monitor)))

    return run


def _mcsquare(n_protons: float | None) -> Engine:
    from letplan.formats.mcsquare.program import find_program
    from letplan.formats.mcsquare.simulation import check_protons, simulate

    count = check_protons(n_protons)
    find_program()

    def run(setup: Setup, spots: Spots, protons: Floats, monitor: Monitor) -> BeamDoses:
        given = setup.machine, setup.stopping_powers, setup.grid, setup.beams, spots, protons
        done = simulate(*given, n_protons=count, threads=setup.threads, monitor=monitor)
        facts = {"n_protons": done.n_protons, "uncertainty_percent": 100 * done.uncertainty}
        return BeamDoses(done.by_beam.items(), facts)

    return run


# Each refuses what it cannot do at once, before the patient is read.
ENGINES = {"pencil": _pencil, "mcsquare": _mcsquare}


def engine_name(text: str) -> str:
    name = text.strip().lower()
    if name not in ENGINES:
        raise InputError(f"There is no engine '{text}' to recompute with. {suggest(name, ENGINES)}")
    return name
