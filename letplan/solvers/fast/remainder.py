"""What the sketch leaves out of F, as a tangent that is renewed after each round."""

import numpy as np

from letplan.kernels.panels import aligned_zeros
from letplan.model.arrays import Floats, Ints
from letplan.objective.operator import NOMINAL_DOSE, Fields
from letplan.objective.problem import Problem


class Remainder:
    """F less the sketch's F, and its gradient, at the weights last given to `move_to`.

    A gradient over all spots costs as much as many steps. So only that of the working set is always
    current; the other spots keep an older one, which serves to choose among them.
    """

    def __init__(self, problem: Problem, sketch: Problem) -> None:
        self._signed = () if sketch is problem else ((1, problem), (-1, sketch))
        self._pulls: list[Floats] = []
        self.value = 0.0
        self.gradient = np.zeros(problem.n_spots)

    def move_to(self, weights: Floats, sketch_fields: Fields) -> None:
        self.value, self._pulls = 0.0, []
        for sign, problem in self._signed:
            matrix = problem.operator.matrices[NOMINAL_DOSE]
            fields = {NOMINAL_DOSE: matrix.forward(weights)} if sign > 0 else sketch_fields
            self._pulls.append(aligned_zeros(matrix.tiling.n_slots))
            self.value += sign * problem.squares.add(fields, {NOMINAL_DOSE: self._pulls[-1]})

    def renew_gradient(self, spots: Ints) -> None:
        self.gradient[spots] = 0
        for (sign, problem), pull in zip(self._signed, self._pulls, strict=True):
            self.gradient[spots] += sign * problem.operator.matrices[NOMINAL_DOSE].columns(spots).adjoint(
                pull
            )
