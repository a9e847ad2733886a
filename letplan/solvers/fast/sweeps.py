"""A round's subproblem, and its solver: randomised coordinate descent with momentum.

Overlapping spots make the Hessian's largest eigenvalue a hundred times its diagonal. A gradient step is
limited by that eigenvalue and a coordinate step only by the diagonal, and it keeps a spot's limits exactly.
"""

from typing import NamedTuple

import numpy as np

from letplan.kernels.coordinates import Quadratic, sweep_columns
from letplan.model.arrays import Floats, Ints
from letplan.objective.operator import Readings
from letplan.objective.problem import Problem
from letplan.objective.reduced_model import ReducedOperator, TileChoice, pooled_rows
from letplan.objective.sum_of_squares import Evaluation, Score, SumOfSquares
from letplan.solvers.fast.budget import Budget
from letplan.solvers.fast.weight_limits import WeightLimits

# Of a spot's peak. Cutting its tails off stiffens the directions in which F is flattest, and so takes more
# rounds. Under errors the panels are so many that this costs less.
_CUTOFF, _CUTOFF_UNDER_ERRORS = 0.02, 0.05
_REACH = 0.2  # a voxel that would have to change by more than this share to break a limit is left out
_NARROW_REACH = 0.007  # under errors, where a voxel's worst scenarios stand guard for its others
_MOMENTUM = 0.9  # more lags behind the multipliers, which then swing
_RELAXATION = 0.8  # full coordinate steps are too noisy for that much momentum
_DAMPING = 0.01  # of the diagonal, for a spot that meets no active square
_BACKTRACKS = 3  # each to a quarter; a shorter step is not worth its evaluation
_SWEEPS_A_LOOK = 3  # at the spots that are off, few of which come on in any one
_MARGIN = 1.0  # a limit bends a sweep within this many times the last sweep's change of the target's dose


def floored(diagonal: Floats) -> Floats:
    """A Hessian diagonal that can be divided by."""
    return np.maximum(diagonal, 0.1 * diagonal.mean()) if diagonal.any() else diagonal + 1


class Momentum:
    """What the sweeps carry from round to round."""

    def __init__(self, n_spots: int) -> None:
        self.velocity = np.zeros(n_spots)
        self.run_up = 0  # sweeps since the last restart
        self.margin, self.caution = 0.05, 1.0
        self.random = np.random.default_rng(0)

    def learn(self, fell: bool, moved: bool, spread: float) -> None:
        """After a sweep that `fell` by itself, or at least `moved` once shortened, by this share of the dose.

        One that rose drops the momentum (O'Donoghue and Candes, Found Comput Math 15, 2015).
        """
        self.caution = max(1.0, 0.8 * self.caution) if moved or self.run_up else min(1e3, 2 * self.caution)
        self.run_up = self.run_up + 1 if fell else 0
        self.margin = max(_MARGIN * spread, self.margin * (0.6 if fell else 1.0))


class Iterate(NamedTuple):
    weights: Floats  # of the working set
    evaluation: Evaluation
    value: float

    @property
    def doses(self) -> Floats:
        return self.evaluation.readings.doses


def within_reach(
    problem: Problem, exact: SumOfSquares, here: Evaluation, coarseness: float
) -> tuple[SumOfSquares, TileChoice]:
    """The part of the Lagrangian that a round can reach, and what that needs of the operator.

    `coarseness` is 1, or less where the model has proved too crude.
    """
    near = exact.near(here.readings, _REACH / coarseness**0.5, _NARROW_REACH / coarseness**0.5)
    cutoff = _CUTOFF if problem.n_scenarios == 1 else _CUTOFF_UNDER_ERRORS
    return near, TileChoice(problem, near, here.readings, coarseness * cutoff)


class Subproblem:
    """The Lagrangian of the working set's weights, on the reduced model."""

    def __init__(
        self, problem: Problem, near: SumOfSquares, reduced: ReducedOperator, here: Evaluation, spots: Ints
    ) -> None:
        self._matrix, self._function, self._spots = (
            reduced.matrix.columns(spots),
            reduced.function(near),
            spots,
        )
        self._target = reduced.sampler(problem.target)
        self._start, self._exact_score = self._at(reduced.values(here.readings.doses)), here.score
        diagonal = self._matrix.adjoint(self._start.voxel_curvature(0.01, pooled_share=0.02), squared=True)
        self.diagonal = floored(diagonal)
        self._rows = pooled_rows(self._matrix, self._start)
        self.fall = 0.0

    def descend(
        self, start: Floats, gradient: Floats, limits: WeightLimits, momentum: Momentum, budget: Budget
    ) -> Floats:
        """`gradient` is the exact one at `start`. What the model's lacks of it is added as a linear term."""
        correction = gradient - self._matrix.adjoint(self._start.voxel_gradient())

        def iterate(x: Floats, doses: Floats) -> Iterate:
            evaluation = self._at(doses)
            rest = float(correction @ (x - start)) + limits.penalty(x, self.diagonal)
            return Iterate(x, evaluation, evaluation.value + rest)

        first = here = iterate(start, self._start.readings.doses)
        velocity = momentum.velocity[self._spots]
        drift = self._matrix.forward(velocity)
        for done in range(budget.sweeps if budget.allows_sweep() else 0):
            share = min(_MOMENTUM, momentum.run_up / (momentum.run_up + 2))
            ahead = (
                iterate(here.weights + share * velocity, here.doses + np.float32(share) * drift)
                if share
                else here
            )
            moving = (here.weights > 0) | (velocity != 0) | (done % _SWEEPS_A_LOOK == 0)
            there = iterate(*self._sweep(ahead, np.flatnonzero(moving), correction, limits, momentum))
            fell = there.value <= here.value
            for _ in range(0 if fell else _BACKTRACKS):  # it ran into limits that were not yet near
                there = iterate((3 * here.weights + there.weights) / 4, (3 * here.doses + there.doses) / 4)
                if there.value <= here.value:
                    break
            moved = self._target.gather(there.doses - (ahead if fell else here).doses)[0]
            momentum.learn(
                fell, there.value <= here.value, float(np.sqrt(np.mean(moved**2))) / self._target.scale
            )
            if there.value <= here.value:
                velocity, drift, here = there.weights - here.weights, there.doses - here.doses, there
            f_d, f_l = np.add(self._exact_score, here.evaluation.score) - self._start.score
            f_d += float(correction @ (here.weights - start))
            if not budget.allows_sweep(Score(max(0.0, f_d), max(0.0, f_l))):
                break
        momentum.velocity[:] = 0
        momentum.velocity[self._spots] = velocity
        self.fall = first.value - here.value
        return here.weights

    def _sweep(
        self, at: Iterate, moving: Ints, correction: Floats, limits: WeightLimits, momentum: Momentum
    ) -> tuple[Floats, Floats]:
        """Weights and doses after one sweep over the quadratic model at this iterate."""
        quadratic = Quadratic(
            at.evaluation.voxel_gradient(),
            at.evaluation.voxel_curvature(momentum.margin),
            correction + (0 if limits.price is None else limits.price),
            self._rows * np.sqrt(at.evaluation.pooled_curvatures(momentum.margin)),
            (_DAMPING + momentum.caution - 1) * self.diagonal,
        )
        order, bounds = (
            momentum.random.permutation(moving),
            (limits.g, limits.most, limits.strength * self.diagonal),
        )
        weights, change = sweep_columns(self._matrix, order, at.weights, quadratic, _RELAXATION, bounds)
        return weights, at.doses + change

    def _at(self, doses: Floats) -> Evaluation:
        return Evaluation(self._function, Readings(doses))
