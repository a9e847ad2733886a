"""The machine's minimum spot weight g: each weight is 0 or at least g."""

import numpy as np

from letplan.model.arrays import Floats


def round_to_minimum(weights: Floats, g: float) -> Floats:
    """S of Eq. 14: the nearest deliverable weights."""
    return np.where(weights >= g / 2, np.maximum(weights, g), 0.0)


def carry_to_minimum(weights: Floats, g: float) -> Floats:
    """Deliverable weights with about the same sum, for a run that was cut short.

    Early in a run most weights are under g / 2, and Eq. 14 would lose them all. Here the light spots
    hand their weight on to the next in order, usually a neighbour, until it makes up g.
    """
    result = weights.copy()
    light = np.flatnonzero(weights < g)
    if len(light) and g > 0:
        filled = np.floor(np.cumsum(weights[light]) / g + 0.5)
        result[light] = g * (np.diff(filled, prepend=0) > 0)
    return result
