"""The function that `fast` descends on. With c <= 0 the constraints, y their multipliers and rho the penalty
parameter, it is L = F + sum of max(0, y + rho c)^2 / (2 rho).
"""

from collections import deque
from dataclasses import replace

import numpy as np

from letplan.model.resolved_spec import Goal
from letplan.objective.operator import Readings
from letplan.objective.problem import Problem
from letplan.objective.squares import PooledSquare
from letplan.objective.sum_of_squares import Evaluation, SumOfSquares
from letplan.solvers.fast.constraints import Constraint, constraints_of, normalization_constraints
from letplan.solvers.fast.worst_case import SoftMaximum
from letplan.solvers.normalization import plain_factor

# On rho. A soft penalty lets the plan move and a goal change the voxels that it spares; a stiff one meets it.
_WARM_STIFFNESS, _STIFFENING, _MOST_STIFFNESS = 4.0, 2.5, 1000.0
# What a goal is worth, in units of F: past 300, 1% nearer to the limit would cost three times F. It doubles
# each round up to that, since a goal that won at once would wreck the plan before the others could resist.
_FIRST_WORTH, _WORTH = 10.0, 300.0
_FIRST_PRECEDENCE, _PRECEDENCE = 10.0, 100.0  # times as much, for a goal that comes before others
_KEEPING_UP = 0.05  # a round that falls by more has not yet followed the last stiffening
_WAITING = 0.03  # an overshoot of the multipliers makes a goal give way by about this share at most
_PRICE_ROUNDS = 10  # over which prices are averaged, since those of goals that conflict swing
_MOST_SCALE = 1e3  # of a plan that leaves part of the target with no dose
GOAL_TOLERANCE = 5e-4  # half of the 0.1% to which goals are promised


class AugmentedLagrangian:
    """It stays the same function for a round; `update` moves its multipliers between rounds."""

    def __init__(self, problem: Problem, warm: bool) -> None:
        self._problem, spec = problem, problem.spec
        self._worst = SoftMaximum(problem.n_scenarios) if spec.robust_mode == "worst" else None
        self._envelopes = problem.envelopes
        self.stiffness = _WARM_STIFFNESS if warm else 1.0
        self.goals = constraints_of(problem)
        self.constraints = self.goals + normalization_constraints(problem)
        self._last_priority = max((goal.priority for goal in spec.enforced_goals), default=1)
        # F can reach 0, and penalties that are sized by it must not. A small probability is worth lowering.
        self._least_size = 1e-4 * sum(term.weight * (1e-6 if term.outcome else 1) for term in problem.terms)
        self.size, self._lowest_size = self._least_size, np.inf
        self.dual_steps = 0
        self._prices = deque[list[float]](maxlen=_PRICE_ROUNDS)

    @property
    def prices(self) -> list[tuple[Goal, float]]:
        """Each limit's multipliers, summed."""
        means = np.mean(self._prices, axis=0).tolist()
        return [(own.goal, price) for own, price in zip(self.constraints, means, strict=True)]

    def update(self, readings: Readings, converged: bool) -> SumOfSquares:
        """L for the round that starts at this plan."""
        self._envelopes = {term: own.softened(readings.doses) for term, own in self._envelopes.items()}
        function = self._problem.squares_at(readings, self._envelopes)
        evaluation = Evaluation(function, readings)
        self.size = max(evaluation.value, self._least_size)
        self._lowest_size = min(self._lowest_size, self.size)
        # Goals that are hard to meet outweigh F. Ordinary ones have prices of a few times F.
        self.size = max(self.size, sum(own.price for own in self.constraints) / 10)
        for own in self.constraints:
            own.update(readings, self.size, self._worth(own), self.stiffness, converged)
        self.dual_steps += converged
        self._prices.append([own.price for own in self.constraints])
        pieces = [*function.pieces, *(constraint.penalty() for constraint in self.constraints)]
        pieces += [
            replace(piece, squares=piece.squares.bend, part="penalty")
            for piece in function.pieces
            if isinstance(piece.squares, PooledSquare) and piece.squares.bend
        ]
        if self._worst:
            self._worst.update(evaluation.sums, self.size)
        return replace(function, pieces=pieces, blend=self._worst or function.blend)

    def stiffen(self, readings: Readings, fall: float) -> None:
        """From the next update on, if a limit is still missed and the last round's `fall` was small.

        A goal that has given way needs no stiffer penalty but a plan that can move, if it is to be met.
        """
        if self.shortfall(readings, waiting=0.0) > GOAL_TOLERANCE:
            factor = _STIFFENING if fall < _KEEPING_UP else 1.0
        else:
            factor = 1 / _STIFFENING if self.shortfall(readings) > GOAL_TOLERANCE else 1.0
        self.stiffness = float(np.clip(factor * self.stiffness, 1.0, _MOST_STIFFNESS))

    def shortfall(self, readings: Readings, waiting: float = _WAITING) -> float:
        """The largest share by which the normalised plan misses a limit, beyond what that has given way.

        A goal that precedes others and gives way by less than `waiting` is taken to wait for them to yield.
        """
        scale = min(plain_factor(self._problem.spec, readings.values(self._problem.target)), _MOST_SCALE)
        scaled = readings if scale == 1 else Readings(np.float32(scale) * readings.doses)
        misses = [abs(scale - 1)]
        for own in self.goals:
            waits = own.given_way < waiting and (own.goal.priority < self._last_priority or np.isinf(waiting))
            miss = own.miss(scaled) - (0.0 if waits else 1.02 * own.given_way)
            misses.append(miss * 2 * GOAL_TOLERANCE / own.goal.tolerance)
        return max(misses)

    def _worth(self, constraint: Constraint) -> float:
        levels = (constraint.goal.priority < self._last_priority) + (constraint not in self.goals)
        rising = _FIRST_WORTH * _FIRST_PRECEDENCE**levels * 2.0 ** min(self.dual_steps, 30)
        return self._lowest_size * min(rising, _WORTH * _PRECEDENCE**levels)
