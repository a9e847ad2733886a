"""Rounds of descent on a working set of spots.

A good plan uses about a tenth of the spots. So a round looks once at the exact dose and gradient, and then
sweeps, on the reduced model, over the spots that are on and those with the steepest descent.
"""

import numpy as np

from letplan.model.arrays import Floats, Ints
from letplan.objective.operator import Readings
from letplan.objective.problem import Problem
from letplan.objective.sum_of_squares import Evaluation
from letplan.solvers.fast.budget import Budget
from letplan.solvers.fast.lagrangian import AugmentedLagrangian
from letplan.solvers.fast.sweeps import Momentum, Subproblem, floored
from letplan.solvers.fast.weight_limits import WeightLimits

_NEWCOMERS = 1.5  # a round, as a share of the spots that are on: most leave again at their first visit
_LEAST_ON = 100  # so that a set with few spots on can grow quickly
_CONVERGED = 0.2  # a round whose Lagrangian fell by less than this share may move the multipliers
_ROUNDS_A_FULL_PASS = 2  # the gradient of all spots costs as much as a round's sweeps
_HOPE = 0.3  # of the slope that takes a spot over the minimum weight's penalty: it may yet steepen
_WATCHED = 2.0  # in between, that of the spots that are on and of this many times as many others


class Descent:
    """Rounds may differ in their limits. After each:

    `merit` is the augmented Lagrangian at `weights`. `gradient` is its gradient where the round started,
    but older for spots that are far from coming on. `diagonal` is that of its Hessian, and `norms` the
    roots of the first diagonal, by which slopes are compared.
    """

    def __init__(self, problem: Problem, weights: Floats, budget: Budget) -> None:
        self._problem, self._operator, self._budget = problem, problem.operator, budget
        self.lagrangian = AugmentedLagrangian(problem, budget.warm)
        self._momentum, self._coarseness, self.rounds, self.fall = Momentum(problem.n_spots), 1.0, 0, 1.0
        self.move_to(weights)
        here = Evaluation(self._function, self.readings)
        self.diagonal = floored(self._operator.adjoint(here.voxel_curvature(np.inf, 0.05), squared=True))
        self.norms = np.sqrt(self.diagonal)
        self.merit, self.gradient = here.value, np.zeros(problem.n_spots)

    def move_to(self, weights: Floats) -> None:
        self._momentum.velocity[:] = 0
        self._arrive(weights, Readings(self._operator.forward(weights)), converged=False)

    def round(self, limits: WeightLimits) -> float:
        """Sweeps, and then updates the multipliers. Gives the relative fall of the Lagrangian."""
        if (self.weights > limits.most).any():
            self.move_to(np.minimum(self.weights, limits.most))
        here, weights = Evaluation(self._function, self.readings), self.weights.copy()
        spots = self._working_set(here, limits)
        subproblem = Subproblem(self._problem, self._function, here, spots, self._coarseness)
        self.diagonal[spots] = subproblem.diagonal
        weights[spots] = subproblem.descend(
            weights[spots], self.gradient[spots], limits.of_spots(spots), self._momentum, self._budget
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

    def _working_set(self, here: Evaluation, limits: WeightLimits) -> Ints:
        """Renews the gradient too."""
        price = 0 if limits.price is None else limits.price
        watched: Ints = np.flatnonzero(limits.most > 0)
        if self.rounds > 3 and self.rounds % _ROUNDS_A_FULL_PASS:
            watched = self._on_and_steepest(self.gradient + price, watched, _WATCHED)
        self.gradient[watched] = self._operator.columns(watched).adjoint(here.voxel_gradient())
        slopes = self.gradient + price
        needed = limits.g * self.diagonal * min(1.0, limits.strength) / 2 * _HOPE
        return self._on_and_steepest(slopes, watched[slopes[watched] < -needed[watched]], _NEWCOMERS)

    def _on_and_steepest(self, slopes: Floats, among: Ints, share: float) -> Ints:
        on = self.weights > 0
        others, room = among[~on[among]], int(share * max(int(on.sum()), _LEAST_ON))
        on[others[np.argsort(slopes[others] / self.norms[others], kind="stable")[:room]]] = True
        return np.flatnonzero(on)
