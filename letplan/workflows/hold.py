"""LET re-optimisation (Unkelbach et al. 2016): lower the LET terms while an earlier plan's dose holds."""

from dataclasses import replace
from typing import Any

from letplan.analysis.evaluator import score_plan
from letplan.kernels.threads import Workers
from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.intent import Intent, Term

# The dose terms stay as a tie-breaker, at this share of the LET terms' starting value. Without them
# nothing would keep dose out of tissue that has no contour.
_DOSE_SHARE = 0.05


def hold_plan(
    case: Case, intent: Intent, weights: Floats, slack_gy: float, workers: Workers
) -> tuple[list[dict[str, Any]], tuple[Term, ...]]:
    """The goals that hold the plan, as entries for the spec, and the terms to minimise under them."""
    metrics, _ = score_plan(replace(case, scenarios={}), intent, None, weights[None], workers=workers)
    values, count = metrics["terms"], len(intent.objectives)
    on_dose, on_let = sum(values[:count]), sum(values[count:])
    if on_let <= 0:
        raise InputError(
            "--hold lowers the spec's let_objectives, but there are none, or they are already 0 for the "
            "plan given with --from. Add a LET term under let_objectives."
        )
    rows = metrics["structures"]
    organs = [name for name, s in case.structures.items() if s.role == "oar" and name != intent.target]
    limits = [(intent.target, "D98", "min"), (intent.target, "D2", "max")]
    limits += [
        (name, metric, "max") for name in organs if rows[name]["volume_cc"] for metric in ("mean", "D2")
    ]
    goals = []
    for name, metric, side in limits:
        earlier_gy = rows[name]["mean_dose" if metric == "mean" else metric]
        limit_gy = earlier_gy + slack_gy if side == "max" else max(0.0, earlier_gy - slack_gy)
        goals.append({"structure": name, "metric": metric, side: limit_gy, "enforce": True})

    factor = min(1.0, _DOSE_SHARE * on_let / on_dose) if on_dose > 0 else 1.0
    lighter = tuple(replace(term, weight=factor * term.weight) for term in intent.objectives)
    return goals, lighter + intent.let_objectives
