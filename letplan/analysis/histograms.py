"""Cumulative volume histograms: DVH, LVH and BVH."""

import math

import numpy as np

from letplan.model.arrays import Floats

MAX_STEPS = 1000
# Maps are stored in single precision, so a voxel normalised to exactly a level may lie just under it.
LEVEL_TOLERANCE = 1e-6


def round_levels(top: float) -> Floats:
    """Levels from 0 to just past `top`, a round step apart (1, 2 or 5 times a power of ten)."""
    least_step = (top if top > 0 else 1.0) / MAX_STEPS
    decade = math.floor(math.log10(least_step))
    step = next(s for s in (m * 10.0**decade for m in (1, 2, 5, 10)) if s >= least_step)
    count = math.floor(top * (1 + 2 * LEVEL_TOLERANCE) / step) + 2
    return np.round(step * np.arange(count), -decade)


def volume_percent(values: Floats, levels: Floats) -> Floats:
    """For each level, the percentage of the values that reach it."""
    below = np.searchsorted(np.sort(values.astype(np.float64)), levels * (1 - LEVEL_TOLERANCE))
    return 100 * (values.size - below) / values.size
