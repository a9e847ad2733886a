"""Optimising under computed errors, with only the columns and rows of their matrices that can matter.

A plan uses about a tenth of the spots, and an upper limit binds only where the dose comes near it. So:

1. A rough plan is made with all the spots, under four of the errors.
2. Its spots, and those that it comes nearest to using, are the working set. The plan is made from these under
   all the errors, with each upper limit on the voxels that the rough plan takes near it.
3. The evaluator judges the whole body. If other voxels break a limit, they join, and step 2 goes on.

The columns are exact, so the working set costs a little of F, and a goal is never met only in a model.
"""

from dataclasses import replace

import numpy as np

from letplan.analysis.evaluator import Scores
from letplan.model.arrays import Floats, Ints
from letplan.model.case import Case
from letplan.model.resolved_spec import Goal, ResolvedSpec
from letplan.objective.goals import limited_voxels
from letplan.objective.matrix_cache import MatrixCache, RequiredRows
from letplan.objective.memory import LEAST_WORKING_SET, scenarios_bytes
from letplan.objective.operator import Readings
from letplan.objective.problem import Problem
from letplan.patient.masks import within_mm
from letplan.planning.priorities import CEILING_OF_ALL, with_ceiling
from letplan.planning.solving import Solution, settle_conflicts, solve_under_all_goals
from letplan.planning.spot_choice import choose_spots, search_run
from letplan.solvers.fast.budget import Budget
from letplan.solvers.fast.descent import Descent
from letplan.solvers.fast.solve import thinned
from letplan.solvers.fast.weight_limits import WeightLimits
from letplan.solvers.judging import delivered_readings, missed_goals
from letplan.solvers.methods import METHODS
from letplan.solvers.run import Run
from letplan.system.memory import require_memory, return_freed
from letplan.system.threads import Workers

# The rough plan ends after this many steps of its multipliers, or rounds. The last steps hold the goals closely.
_ROUGH_STEPS, _MOST_ROUGH_ROUNDS, _STIFF_STEPS = 6, 14, 2
# Spots come and go, and their gradients swing with the multipliers, so both are taken over several rounds.
_STEPS_OF_GRADIENT = 4
_SET_SIZE = 1.7  # times the spots that the rough plan has used
_NEAR_MISS = 0.02  # of a limit: twice the spots may make up for no more
# Shares of a limit. A voxel is watched if its nominal value reaches the first, or if one within the errors'
# reach reaches the second.
_NEAR, _NEAR_BESIDE = 0.75, 0.9
_DEPTH_MM = 50.0  # of water: a range error moves the dose by its share of about this, seen from the side
_MOST_RETURNS = 3  # to step 2


def needs_working_set(rows: RequiredRows) -> bool:
    """The paper's methods have no working set: they get every column."""
    return bool(rows.spec.errors) and rows.n_scenarios > 1 and METHODS[rows.spec.solver.method].own_stop


class WorkingSet:
    def __init__(self, case: Case, rows: RequiredRows, cache: MatrixCache, workers: Workers) -> None:
        self._case, self._spec, self._terms = case, rows.spec, rows.terms
        self._cache, self._workers, self._returns = cache, workers, 0
        self.nominal = self._problem(rows.spec.nominal, None)
        self._ranked: Ints = np.arange(case.n_spots)  # the working set is the first `_count` of these
        self._count, self._doubled = case.n_spots, False

    def solve(self, start: Floats, run: Run) -> Solution:
        self._spec, errors = self._watching(start), self._spec.errors
        if self._case.n_spots > LEAST_WORKING_SET and len(self._spec.scenarios) > len(errors.few()):
            rough = self._rough_plan(start, run)
            self._spec = self._watching(rough)
            start, run.warm = start if run.warm else rough, True
        return self.solve_again(start, run)

    def solve_again(self, start: Floats, run: Run) -> Solution:
        """Step 2. Goals that are only just missed get twice the spots, before any gives way."""
        spots, problem = self._on_working_set(run)
        assert self._case.spots is not None
        spec = problem.spec
        problem, found = solve_under_all_goals(problem, self._case.spots.subset(spots), start[spots], run)
        if (
            not run.over
            and not self._doubled
            and self._count < len(self._ranked)
            and _just_missed(problem, found)
        ):
            self._count, self._doubled, run.warm = 2 * self._count, True, True
            del problem
            return self.solve_again(self._whole(spots, found), run)
        solution = settle_conflicts(problem, found, run, spec)
        return solution._replace(weights=self._whole(spots, solution.weights))

    def _on_working_set(self, run: Run) -> tuple[Ints, Problem]:
        """A run that is over only needs its weights made deliverable, which takes no errors."""
        spec, spots = self._spec, np.sort(self._ranked[: self._count])
        if run.over:
            return spots, self.nominal.on_spots(spots)
        run.monitor.stage(
            f"Computing {len(spots):,} spots under {len(spec.scenarios)} errors of {spec.errors}"
        )
        require_memory(
            scenarios_bytes(self._case, spec, len(spots)), f"Optimising under errors of {spec.errors}"
        )
        return spots, self._problem(spec, spots).on_spots(spots)

    def _whole(self, spots: Ints, weights: Floats) -> Floats:
        return np.bincount(spots, weights, self._case.n_spots).astype(float)

    def watches_more(self, scores: Scores) -> bool:
        """Step 3: whether voxels that were not watched break a limit. They are watched from now on."""
        goals = list(self._spec.goals)
        for i, (goal, row) in enumerate(zip(goals, scores.metrics["goals"], strict=True)):
            if goal.watched is not None and row["met"] is False:
                voxels, level = self._spec.structures[goal.structure], limited_voxels(goal, 1)[0]
                highest = scores.maps[f"{goal.quantity}_max"].ravel()[voxels]
                if len(np.setdiff1d(voxels[highest > level], goal.watched)):
                    goals[i] = replace(
                        goal, watched=np.union1d(goal.watched, voxels[highest > _NEAR_BESIDE * level])
                    )
        more = any(new is not old for new, old in zip(goals, self._spec.goals, strict=True))
        self._spec, self._returns = replace(self._spec, goals=tuple(goals)), self._returns + 1
        return more and self._returns <= _MOST_RETURNS

    def _problem(self, spec: ResolvedSpec, spots: Ints | None) -> Problem:
        return_freed()
        problem = self._cache.problem(
            RequiredRows(spec, self._terms, spec.enforced_goals, spots), self._workers
        )
        self._cache.drop_errors()  # they go with the problem
        return_freed()
        return problem

    def _rough_plan(self, start: Floats, run: Run) -> Floats:
        """Step 1, which ranks the spots. Beams and layers are chosen here, where every spot can compete."""
        spec, few, allowed = self._spec, self._spec.errors.few(), self.nominal.max_weights > 0
        run.monitor.stage(f"Choosing among {self._case.n_spots:,} spots, under {len(few)} of the errors")
        spec = replace(spec, scenarios={name: spec.scenarios[name] for name in few}, scenario_weights=None)
        problem, used = self._problem(spec, None), (start > 0) & run.warm
        assert self._case.spots is not None
        if choice := choose_spots(problem, self._case.spots, start, run):
            allowed, start = choice
        elif not run.warm:
            start = thinned(start)
        spec = replace(spec, max_weight=np.where(allowed, problem.max_weights, 0.0))
        problem = problem.with_spec(with_ceiling(spec, CEILING_OF_ALL, 1) if spec.enforced_goals else spec)
        budget, free = (
            Budget(search_run(run, warm=True)),
            WeightLimits(problem.min_weights, problem.max_weights),
        )
        descent, slopes = Descent(problem, np.minimum(start, free.most), budget), np.zeros(problem.n_spots)
        for _ in range(_MOST_ROUGH_ROUNDS):
            if (left := _ROUGH_STEPS - descent.lagrangian.dual_steps) <= 0 or not budget.allows_sweep():
                break
            if left <= _STIFF_STEPS:
                descent.lagrangian.stiffen(descent.readings, 0.0)
            descent.round(free)
            used |= (descent.weights > 0) & (descent.lagrangian.dual_steps > 0)
            if left <= _STEPS_OF_GRADIENT:
                slopes += descent.full_gradient() / descent.norms
        used = (used | (descent.weights > 0)) & allowed
        self._ranked = np.lexsort((slopes, ~used, ~allowed))[: np.count_nonzero(allowed)]
        self._count = max(int(_SET_SIZE * used.sum()), LEAST_WORKING_SET)
        return descent.weights

    def _watching(self, weights: Floats) -> ResolvedSpec:
        readings = Readings(self.nominal.operator.forward(weights))
        return replace(self._spec, goals=tuple(self._watched(goal, readings) for goal in self._spec.goals))

    def _watched(self, goal: Goal, readings: Readings) -> Goal:
        spec, grid = self._spec, self._case.grid
        if (
            not (goal in spec.enforced_goals and goal.robust and goal.is_ceiling)
            or goal.structure in spec.targets
        ):
            return goal
        voxels, level = spec.structures[goal.structure], limited_voxels(goal, 1)[0]
        shares = readings.reported(self.nominal.sampler(goal.structure, goal.quantity)) / max(level, 1e-12)
        high = np.zeros(grid.n_voxels, dtype=bool)
        high[voxels] = shares >= _NEAR_BESIDE
        if goal.quantity == "dose":  # also what lies just outside the structure may move into it
            body = self.nominal.sampler(goal.structure, "dose", only=spec.body)
            high[spec.body] |= readings.values(body) >= _NEAR_BESIDE * level
        reach_mm = max(spec.errors.setup_xyz_mm) + _DEPTH_MM * spec.errors.range_percent / 100
        near = within_mm(high.reshape(grid.shape_zyx), grid, reach_mm).ravel()[voxels] | (shares >= _NEAR)
        near[np.argmax(shares)] = True
        return replace(goal, watched=voxels[near])


def _just_missed(problem: Problem, weights: Floats) -> bool:
    missed = missed_goals(problem, weights, problem.spec.enforced_goals)
    readings = delivered_readings(problem, weights)
    return any(problem.miss(goal, readings) < _NEAR_MISS for goal in missed)
