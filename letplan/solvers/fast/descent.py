"""Projected quasi-Newton descent on a working set of spots.

A good plan uses about a tenth of the spots. So a round looks once at the gradient of all spots, and then
takes its steps, on the sketch, with those that are on and those that most want to be.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from letplan.model.arrays import Floats, Ints
from letplan.objective.operator import Fields
from letplan.objective.problem import Problem, Score
from letplan.solvers.fast.lbfgs import Curvature
from letplan.solvers.fast.limits import Limits
from letplan.solvers.fast.merit import Merit
from letplan.solvers.fast.remainder import Remainder

_NEWCOMERS = 0.3  # a round, as a share of the spots that are on
_LEAST_NEWCOMERS = 100
_ROUNDS_A_SURVEY = 4  # between remainder gradients over all spots
_CONVERGED = 0.05  # a round whose merit fell by less than this share may move the multipliers
_NOISE = 1e-9  # of the merit, as a share of F, from float32 products


class Trial(NamedTuple):
    """Weights of the working set, and the round's model of the merit there."""

    weights: Floats
    value: float
    score: Score
    fields: Fields
    gradient: Callable[[], Floats]  # without that of the limits' cost


class Descent:
    def __init__(
        self,
        problem: Problem,
        sketch: Problem,
        weights: Floats,
        go_on: Callable[[Score | None], bool],
        warm: bool,
    ) -> None:
        """`go_on` is told the score of each step, or None, and says whether to take another."""
        self.merit, self._operator, self._go_on = Merit(sketch, warm), sketch.operator, go_on
        self._remainder = Remainder(problem, sketch)
        self.move_to(weights)
        diagonal = self._operator.adjoint(sketch.voxel_curvature(self.fields), squared=True)
        self.diagonal = np.maximum(diagonal, 0.1 * diagonal.mean()) if diagonal.any() else diagonal + 1
        self._curvature = Curvature(self.diagonal)
        self.rounds, self._damping = 0, 0.0
        self.settled = self.merit.update(self.fields, converged=False)

    def move_to(self, weights: Floats, fields: Fields | None = None) -> None:
        self.weights, self.fields = weights, fields or self._operator.forward(weights)
        self._remainder.move_to(weights, self.fields)

    def round(self, limits: Limits, steps: int) -> float:
        """Takes some steps and updates the multipliers. Gives the relative fall of the merit."""
        remainder, before, fields_before = self._remainder, self.weights, self.fields
        here = self.merit.assess(self.fields)
        gradient = self._operator.adjoint(here.pulls())
        self.rounds += 1
        if survey := self.rounds % _ROUNDS_A_SURVEY == 0:
            remainder.renew_gradient(np.arange(len(before)))
        spots = self._working_set(*limits.box(before, gradient + remainder.gradient)[1:])
        if not survey:
            remainder.renew_gradient(spots)
        limits, start = limits.on(spots), before[spots]
        tangent, base = remainder.gradient[spots], remainder.value
        operator, damping = self._operator.columns(spots), self._damping * self.diagonal[spots]

        def attempt(x: Floats) -> Trial:
            fields, moved = operator.forward(x), x - start
            there, rest = self.merit.assess(fields), float((tangent + damping * moved / 2) @ moved)
            score = Score(there.score.F_d + base + rest, there.score.F_L)
            value = there.value + rest + limits.cost(x)
            return Trial(
                x, value, score, fields, lambda: operator.adjoint(there.pulls()) + tangent + damping * moved
            )

        first = Trial(
            start, here.value + limits.cost(start), here.score, self.fields, lambda: gradient[spots] + tangent
        )
        self._curvature.move_to(spots)
        last = self._descend(first, attempt, limits, steps)
        weights = before.copy()
        weights[spots] = last.weights
        self.move_to(weights, last.fields)

        moved, fall = last.weights - start, first.value - last.value
        bend = remainder.value - base - float(tangent @ moved)
        if not self._fell(fall, bend, float(self.diagonal[spots] @ moved**2)):
            self.move_to(before, fields_before)
        size = max(last.value, self.merit.size)
        self.settled = self.merit.update(self.fields, converged=fall < _CONVERGED * size)
        return fall / size

    def _fell(self, fall: float, bend: float, squared_length: float) -> bool:
        """Whether the true merit fell, given that the remainder rose by `bend` above its tangent.

        Where the tangent proves too hopeful, the next round is damped by the curvature that it lacked.
        """
        error = bend - self._damping * squared_length / 2
        if error <= max(fall / 2, 1e-6 * self.merit.size):
            self._damping /= 2
            return True
        self._damping = 2 * bend / squared_length
        return error <= fall

    def _working_set(self, upper: Floats, gradient: Floats) -> Ints:
        on = self.weights > 0
        wanting = np.flatnonzero(~on & (gradient < 0) & (upper > 0))
        room = max(_LEAST_NEWCOMERS, int(_NEWCOMERS * np.count_nonzero(on)))
        order = np.argsort(gradient[wanting] / np.sqrt(self.diagonal[wanting]), kind="stable")
        on[wanting[order[:room]]] = True
        return np.flatnonzero(on)

    def _descend(self, here: Trial, attempt: Callable[[Floats], Trial], limits: Limits, steps: int) -> Trial:
        gradient = here.gradient()
        for _ in range(steps if self._go_on(None) else 0):
            there = self._line_search(here, gradient, attempt, limits)
            if there is None:
                if self._curvature.forget():
                    continue
                break
            new_gradient = there.gradient()
            self._curvature.learn(there.weights - here.weights, new_gradient - gradient)
            here, gradient = there, new_gradient
            if not self._go_on(here.score):
                break
        return here

    def _line_search(
        self, here: Trial, gradient: Floats, attempt: Callable[[Floats], Trial], limits: Limits
    ) -> Trial | None:
        """Backtracks along the projected quasi-Newton direction until the merit falls enough."""
        x = here.weights
        lower, upper, gradient = limits.box(x, gradient)
        direction = self._curvature.direction(gradient, free=np.where(gradient > 0, x > lower, x < upper))
        length = 1.0
        for _ in range(20):
            weights = np.clip(x + length * direction, lower, upper)
            promised = float(gradient @ (x - weights))
            if abs(promised) <= _NOISE * max(here.value, self.merit.size):
                break
            if promised < 0:  # the bounds took the descent out of this step; a shorter one keeps it
                length /= 4
                continue
            if not self._curvature.step and promised > self.merit.size:  # no sense of scale yet
                length *= self.merit.size / promised / 2
                continue
            there = attempt(weights)
            if here.value - there.value >= 1e-4 * promised:
                return there
            length *= min(0.5, max(0.1, promised / (2 * (there.value - here.value + promised))))
        return None
