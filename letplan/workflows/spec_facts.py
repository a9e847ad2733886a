"""What a spec resolves to on a case, as `inspect` tells it."""

from typing import Any

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.outcome import OUTCOME
from letplan.model.resolved_spec import Goal, ResolvedSpec, Term, inputs_of
from letplan.objective.goals import goal_unit
from letplan.objective.quantities import QUANTITIES


def spec_facts(spec: ResolvedSpec, case: Case) -> dict[str, Any]:
    return {
        "prescription": {
            "target": spec.target,
            "dose_gy": spec.prescription_gy,
            "fractions": spec.fractions,
            "rbe": spec.rbe,
            "others": {name: dose_gy for name, dose_gy in spec.targets.items() if name != spec.target},
        },
        "method": spec.solver.method,
        "normalize_percent": None if spec.normalize is None else 100 * spec.normalize,
        "min_weight": float(np.max(spec.min_weight)),
        "min_spot_protons": float(np.max(spec.min_weight)) * case.protons_per_unit,
        "min_spot_protons_range": _protons(spec.min_weight, case),
        "max_spot_protons_range": _protons(spec.max_weight, case),
        "delivery": {"max_layers": spec.max_layers, "max_beams": spec.max_beams},
        "dose_floor_gy": spec.dose_floor_gy,
        "rbe_model": spec.rbe_model,
        "robust_mode": spec.robust_mode,
        "errors": spec.errors.to_mapping() if spec.errors else None,
        "objectives": [_term(term, spec) for term in spec.objectives],
        "let_objectives": [_term(term, spec) for term in spec.let_objectives],
        "goals": [_goal(goal) for goal in spec.goals],
        "outcomes": [
            {"name": own.name, **own.facts, "structures": list(dict.fromkeys(name for name, _ in own.inputs))}
            for own in spec.outcomes
        ],
    }


def _protons(weight: float | Floats | None, case: Case) -> list[float] | None:
    """The least and the greatest over the spots: a machine's limit depends on the energy."""
    if weight is None or np.isinf(weight).all():
        return None
    return [float(end(weight)) * case.protons_per_unit for end in (np.min, np.max)]


def _term(term: Term, spec: ResolvedSpec) -> dict[str, Any]:
    return {
        "structure": term.structure,
        "voxels": None
        if term.skipped
        else sum(len(spec.structures[own.structure]) for own in inputs_of(term)),
        "quantity": term.quantity,
        "type": "probability" if term.quantity == OUTCOME else term.type,
        "value": None if term.quantity == OUTCOME else term.value,
        "unit": "" if term.quantity == OUTCOME else QUANTITIES[term.quantity].unit,
        "beams": list(term.beams),
        "volume_percent": None if term.volume is None else 100 * term.volume,
        "a": term.a,
        "weight": term.weight,
        "robust": term.robust,
        "skipped": term.skipped,
    }


def _goal(goal: Goal) -> dict[str, Any]:
    return {
        "structure": goal.structure,
        "quantity": goal.quantity,
        "metric": goal.metric,
        "volume_percent": 100 * goal.at if goal.kind == "D" and not goal.skipped else None,
        "level": goal.at if goal.kind == "V" else None,
        "level_unit": QUANTITIES[goal.quantity].unit if goal.kind == "V" else None,
        "min": goal.minimum,
        "max": goal.maximum,
        "unit": goal_unit(goal),
        "beams": list(goal.beams),
        "enforce": goal.enforce,
        "priority": goal.priority,
        "robust": goal.robust,
        "skipped": goal.skipped,
    }
