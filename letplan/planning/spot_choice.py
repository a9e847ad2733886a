"""Which spots a plan may use under `delivery.max_beams` and `delivery.max_layers`."""

import time

import numpy as np

from letplan.model.arrays import Floats, Mask
from letplan.model.case import Spots
from letplan.objective.problem import Problem
from letplan.planning.beam_choice import keep_beams
from letplan.planning.group_sparsity import keep_groups
from letplan.solvers.fast.solve import thinned
from letplan.solvers.run import Run

_LAYER_ROUNDS = 40  # twice as many lower F by another 0.1%
_TIME_SHARE = 0.6  # of what is left of a time limit, for each choice


def choose_spots(problem: Problem, spots: Spots, start: Floats, run: Run) -> tuple[Mask, Floats] | None:
    """The allowed spots, and weights to go on from. None if the case keeps the limits whatever the weights.

    Beams are chosen first, and then layers among theirs. The searches do not count as iterations of `run`.
    """
    spec, allowed = problem.spec, np.ones(problem.n_spots, dtype=bool)
    if not (spec.max_beams or spec.max_layers):
        return None
    weights = np.minimum(start if run.warm else thinned(start), problem.max_weights)
    if spec.max_beams and (count := len(np.unique(spots.beam))) > spec.max_beams:
        run.monitor.stage(f"Choosing {spec.max_beams} of {count} beams")
        allowed, weights = keep_beams(problem, spots.beam, spec.max_beams, weights, search_run(run))
        problem = problem.allowing(allowed)
    if spec.max_layers and (count := len(np.unique(spots.layer[allowed]))) > spec.max_layers:
        run.monitor.stage(f"Choosing {spec.max_layers} of {count} energy layers")
        kept, weights = keep_groups(
            problem, spots.layer, spec.max_layers, weights, search_run(run), _LAYER_ROUNDS
        )
        allowed = allowed & kept
    return None if allowed.all() else (allowed, weights)


def search_run(run: Run, warm: bool = False) -> Run:
    """For a search before the run proper, with a share of its time."""
    now = time.perf_counter()
    deadline = None if run.deadline is None else now + _TIME_SHARE * (run.deadline - now)
    return Run(run.monitor, deadline=deadline, warm=warm)
