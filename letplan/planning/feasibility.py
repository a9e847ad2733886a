"""What cannot work, told before solving."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from letplan.model.arrays import Mask
from letplan.model.resolved_spec import Goal, ResolvedSpec
from letplan.objective.goals import goal_label, limited_voxels


def unreached_targets(reached: Mapping[str, Mask], voxel_cc: float) -> Iterator[str]:
    """`reached` says for each voxel of each target whether any spot gives it dose."""
    for name, own in reached.items():
        if count := int(np.count_nonzero(~own)):
            yield (
                f"Warning: no spot reaches {count:,} of the {len(own):,} voxels of {name} "
                f"({count * voxel_cc:.3g} cc), so no plan gives them dose. Add beams or spots that do."
            )


def contradictions(spec: ResolvedSpec) -> Iterator[str]:
    """Pairs of goals, the normalisation among them, that no dose could meet together, whatever the beams."""
    goals = [goal for goal in (spec.normalization, *spec.goals) if goal and not (goal.skipped or goal.beams)]
    sides = [side for goal in goals for side in goal.sides]
    lower, upper = ([side for side in sides if (side.maximum is None) == own] for own in (True, False))
    for low, high in product(lower, upper):
        if low.quantity == high.quantity and _exclusive(spec, low, high):
            yield f"Warning: {goal_label(low)} contradicts {goal_label(high)}: no plan can meet both."


def _exclusive(spec: ResolvedSpec, low: Goal, high: Goal) -> bool:
    """By counting: the voxels that one goal needs high and the other low must not be the same."""
    first, second = spec.structures[low.structure], spec.structures[high.structure]
    (floor, n_high), (ceiling, n_low) = limited_voxels(low, len(first)), limited_voxels(high, len(second))
    if floor <= ceiling * (1 + high.tolerance):
        return False
    shared = int(np.isin(first, second, kind="table").sum())
    within = shared == len(first)
    if low.kind == "mean":
        if high.kind == "mean":
            return within and floor * len(first) > ceiling * len(second) * (1 + high.tolerance)
        return within and n_low == len(second)
    n_high -= len(first) - shared  # as many as can be lie outside the other structure
    if high.kind == "mean":
        return floor * n_high > ceiling * len(second) * (1 + high.tolerance)
    return bool(max(0, n_high) + max(0, n_low - (len(second) - shared)) > shared)
