"""Iterative convex relaxation: Eq. 7 to 14 of Li et al. (2023)."""

import numpy as np

from letplan.model.arrays import Floats
from letplan.objective.frozen import FrozenProblem
from letplan.objective.operator import Fields, Operator
from letplan.objective.problem import Problem
from letplan.solvers.min_weight import carry_to_minimum, round_to_minimum
from letplan.solvers.run import PAPER_ITERATIONS, Run


def solve(problem: Problem, start: Floats, run: Run) -> Floats:
    operator, settings, g = problem.operator, problem.intent.solver, problem.intent.min_weight
    iterations = run.iterations or PAPER_ITERATIONS

    x, z, u = start, start, np.zeros_like(start)
    fields = operator.forward(x)
    best = carry_to_minimum(start, g)
    best_f = problem.score(operator.forward(best)).F

    for m in range(iterations):
        if run.cut_short:
            return best
        frozen = FrozenProblem(problem, fields)  # d and the active sets at x: Eq. 8 and 9
        if m == 0:
            lam = settings.lambda_scale * _typical_curvature(frozen, operator, len(x))
        for _ in range(settings.admm_steps):  # Eq. 7, by the ADMM steps of Eq. 12
            x, fields = x_step(frozen, operator, x, fields, z - u, lam, settings.cg_steps)
            z = round_to_minimum(x + u, g)  # Eq. 13
            u = u + x - z

        score = problem.score(operator.forward(z))
        run.record(score, iterations)
        if best_f > score.F:
            best, best_f = z, score.F
    return z  # only z keeps the minimum weight


def x_step(
    frozen: FrozenProblem, operator: Operator, x: Floats, fields: Fields, centre: Floats, lam: float, steps: int
) -> tuple[Floats, Fields]:
    """argmin F(x) + lam |x - centre|^2 (Eq. 11), by conjugate gradients on (H + lam) x = h + lam centre.

    Starts from x. Its channels are carried along, which saves a product at each end.
    """
    residual = lam * (centre - x) - frozen.half_gradient(fields)
    direction, size = residual, float(residual @ residual)
    for _ in range(steps):
        along = operator.forward(direction)
        bent = frozen.times(along) + lam * direction
        curvature = float(direction @ bent)
        if curvature <= 0:  # solved exactly
            break
        step = size / curvature
        x, residual = x + step * direction, residual - step * bent
        fields = {key: field + np.float32(step) * along[key] for key, field in fields.items()}
        size, previous = float(residual @ residual), size
        direction = residual + size / previous * direction
    return x, fields


def _typical_curvature(frozen: FrozenProblem, operator: Operator, n_spots: int) -> float:
    """|H 1| / |1|. The paper gives no lambda; as a share of this it does not depend on units."""
    return float(np.linalg.norm(frozen.times(operator.forward(np.ones(n_spots))))) / n_spots**0.5
