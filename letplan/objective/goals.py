"""The metrics that goals limit, and whether a goal is met."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.outcome import OUTCOME
from letplan.model.resolved_spec import NORMALIZATION, Goal, ResolvedSpec
from letplan.objective.quantities import QUANTITIES
from letplan.objective.scenarios import Spread
from letplan.objective.terms import dose_at_volume, value_of_rank, volume_rank

# A voxel this close under a level counts as reaching it: normalisation puts one exactly on Rx.
LEVEL_TOLERANCE = 1e-6
_SIGMOID_WIDTH = {"Gy": 0.5, "keV/um": 0.03}  # about 1% of a usual value
_SIGMOID_REACH = 20  # widths, past which it is 0 or 1 to nine digits


def reaching(values: Floats, level: float) -> int:
    return int(np.count_nonzero(values >= level * (1 - LEVEL_TOLERANCE)))


def goal_metric(goal: Goal, values: Floats, count: int | None = None) -> float:
    """With a `count` of voxels, those that `values` lacks are 0."""
    if goal.outcome:
        return 100 * goal.outcome.probability(values)
    count = count or len(values)
    if goal.kind == "mean":
        return float(values.sum() / count)
    if goal.kind == "V":
        return 100 * reaching(values, goal.at) / count
    rank = volume_rank(goal.at, count)
    return value_of_rank(values, rank) if rank <= len(values) else 0.0


def smooth_metric(goal: Goal, values: Floats) -> tuple[float, Floats]:
    """Nearly `goal_metric`, with its gradient. A V counts voxels by a sigmoid, and a Dp is its inverse."""
    count, width = len(values), _SIGMOID_WIDTH[QUANTITIES[goal.quantity].unit]
    if goal.kind == "mean":
        return float(values.mean()), np.full(count, 1 / count)

    def reached(own: Floats, level: float) -> Floats:
        return 0.5 + 0.5 * np.tanh((own - level) / (2 * width))

    if goal.kind == "V":
        shares = reached(values, goal.at)
        return 100 * float(shares.mean()), 100 * shares * (1 - shares) / (width * count)
    from scipy.optimize import brentq

    level, span = dose_at_volume(values, goal.at), _SIGMOID_REACH * width
    near = values[np.abs(values - level) < 2 * span]
    wanted = volume_rank(goal.at, count) - 0.5 - np.count_nonzero(values >= level + 2 * span)
    level = brentq(lambda own: reached(near, own).sum() - wanted, level - span, level + span)
    slopes = (shares := reached(values, level)) * (1 - shares)
    return level, slopes / slopes.sum()


class Verdict:
    """The one judge of a goal. It is given the structure's values in each scenario, the nominal first.

    A value is NaN where a scenario lacks some of the structure's rows.
    """

    def __init__(self, goal: Goal, spec: ResolvedSpec, by_scenario: Iterable[Floats] = ()) -> None:
        self.goal, self._mode = goal, spec.mode_of(goal)
        self._spread = Spread(partial(goal_metric, goal, count=len(spec.structures.get(goal.structure, ()))))
        self.add = self._spread.add
        for values in by_scenario:
            self.add(values)

    @property
    def nominal(self) -> float:
        return self._spread.each[0]

    @property
    def saw_errors(self) -> bool:
        return len(self._spread.each) > 1

    @property
    def worst_scenario(self) -> int:
        return int(np.argmax([excess(self.goal, value) for value in self._spread.each]))

    @property
    def worst(self) -> float:
        return np.nan if np.isnan(self._spread.each).any() else self._spread.each[self.worst_scenario]

    @property
    def voxelwise(self) -> float:
        """A `min` is on the voxel-wise minimum and a `max` on the maximum. Of both, the worse."""
        sides = [side for side, at in ((-1, self.goal.minimum), (1, self.goal.maximum)) if at is not None]
        return max(map(self._spread.voxelwise, sides), key=partial(excess, self.goal))

    @property
    def value(self) -> float:
        """The one that the goal is about."""
        if self._mode is None or not self.saw_errors:
            return self.nominal
        if self._mode == "expected":
            return float(np.mean(self._spread.each))
        return self.worst if self._mode == "worst" else self.voxelwise

    @property
    def met(self) -> bool:
        return is_met(self.goal, self.value)


def is_met(goal: Goal, value: float) -> bool:
    return excess(goal, value, goal.tolerance if goal.enforce else LEVEL_TOLERANCE) <= 0


def excess(goal: Goal, value: float, tolerance: float = 0.0) -> float:
    """How far the value is past the nearer limit, widened by a relative tolerance. Negative inside."""
    over = -np.inf if goal.maximum is None else value - goal.maximum * (1 + tolerance)
    under = -np.inf if goal.minimum is None else goal.minimum * (1 - tolerance) - value
    return float(max(over, under))


def limited_voxels(goal: Goal, count: int) -> tuple[float, int]:
    """For a goal with one limit: a level, and how many of `count` voxels must keep to it."""
    upper = goal.maximum is not None
    limit = (goal.maximum if upper else goal.minimum) or 0.0
    if goal.kind in ("mean", "outcome"):
        return limit, count
    rank = volume_rank(goal.at, count)
    if goal.kind == "V":  # V <= limit says that the first voxel past that volume is under the level
        voxels = limit / 100 * count
        rank = min(count, max(1, math.floor(voxels + 1e-9) + 1 if upper else math.ceil(voxels - 1e-9)))
    return goal.at if goal.kind == "V" else limit, count + 1 - rank if upper else rank


def level_goal(goal: Goal, count: int) -> Goal:
    """The limit on a Dp that says the same as a goal with one limit on a V."""
    level, limited = limited_voxels(goal, count)
    if goal.maximum is None:
        return replace(goal, kind="D", at=limited / count, minimum=level)
    return replace(goal, kind="D", at=(count + 1 - limited) / count, maximum=level)


def goal_unit(goal: Goal) -> str:
    return "%" if goal.kind in ("V", "outcome") else QUANTITIES[goal.quantity].unit


def goal_label(goal: Goal) -> str:
    """Such as "Cord D0.03cc <= 45 Gy"."""
    if goal.place == NORMALIZATION:
        return f"{NORMALIZATION} ({goal.structure} {goal.metric} = {goal.minimum or goal.maximum:.4g} Gy)"
    unit = goal_unit(goal) if goal_unit(goal) == "%" else f" {goal_unit(goal)}"
    limits = [
        f"{sign} {at:.4g}{unit}"
        for sign, at in ((">=", goal.minimum), ("<=", goal.maximum))
        if at is not None
    ]
    quantity = [goal.quantity] * (goal.quantity not in ("dose", OUTCOME))
    beam = [f"of beam {goal.beams[0]}" if len(goal.beams) == 1 else "of each beam"] * bool(goal.beams)
    return " ".join([goal.structure, *quantity, goal.metric, *beam, " and ".join(limits)])
