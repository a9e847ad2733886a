"""LET re-optimisation (Unkelbach et al. 2016): lower the LET terms while an earlier plan's dose holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from letplan.analysis.evaluator import score_plan
from letplan.analysis.extremes import NEAR_CC, organ_names
from letplan.model.arguments import argument
from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.resolved_spec import OUTSIDE_TARGETS, Goal, ResolvedSpec, Term
from letplan.objective.goals import goal_metric
from letplan.objective.terms import share_from_coldest
from letplan.spec.goal_metric import parse_metric
from letplan.spec.units import CC
from letplan.system.threads import Workers

# The dose terms stay as a tie-breaker, at this share of the LET terms' starting value. Without them
# nothing would keep dose out of tissue that has no contour.
_DOSE_SHARE = 0.05
_COLDEST, _HOTTEST = f"DC{NEAR_CC}cc", f"D{NEAR_CC}cc"
_OF_A_TARGET = (("D98", -1), ("D2", 1), ("mean", -1), (_COLDEST, -1), (_HOTTEST, 1))


@dataclass(frozen=True)
class Hold:
    spec: ResolvedSpec  # with the goals that hold the plan
    terms: tuple[Term, ...]  # to minimise under them
    earlier: dict[str, Any]  # the held plan's figures by structure
    treated_outside_cc: float  # what the held plan treats besides the targets, where that is much; else 0

    def notices(self, structures: dict[str, Any]) -> list[str]:
        """A lower LET can be had by adding low-LET dose, which is seldom what was meant."""
        found, spec = [], self.spec
        if self.treated_outside_cc:
            found.append(
                f"The held plan gave 95% of the prescription to {self.treated_outside_cc:,.0f} cc outside "
                "the targets, and nothing kept that from falling. If it is meant to be treated, name it as a "
                "target."
            )
        for name in dict.fromkeys(
            t.structure for t in spec.let_objectives if t.quantity == "let" and not t.skipped
        ):
            old_gy, new_gy = (rows[name]["mean_bio_dose"] for rows in (self.earlier, structures))
            if name not in spec.targets and new_gy > 1.01 * old_gy:
                found.append(
                    f"The mean biological dose of {name} rose from {old_gy:.1f} to {new_gy:.1f} Gy: its "
                    "LET was lowered by adding dose. A term on let_dose or bio_dose avoids that."
                )
        return found


def hold_plan(case: Case, spec: ResolvedSpec, weights: Floats, slack_gy: float, workers: Workers) -> Hold:
    metrics, maps, _ = score_plan(case, spec.nominal, None, weights[None], workers=workers)
    values, count = metrics["terms"], len(spec.objectives)
    on_dose, on_let = sum(values[:count]), sum(values[count:])
    if on_let <= 0:
        raise InputError(
            f"{argument('hold')} lowers the spec's let_objectives, but there are none, or they are already 0 "
            f"for the plan given with {argument('start')}. Add a LET term under let_objectives."
        )
    spec, goals = _with_rest_of_body(case, spec), []
    for name, metric, side in _held_figures(case, spec):
        values = maps["dose"].ravel()[spec.structures[name]]
        goal = _goal(name, metric, len(values), case.grid.voxel_cc)
        limit_gy = goal_metric(goal, values) + side * slack_gy
        if limit_gy > 0:
            goals.append(replace(goal, maximum=limit_gy) if side > 0 else replace(goal, minimum=limit_gy))

    factor = min(1.0, _DOSE_SHARE * on_let / on_dose) if on_dose > 0 else 1.0
    lighter = tuple(replace(term, weight=factor * term.weight) for term in spec.objectives)
    treated_cc = _treated_outside_cc(case, spec, maps["dose"].ravel())
    return Hold(spec.with_goals(goals), lighter + spec.let_objectives, metrics["structures"], treated_cc)


def _treated_outside_cc(case: Case, spec: ResolvedSpec, dose_gy: Floats) -> float:
    """No dose fall-off is as large as its targets: such a volume is a margin, or a target not named."""
    outside = spec.structures[OUTSIDE_TARGETS]
    count = int(np.count_nonzero(dose_gy[outside] >= 0.95 * spec.prescription_gy))
    return count * case.grid.voxel_cc if count > len(spec.body) - len(outside) else 0.0


def _with_rest_of_body(case: Case, spec: ResolvedSpec) -> ResolvedSpec:
    rest = np.zeros(case.grid.n_voxels, dtype=bool)
    rest[spec.body] = True
    for name in spec.targets:
        rest[spec.structures[name]] = False
    return replace(spec, structures={OUTSIDE_TARGETS: np.flatnonzero(rest), **spec.structures})


def _held_figures(case: Case, spec: ResolvedSpec) -> list[tuple[str, str, int]]:
    """Structure, metric, and 1 for a figure that may not rise or -1 for one that may not fall."""
    organs = organ_names(case, spec)
    targets = dict(spec.targets)
    for name, own in case.structures.items():  # also those that the prescription does not name
        if own.role == "target" and not any(
            np.array_equal(spec.structures[name], spec.structures[t]) for t in targets
        ):
            targets.setdefault(name, 0.0)
    figures = [(name, *figure) for name in targets for figure in _OF_A_TARGET]
    figures += [(name, metric, 1) for name in organs for metric in ("mean", "D2", _HOTTEST)]
    figures += [(OUTSIDE_TARGETS, metric, 1) for metric in ("mean", _HOTTEST)]
    return [figure for figure in figures if len(spec.structures[figure[0]])]


def _goal(name: str, metric: str, count: int, voxel_cc: float) -> Goal:
    if metric in (_COLDEST, _HOTTEST) and count * voxel_cc <= NEAR_CC:
        metric = "min" if metric == _COLDEST else "max"
    parsed = parse_metric(metric)
    share = parsed.at.value / (count * voxel_cc if parsed.at.unit == CC else 100)
    at = share_from_coldest(share, count) if parsed.cold else share
    return Goal(name, metric, parsed.kind, at, enforce=True, held=True, place="the held plan")
