"""Reads from a case the rows that a problem needs, and no others."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from letplan.kernels.fingerprint import Fingerprint
from letplan.kernels.packing import pack
from letplan.kernels.panels import PanelMatrix
from letplan.kernels.threads import SERIAL, Workers
from letplan.kernels.tiling import Tiling
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.intent import Goal, Intent, Term
from letplan.objective.operator import NOMINAL_DOSE, Key, Operator
from letplan.objective.problem import Problem
from letplan.objective.quantities import QUANTITIES


class Prepared(NamedTuple):
    problem: Problem
    fingerprint: str
    reading_s: float


def check_let(case: Case, items: Iterable[Term | Goal]) -> None:
    """Refuse terms and goals that need LET where the case has none."""
    for item in items:
        if item.skipped or item.quantity == "dose":
            continue
        lacking = [
            f"scenario {name} of " for name, s in case.scenarios.items() if item.robust and not s.has_let
        ]
        if lacking or not case.influence.has_let:
            where = lacking[0] if case.influence.has_let else ""
            raise InputError(
                f"{item.place} is on {item.quantity}, but {where}{case.label} has no LET matrix (B or C). "
                "Add one, or use a dose-only method (--method fast, icr or qn) with all LET terms "
                "under let_objectives and no enforced LET goal."
            )


def prepare(
    case: Case, intent: Intent, terms: Sequence[Term], goals: Sequence[Goal] = (), workers: Workers = SERIAL
) -> Prepared:
    """The problem of these terms, with the rows that `goals` need too. Checks all that it reads."""
    terms = [term for term in terms if term.weight > 0 and not term.skipped]
    items: list[Term | Goal] = [*terms, *goals]
    influences = [case.influence, *(case.scenarios.values() if any(i.robust for i in items) else ())]
    wanted: dict[Key, set[str]] = {NOMINAL_DOSE: {intent.target}}
    for item in items:
        for scenario in range(len(influences) if item.robust else 1):
            for channel in QUANTITIES[item.quantity].channels:
                wanted.setdefault((scenario, channel), set()).add(item.structure)
    tilings = {
        names: Tiling.of(case.grid, (intent.structures[name] for name in names))
        for names in {frozenset(names) for names in wanted.values()}
    }

    matrices: dict[Key, PanelMatrix] = {}
    fingerprint, reading_s = Fingerprint(case), 0.0
    for scenario, influence in enumerate(influences):
        packed, seconds = pack(
            influence,
            case.grid,
            {key[1]: tilings[frozenset(names)] for key, names in wanted.items() if key[0] == scenario},
            workers,
            factor=float(intent.fractions),
            dirty_threshold=intent.dirty_threshold_kev_per_um,
            on_block=None if scenario else fingerprint.add,
        )
        matrices |= {(scenario, channel): matrix for channel, matrix in packed.items()}
        reading_s += seconds
    return Prepared(
        Problem(intent, terms, Operator(matrices), len(influences)), fingerprint.text(), reading_s
    )
