"""A case's matrices, computed by the pencil beam when they are needed: nominal, or under errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

import numpy as np

from letplan.dose.setup import Setup
from letplan.model.arrays import Ints, Mask
from letplan.model.case import PROTONS_PER_UNIT, Case, Spots
from letplan.model.errors import InputError
from letplan.model.matrix import Columns, Influence
from letplan.model.scenarios import NOMINAL, Errors, Scenario
from letplan.patient.masks import union_of

if TYPE_CHECKING:
    from letplan.dose.pencil import Pencil

_SPOT_CC = 200.0  # what a spot reaches: 90 cc in a head, 200 in a trunk


class _Engine:
    """Shared by a case's scenarios, so that they share its traces. Nothing is loaded before a column is."""

    def __init__(self, setup: Setup, spots: Spots) -> None:
        self.setup, self.spots = setup, spots

    @cached_property
    def pencil(self) -> "Pencil":
        from letplan.dose.pencil import Pencil

        return Pencil(self.setup, self.spots)


@dataclass(frozen=True, eq=False)
class _Source:
    engine: _Engine
    scenario: Scenario

    @property
    def shape(self) -> tuple[int, int]:
        return self.engine.setup.grid.n_voxels, len(self.engine.spots.beam)

    @property
    def usual_nnz(self) -> int:
        return self.shape[1] * min(int(_SPOT_CC / self.engine.setup.grid.voxel_cc), self.shape[0])

    def jobs(self, spots: Ints, rows: Mask | None) -> Sequence[tuple[Ints, Callable[[], Columns]]]:
        beam = self.engine.spots.beam[spots]
        by_beam = [
            self.engine.pencil.jobs(spots[beam == own], self.scenario, rows) for own in np.unique(beam)
        ]
        # The beams take turns, so that threads trace different ones and do not wait for the same.
        return [job for job in chain.from_iterable(zip_longest(*by_beam)) if job]

    def release(self) -> None:
        vars(self.engine).pop("pencil", None)


def lacking_parts(case: Case) -> list[str]:
    """What the pencil beam would need of the case, and does not find."""
    beams = case.beams
    whole = beams and all(
        own is not None
        for own in (beams.source_distance_mm, beams.range_shifter_mm, beams.range_shifter_distance_mm)
    )
    parts = {
        "machine": case.machine,
        "stopping powers": case.stopping_powers,
        "spots": case.spots,
        "beams with source distances": whole,
        "weights in millions of protons": case.protons_per_unit == PROTONS_PER_UNIT,
    }
    return [name for name, part in parts.items() if not part]


def setup_of(case: Case, threads: int | None = None) -> Setup:
    assert case.machine and case.stopping_powers and case.beams
    inside = union_of(case.structures.values())
    return Setup(case.machine, case.stopping_powers, case.beams, case.grid, inside, threads)


def nominal_influence(case: Case) -> Influence:
    return influences_under(case, [NOMINAL])[NOMINAL.name]


def scenarios_of(case: Case, errors: Errors | None) -> Mapping[str, Influence]:
    """Those of the errors, which come before the ones that the case stores."""
    if errors is None:
        return case.scenarios
    if not errors:
        return {}
    if lacking := lacking_parts(case):
        raise cannot_compute(case, f"it has no {', no '.join(lacking)}")
    return influences_under(case, errors.scenarios())


def influences_under(case: Case, scenarios: Sequence[Scenario]) -> dict[str, Influence]:
    assert case.spots is not None
    engine = _Engine(setup_of(case), case.spots)
    return {scenario.name: Influence.computed(_Source(engine, scenario)) for scenario in scenarios}


def cannot_compute(case: Case, cause: str) -> InputError:
    stored = "use the scenarios that it stores" if case.scenarios else "take the nominal dose alone"
    return InputError(
        f"{case.label} cannot compute errors: {cause}. Only a case from letplan's own pencil beam can, so "
        "that no plan mixes two engines. Make one with `letplan build`, or leave out setup_mm and "
        f"range_percent to {stored}."
    )
