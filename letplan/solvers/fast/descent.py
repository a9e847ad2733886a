"""Rounds of descent on a working set of spots.

A good plan uses about a tenth of the spots. So a round looks once at the dose and the gradient, and then
sweeps, on the reduced model, over the spots that are on and those with the steepest descent.
"""

import numpy as np

from letplan.model.arrays import Floats, Ints, Mask
from letplan.objective.operator import Doses, Readings
from letplan.objective.problem import Problem
from letplan.objective.reduced_model import ReducedOperator, TileChoice
from letplan.objective.sum_of_squares import Evaluation
from letplan.solvers.fast.budget import Budget
from letplan.solvers.fast.lagrangian import AugmentedLagrangian
from letplan.solvers.fast.sweeps import Momentum, Subproblem, floored, within_reach
from letplan.solvers.fast.weight_limits import WeightLimits

_NEWCOMERS = 2.0  # a round, as a share of the spots that are on: most leave again at their first visit
_LEAST_ON = 100  # so that a set with few spots on can grow quickly
_CONVERGED = 0.2  # a round whose Lagrangian fell by less than this share may move the multipliers
_ROUNDS_A_FULL_PASS = 4  # the exact gradient of all spots costs half as much as a round's sweeps
_HOPE = 0.3  # of the slope that takes a spot over the minimum weight's penalty: it may yet steepen


class Descent:
    """Rounds may differ in their limits. After each:

    `merit` is the augmented Lagrangian at `weights`. `diagonal` is that of its Hessian, and `norms` the
    roots of the first diagonal, by which slopes are compared.
    """

    def __init__(self, problem: Problem, weights: Floats, budget: Budget) -> None:
        self._problem, self._operator, self._budget = problem, problem.operator, budget
        self.lagrangian = AugmentedLagrangian(problem, budget.warm)
        self._momentum, self._coarseness, self.rounds, self.fall = Momentum(problem.n_spots), 1.0, 0, 1.0
        self._reduced: ReducedOperator | None = None
        self.move_to(weights)
        here = Evaluation(self._function, self.readings)
        self.diagonal = floored(self._operator.adjoint(here.voxel_curvature(np.inf, 0.05), squared=True))
        self.norms = np.sqrt(self.diagonal)
        self.merit = here.value

    def move_to(self, weights: Floats) -> None:
        self._momentum.velocity[:] = 0
        self._arrive(weights, Readings(self._operator.forward(weights)), converged=False)

    def round(self, limits: WeightLimits) -> float:
        """Sweeps, and then updates the multipliers. Gives the relative fall of the Lagrangian."""
        if (self.weights > limits.most).any():
            self.move_to(np.minimum(self.weights, limits.most))
        here, weights = Evaluation(self._function, self.readings), self.weights.copy()
        near, choice = within_reach(self._problem, self._function, here, self._coarseness)
        spots, gradient, reduced = self._look(here.voxel_gradient(), limits, choice)
        subproblem = Subproblem(self._problem, near, reduced, here, spots)
        self.diagonal[spots] = subproblem.diagonal
        weights[spots] = subproblem.descend(
            weights[spots], gradient, limits.of_spots(spots), self._momentum, self._budget
        )
        size = max(here.value, self.lagrangian.size)
        weights, there = self._checked(here, weights, limits, subproblem.fall, size)
        self.merit = there.value + sum(constraint.constant for constraint in self.lagrangian.constraints)
        self.rounds, self.fall = self.rounds + 1, subproblem.fall / size
        self._arrive(weights, there.readings, converged=self.fall < _CONVERGED)
        return self.fall

    def full_gradient(self) -> Floats:
        return self._operator.adjoint(Evaluation(self._function, self.readings).voxel_gradient())

    def residuals(self, limits: WeightLimits) -> dict[str, float]:
        """All are 0 at a local minimum that meets its goals. docs/methods.md defines them."""
        on = np.flatnonzero(self.weights)
        x, diagonal = self.weights[on], self.diagonal[on]
        slopes = self._operator.columns(on).adjoint(
            Evaluation(self._function, self.readings).voxel_gradient()
        )
        steps = np.clip(x - slopes / diagonal, limits.g[on], limits.most[on]) - x
        return {
            "last_fall": self.fall,
            "stationarity": float(diagonal @ steps**2) / (2 * self.lagrangian.size),
            "violation": self.lagrangian.shortfall(self.readings, waiting=np.inf),
        }

    def _arrive(self, weights: Floats, readings: Readings, converged: bool) -> None:
        self.weights, self.readings = weights, readings
        self._function = self.lagrangian.update(readings, converged)

    def _checked(
        self, here: Evaluation, weights: Floats, limits: WeightLimits, predicted: float, size: float
    ) -> tuple[Floats, Evaluation]:
        """Backtracks until the exact Lagrangian has fallen, and refines a model that promised too much."""
        first, doses = (
            here.value + limits.penalty(self.weights, self.diagonal),
            self._operator.forward(weights),
        )
        for halvings in range(5):
            there = Evaluation(self._function, Readings(doses))
            fall = first - there.value - limits.penalty(weights, self.diagonal)
            if not halvings:
                trusted = fall > 0.7 * predicted - 1e-5 * size
                self._coarseness = np.clip(self._coarseness * (1.3 if trusted else 0.4), 0.01, 1.0)
            if fall >= -1e-7 * size:  # the noise of float32
                return weights, there
            weights, doses = (weights + self.weights) / 2, (doses + self.readings.doses) / 2
            self._momentum.velocity[:] = 0
        return self.weights, here

    def _look(
        self, voxel_gradient: Doses, limits: WeightLimits, choice: TileChoice
    ) -> tuple[Ints, Floats, ReducedOperator]:
        """The round's working set, its exact gradient, and a reduced operator that has its spots.

        One operator for all the spots is kept while it serves, and estimates their gradient between full
        passes. Under errors none would serve twice, since the voxels near a limit change.
        """
        if self._reduced and not self._reduced.choice.serves_for(choice):
            self._reduced = None
        gradient, allowed = np.zeros(len(self.weights)), limits.most > 0
        wanted, lasting = allowed, self._problem.n_scenarios == 1
        if self._reduced and self.rounds % _ROUNDS_A_FULL_PASS != 1:
            wanted = self._working_set(self._reduced.estimated_adjoint(voxel_gradient), limits)
        passed = np.flatnonzero(wanted)
        gradient[passed] = self._operator.columns(passed).adjoint(voxel_gradient)
        chosen = self._working_set(gradient, limits)
        reduced = self._reduced or ReducedOperator(self._problem, choice, allowed if lasting else chosen)
        if lasting:
            self._reduced = reduced
            reduced.calibrate(voxel_gradient, passed, gradient[passed])
        return np.flatnonzero(chosen), gradient[chosen], reduced

    def _working_set(self, gradient: Floats, limits: WeightLimits) -> Mask:
        """The spots that are on, and those with the steepest descent."""
        slopes, on = gradient + (0 if limits.price is None else limits.price), self.weights > 0
        needed = limits.g * self.diagonal * min(1.0, limits.strength) / 2 * _HOPE
        others = np.flatnonzero((limits.most > 0) & ~on & (slopes < -needed))
        room = int(_NEWCOMERS * max(int(on.sum()), _LEAST_ON))
        on[others[np.argsort(slopes[others] / self.norms[others], kind="stable")[:room]]] = True
        return on
