"""A sum of plans, such as a plan and its boost, as one case with one weight a spot.

The case has the beams and spots of all the plans, and the course has all their fractions. A weight is the
mean over those fractions, so the dose is fractions x weights, as for one plan. Only what depends on a single
fraction needs to know the plans.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.errors import InputError

_KEY = "plan_sum"  # in a case's provenance


@dataclass(frozen=True)
class SummedPlan:
    name: str
    fractions: int
    beams: list[int]  # the case's


def sum_provenance(plans: Sequence[SummedPlan]) -> dict[str, Any]:
    return {_KEY: [asdict(plan) for plan in plans]}


def summed_plans(case: Case | None) -> list[SummedPlan]:
    """Empty unless the case is that of a sum."""
    kept = case.provenance.get(_KEY, ()) if case else ()
    return [SummedPlan(each["name"], each["fractions"], each["beams"]) for each in kept]


def delivered_weights(case: Case, weights: Floats) -> Floats:
    """The weight of each spot in a fraction of its own plan."""
    plans, delivered = summed_plans(case), weights.copy()
    for plan in plans:
        assert case.spots is not None
        delivered[np.isin(case.spots.beam, plan.beams)] *= sum(p.fractions for p in plans) / plan.fractions
    return delivered


def sum_text(plans: Sequence[SummedPlan]) -> str:
    return " and ".join(f"{p.name} ({p.fractions} fraction{'s' * (p.fractions > 1)})" for p in plans)


def refuse_sum(case: Case | None, label: str, advice: str) -> None:
    """For what takes weights as those of every fraction."""
    if plans := summed_plans(case):
        raise InputError(f"{label} is the sum of {sum_text(plans)}, not one plan. {advice}")
