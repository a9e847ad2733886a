"""Ties a spec's outcome models to a case."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from letplan.model.case import Case
from letplan.model.outcome import Outcome
from letplan.model.resolved_spec import Goal
from letplan.objective.quantities import QUANTITIES
from letplan.spec.items import GoalSpec
from letplan.spec.outcomes.base import OutcomeSpec
from letplan.spec.places import Keys, Places, fold
from letplan.spec.schema import Spec
from letplan.spec.structures import MissingStructure, Region, Regions
from letplan.spec.units import parse_dose

GoalOn: TypeAlias = Callable[[Region, Keys, GoalSpec], Goal]


@dataclass(frozen=True)
class _Surroundings:
    case: Case
    fractions: int
    regions: Regions
    places: Places
    keys: Keys
    goal_on: GoalOn
    outcome: OutcomeSpec

    def region(self, name: str, *keys: str | int) -> Region:
        organs = self.outcome.about.structures if self.outcome.about else {}
        # A model of the library is written out by now, but a message has to point to the user's own line.
        keys = next((("structures", organ) for organ, own in organs.items() if own == name), keys)
        return self.regions.find_voxels(name, (*self.keys, *keys))

    def metric(self, goal: GoalSpec, keys: Keys) -> Goal:
        return self.goal_on(self.region(goal.structure, *keys), (*self.keys, *keys), goal)

    def notice(self, text: str) -> None:
        self.regions.notices.append(f"{self.places.of(*self.keys)} {text}")

    def warn(self, text: str) -> None:
        self.regions.notices.append(f"Warning: the outcome '{self.outcome.name}' {text}")


def resolve_outcomes(spec: Spec, case: Case, regions: Regions, goal_on: GoalOn) -> dict[str, Outcome | None]:
    """By folded name. None stands for an optional one that is skipped, with its terms and goals."""
    found: dict[str, Outcome | None] = {}
    given = spec.prescription
    highest_gy = max([given.dose, *(parse_dose(dose, given.dose) for dose in given.others.values())])
    for index, own in enumerate(spec.outcomes):
        keys = "outcomes", index
        for where, quantity in own.quantities() if not case.influence.has_let else ():
            if QUANTITIES[quantity].needs_let:
                raise spec.places.error(
                    (*keys, *where),
                    f"'{own.name}' ({own.model}) needs LET, and {case.label} has no LET matrix (B or C). "
                    "Add one, or remove the outcome.",
                )
        around = _Surroundings(case, given.fractions, regions, spec.places, keys, goal_on, own)
        try:
            found[fold(own.name)] = own.resolved(around)
        except MissingStructure as missing:
            if not own.optional:
                raise
            around.notice(f"is optional and is skipped, with any term or goal on it: {missing.reason}.")
            found[fold(own.name)] = None
            continue
        quantities = {name for _, name in own.quantities()}
        for text in (
            own.about.misfits(quantities, highest_gy, given.fractions, given.rbe) if own.about else ()
        ):
            around.warn(text)
    return found
