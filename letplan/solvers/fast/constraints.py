"""Enforced goals, and the normalisation, as constraints of an augmented Lagrangian.

A limit on Dp or V limits every voxel but those that the goal spares. Each voxel has its own multiplier, and
the spared ones are chosen anew each round: those that are hardest to hold.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from letplan.model.arrays import Floats, Mask
from letplan.model.resolved_spec import NORMALIZATION, Goal
from letplan.objective.goals import limited_voxels
from letplan.objective.operator import Readings, Sampler
from letplan.objective.outcome_sampler import OutcomeSampler
from letplan.objective.problem import V_MARGIN, Problem
from letplan.objective.squares import PooledSquare, VoxelSquares
from letplan.objective.sum_of_squares import Piece

_INSIDE = 2e-4  # aim this share inside a limit, so that float32 and the last scaling cannot cross it
_NORMALIZATION_GAP = 3e-4  # between its two sides, which would else pull at the same voxel
_FIRST_RHO = 1000.0  # times F over the target's voxels: a few times the curvature of its usual terms
_ACTIVE_SCENARIOS = 4  # about as many bind in a voxel of a voxel-wise goal
_FIRST_POOLED_RHO = 100.0  # times F: a miss of 1% costs 0.5% of F
_WIDTH = 0.05  # rho is large enough for the multipliers to shift a limit by no more than this share
# Of a voxel's multiplier, when the normalisation chooses which to spare: so much passes to its neighbours.
_SWAP_DISCOUNT = 0.4
_SOFT = 0.1  # times rho, while the plan is too far from a minimum for the multipliers to move
_MOST_GROWTH = 4.0  # of rho, a round
# Until its spots are decided, a robust plan aims this share further inside. Its goals are too many to be met
# on whichever spots a slightly easier plan would choose.
_ROOM = 3e-3
_MOST_ELASTICITY = 20.0  # POLO's is about 13; far below its limit, LKB's is many times what it is there
_YIELDING = 0.2  # a miss of this share doubles what a goal is worth, so goals that conflict share the miss


class Constraint:
    """One limit of a goal, over the scenarios of the samplers. Violations are shares of it.

    It is on the mean of the goal's metric, or if the goal is voxel-wise on each scenario of each voxel.
    """

    def __init__(self, problem: Problem, goal: Goal, samplers: Sequence[Sampler], inside: float) -> None:
        self.goal, self.miss = goal, partial(problem.miss, goal, samplers=samplers)
        self._judge = partial(problem.judge, goal, samplers=samplers)
        self._robust = goal.robust and problem.n_scenarios > 1 and not goal.outcome
        self._side = side = 1 if goal.maximum is not None else -1
        self._pooled, voxelwise = goal.kind == "mean", problem.is_voxelwise(goal)
        self._single = self._pooled or goal.outcome is not None  # it has one multiplier
        self._sampler = (
            problem.over_scenarios(goal, samplers, side) if self._single else Sampler.joined(samplers)
        )
        # Each scenario has its own Dp. A mean or a V is one of all their voxels together.
        self._groups = len(samplers) if goal.kind == "D" and not voxelwise else 1
        self._together = len(samplers) if voxelwise else 1  # the scenarios in which a voxel is spared at once
        count = len(self._sampler.voxels) // self._groups
        whole = 1 if goal.outcome else len(problem.spec.structures[goal.structure])
        whole *= len(samplers) // (self._groups * self._together)
        limit, limited = limited_voxels(goal, whole)
        self._n_spared = min(whole - limited, count // self._together)
        # Misses are shares of the first. The penalty's are of the second, which a far-off start enlarges.
        self._size = self._unit = problem.miss_unit(goal)
        self._last_reference = limit * (1 - side * inside)
        self._reference = self._last_reference - side * limit * _ROOM * self._robust
        active = min(len(samplers), _ACTIVE_SCENARIOS) if voxelwise else len(samplers)
        self._first_rho = (
            _FIRST_POOLED_RHO if self._single else _FIRST_RHO / len(problem.target.voxels) / active
        )
        self._multipliers = np.zeros((self._groups, 1 if self._single else count))
        self._counted = np.ones(self._multipliers.shape, dtype=bool)
        self._slack: Floats = np.zeros((self._groups, 1))
        self._rho = self._offset = self._worth = 0.0

    def use_room(self) -> None:
        """Aim at the limit itself from now on."""
        self._reference = self._last_reference

    @property
    def convex(self) -> bool:
        """Else the spared voxels keep changing for as long as rho is small."""
        return not self._n_spared

    @property
    def price(self) -> float:
        """How fast F would fall with the limit eased by a share of itself."""
        return float(self._multipliers.sum())

    @property
    def given_way(self) -> float:
        """The share by which the limit has moved, since meeting it costs more than it is worth."""
        return max(0.0, float(self._slack.mean())) * self._unit / self._size

    @property
    def constant(self) -> float:
        """What the augmented Lagrangian has besides the penalty, for a round: the cost of the slack."""
        slack = float(self._slack.mean())
        cost = self._worth * slack * (1 + slack / (2 * _YIELDING))
        return cost - float(np.vdot(self._multipliers, self._multipliers)) / (2 * self._rho)

    def penalty(self) -> Piece:
        """rho / 2 times the sum of max(0, violation - slack + multiplier / rho)^2."""
        weight = self._rho / (2 * self._unit**2)
        shift = self._side * self._unit * (self._slack - self._multipliers / self._rho).ravel()
        if self._pooled:
            pool = np.full(len(self._sampler.voxels), 1 / len(self._sampler.voxels))
            return Piece(
                self._sampler,
                PooledSquare(weight, self._reference + self._offset + shift[0], pool, self._side),
                "penalty",
            )
        weights = weight * self._counted.ravel() if self._n_spared else weight
        return Piece(
            self._sampler,
            VoxelSquares(weights, self._reference + self._offset + shift, self._side),
            "penalty",
            every_scenario=self._robust,
        )

    def update(
        self, readings: Readings, size: float, worth: float, stiffness: float, converged: bool
    ) -> None:
        """Before each round: the spared voxels, the multipliers and rho.

        `size` is that of F, `worth` the most that the multipliers may add up to, and `stiffness` a factor
        on rho. Multipliers move only after a round that has nearly `converged`, or they would overshoot.
        """
        if isinstance(self._sampler, OutcomeSampler) and not self._rho:
            # Violations are shares of the dose, as for other goals, and not of the far steeper probability.
            self._unit = self._size * float(
                np.clip(self._sampler.elasticity(readings.doses), 1, _MOST_ELASTICITY)
            )
            self._sampler = replace(self._sampler, limit=self._size, unit=self._unit)
            self._reference = self._last_reference = self._size - _INSIDE * self._unit
        self._sampler = self._sampler.softened(readings.doses)
        q = readings.values(self._sampler)
        if self._single:
            # Steps follow a smooth stand-in: LET that is not 0 under the floor, a soft maximum, a logarithm.
            smooth, q = float(q.mean()), np.array([self._judge(readings).value])
            if self.goal.outcome:
                q = self._size * (1 + np.log(_hazard(q) / _hazard(self._size)))
            self._offset = smooth - float(q[0])
        if not self._rho and self._side > 0 and self.goal.priority and not self.goal.outcome:
            self._unit = max(self._size, self._size * (1 + self.miss(readings)) / 2)
        self._rho, self._worth = self._rho or self._first_rho * size, worth
        shifted = ((q - self._reference) * (self._side / self._unit)).reshape(self._groups, -1)
        shifted += self._multipliers / self._rho
        if self._n_spared:
            discount = _SWAP_DISCOUNT if self.goal.place == NORMALIZATION else 0.0
            self._counted = ~self._spared(shifted - discount * self._multipliers / self._rho)
            shifted[~self._counted] = -np.inf
        self._slack = _slack(shifted, worth / self._rho)
        multipliers = self._rho * np.maximum(0, shifted - self._slack)
        self._multipliers = multipliers if converged else self._multipliers * self._counted

        typical = float(np.vdot(self._multipliers, self._multipliers)) / (self.price or 1.0)
        wanted = stiffness * max(self._first_rho * size, typical / _WIDTH)
        self._rho = min(wanted, _MOST_GROWTH * self._rho) if converged or self.price else wanted * _SOFT

    def _spared(self, shifted: Floats) -> Mask:
        """The voxels that are hardest to hold."""
        by_scenario = shifted.reshape(self._groups, self._together, -1)
        # The root of the penalty that sparing a voxel saves, or else how near it is to the limit.
        hardness = np.minimum(by_scenario.max(axis=1), 0) + np.linalg.norm(np.maximum(by_scenario, 0), axis=1)
        spared = np.zeros(hardness.shape, dtype=bool)
        hardest = np.argpartition(-hardness, self._n_spared - 1, axis=1)[:, : self._n_spared]
        np.put_along_axis(spared, hardest, True, axis=1)
        return np.tile(spared, self._together)


def _hazard(percent: Any) -> Any:
    """H of a probability. One of 100% counts as a little less, so that it is finite."""
    return -np.log1p(-np.clip(percent / 100, 1e-300, 1 - 1e-12))


def _slack(shifted: Floats, worth: float) -> Floats:
    """By how much each row's limit moves, so that the excess over it adds up to the same in every row.

    The mean over the rows is 0 while that leaves the whole excess under `worth`; past it the goal gives way.
    This is the threshold of a projection on the simplex (Duchi et al., ICML 2008).
    """
    rows = len(shifted)
    if rows == 1 and np.maximum(shifted, 0).sum() <= worth:
        return np.zeros((1, 1))
    sums = np.cumsum(-np.sort(-(shifted[shifted > 0][None] if rows == 1 else shifted), axis=1), axis=1)
    counts = np.arange(1, sums.shape[1] + 1)

    def thresholds(total: float) -> Floats:
        return ((sums - total / rows) / counts).max(axis=1, keepdims=True)

    def allowed(total: float) -> float:
        return _YIELDING * max(0.0, total / worth - 1)

    low, high = 0.0, rows * max(0.0, float(sums.max()))
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if thresholds(middle).mean() > allowed(middle) else (low, middle)
    found = thresholds(high)
    return found - found.mean() + allowed(high)


def constraints_of(problem: Problem) -> list[Constraint]:
    """A constraint for each limit of each enforced goal; for a robust one in worst mode, one a scenario."""
    constraints = []
    for side in (side for goal in problem.spec.enforced_goals for side in goal.sides):
        samplers, inside = problem.samplers(side), V_MARGIN if side.kind == "V" else _INSIDE
        groups = [[own] for own in samplers] if problem.spec.mode_of(side) == "worst" else [samplers]
        constraints += [Constraint(problem, side, group, inside) for group in groups]
    return constraints


def normalization_constraints(problem: Problem) -> list[Constraint]:
    """The target's Dp is at least, and at most, the prescription."""
    goal = problem.spec.normalization
    sides = zip(goal.sides, (-_NORMALIZATION_GAP, 0.0), strict=True) if goal else ()
    return [Constraint(problem, side, [problem.target], inside) for side, inside in sides]
