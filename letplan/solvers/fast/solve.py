"""The course of a `fast` run.

1. Descend with any weight from 0 up allowed, and soft penalties for the goals.
2. Turn up the minimum weight as a penalty, until each spot is off or at least at g, and stiffen the goals.
3. Descend on deliverable weights until F has settled and the enforced goals are met.
"""

import math
from dataclasses import replace

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.resolved_spec import SolverSettings
from letplan.objective.problem import Problem
from letplan.solvers.fast.budget import Budget
from letplan.solvers.fast.descent import Descent
from letplan.solvers.fast.lagrangian import GOAL_TOLERANCE
from letplan.solvers.fast.weight_limits import DECIDED, WeightLimits
from letplan.solvers.judging import best_of
from letplan.solvers.min_weight import carry_to_minimum, round_to_minimum
from letplan.solvers.run import Run

_THINNING = 7  # a cold run starts on about as many spots as a good plan uses; the gradient brings in others
_LEAST_SPOTS = 500  # fewer might leave parts of the target with no dose
# Times the tolerance, for the end of the first stage. The later ones go on descending, but a stiff penalty
# of a goal slows them.
_LOOSE, _LOOSE_WITH_DP, _LOOSE_WITH_CONVEX_GOALS = 8.0, 3.0, 0.4
_ANNEALED_STIFFNESS, _ANNEALING_ROUNDS = (0.3, 12.0), 8  # at the default tolerance
_LEAST_TOLERANCE = 2e-5  # which gives about _MOST_ROUNDS of them
# Of the minimum-weight penalty. At 1 it decides every spot.
_FIRST_STRENGTH, _WARM_STRENGTH, _LAST_STRENGTH = 0.01, 0.2, 2.0
_FIRST_COST = 0.003  # as a share of F, so that a large minimum weight starts at a lower strength
_GROWTH = 2.5  # of the strength, a round: slow enough for neighbours to make up for each choice
_MOST_ROUNDS = 60  # a stage; only goals that conflict get this far
# The shares of an iteration or time budget by which the first and the second stage end.
_RELAXED_UNTIL, _PENALIZED_UNTIL = 0.45, 0.85


def solve(problem: Problem, start: Floats, run: Run) -> Floats:
    g, most, budget = problem.min_weights, problem.max_weights, Budget(run)
    limits, tolerance = WeightLimits(g, most), problem.spec.solver.tolerance
    descent = Descent(problem, np.minimum(start if run.warm else thinned(start), most), budget)
    candidates = [carry_to_minimum(start, g, most)] if run.warm else []

    if descent.lagrangian.constraints and not descent.lagrangian.goals:
        _anneal(descent, budget, limits, tolerance)
    else:
        _solve_relaxed(descent, budget, limits, tolerance)
    if g.any():
        _decide_spots(descent, budget, limits, tolerance)
    for constraint in descent.lagrangian.goals:
        constraint.use_room()
    if any(constraint.goal.robust for constraint in descent.lagrangian.goals):
        descent.move_to(descent.weights)  # or the next round would still aim inside, and seem settled
    # Where sweeps cost next to nothing, go on to the digits that float32, or the goals' tolerance, allow.
    tolerance *= np.clip((problem.n_spots / 2000) ** 3, 0.2 if descent.lagrangian.constraints else 1e-4, 1)
    settled, plans = _polish(descent, budget, replace(limits, strength=DECIDED), tolerance)
    candidates += plans
    run.finish(settled, descent.residuals(limits))
    run.prices = descent.lagrangian.prices

    if not budget.allows_sweep():
        candidates += [carry_to_minimum(weights, g, most) for weights in (descent.weights, start)]
    return best_of(problem, candidates)


def thinned(start: Floats) -> Floats:
    """A cold start: about the same dose from a few of the spots."""
    share = min(1.0, max(1 / _THINNING, _LEAST_SPOTS / max(1, int(np.count_nonzero(start)))))
    # At random, since a fixed stride could fall in step with the energy layers.
    kept = start * (np.random.default_rng(0).random(len(start)) < share)
    return kept / share if kept.any() else start


def _solve_relaxed(descent: Descent, budget: Budget, limits: WeightLimits, tolerance: float) -> None:
    """Until the augmented Lagrangian, which estimates the final F, has levelled off."""
    lagrangian, merits = descent.lagrangian, []
    free, convex = not lagrangian.constraints, all(own.convex for own in lagrangian.constraints)
    tolerance *= _LOOSE if free else _LOOSE_WITH_CONVEX_GOALS if convex else _LOOSE_WITH_DP
    if convex and not free:  # the optimum is within reach, and the fewer the spots, the less a round costs
        tolerance *= np.clip(len(descent.weights) / 20_000, 0.2, 1)
    for _ in range(_MOST_ROUNDS if convex else _MOST_ROUNDS // 2):
        fall = descent.round(limits)
        merits.append(descent.merit)
        # At first the multipliers raise it about as fast as the sweeps lower it.
        level = lagrangian.dual_steps > 4 and np.ptp(merits[-3:]) < 2 * tolerance * lagrangian.size
        if (fall < tolerance if free else level) or not budget.allows_sweep():
            return
        if limits.g.any() and budget.spent >= _RELAXED_UNTIL:
            return


def _anneal(descent: Descent, budget: Budget, limits: WeightLimits, tolerance: float) -> None:
    """The first stage where the normalisation is the only constraint, so that none has to give way.

    The voxels that it spares settle while its penalty grows, and hardly at all while that stays the same.
    """
    rounds = round(_ANNEALING_ROUNDS * math.sqrt(SolverSettings.tolerance / max(tolerance, _LEAST_TOLERANCE)))
    ladder = np.geomspace(*_ANNEALED_STIFFNESS, max(rounds, 2))
    finished = budget.warm and not limits.undecided(descent.weights)  # the softest penalties would undo it
    for stiffness in ladder[ladder >= 1] if finished else [ladder[0], *ladder]:
        descent.lagrangian.stiffness = stiffness
        descent.round(limits)
        if not budget.allows_sweep() or budget.spent >= _RELAXED_UNTIL:
            return


def _decide_spots(descent: Descent, budget: Budget, limits: WeightLimits, tolerance: float) -> None:
    # A warm start that needed little change has its spots decided already.
    strength = _WARM_STRENGTH if budget.warm and descent.rounds <= 3 else _FIRST_STRENGTH
    if cost := replace(limits, strength=1.0).penalty(descent.weights, descent.diagonal):
        strength = min(strength, _FIRST_COST * descent.lagrangian.size / cost)
    first = strength
    while strength < _LAST_STRENGTH and budget.allows_sweep():
        if strength >= _FIRST_STRENGTH:  # else stiff goals would hold the plan still while spots are decided
            descent.lagrangian.stiffen(descent.readings, descent.fall)
        fall = descent.round(replace(limits, strength=strength))
        if fall < tolerance and not limits.undecided(descent.weights):
            return
        late = min(1.0, (budget.spent - _RELAXED_UNTIL) / (_PENALIZED_UNTIL - _RELAXED_UNTIL))
        strength = max(_GROWTH * strength, first * (_LAST_STRENGTH / first) ** late)


def _polish(
    descent: Descent, budget: Budget, limits: WeightLimits, tolerance: float
) -> tuple[bool, list[Floats]]:
    """Whether it converged, and the plans to choose from: the last, or several if it did not."""
    plans = []
    for done in range(_MOST_ROUNDS + 1):
        if limits.undecided(descent.weights):
            descent.move_to(round_to_minimum(descent.weights, limits.g))
        plans.append(descent.weights)
        if done == _MOST_ROUNDS or not budget.allows_sweep():
            break
        descent.lagrangian.stiffen(descent.readings, descent.fall)
        settled = descent.round(limits) < tolerance and not limits.undecided(descent.weights)
        if settled and descent.lagrangian.shortfall(descent.readings) < GOAL_TOLERANCE:
            return True, [descent.weights]
    return False, plans[-8:]
