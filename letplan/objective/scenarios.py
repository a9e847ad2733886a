"""How the nominal and the error scenarios make one number. The nominal one is always number 0.

expected    the mean over the scenarios
worst       the value in the scenario where it is worst
voxelwise   the value on a map that has, in each voxel, the worst of the scenarios
"""

from collections.abc import Callable

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.resolved_spec import ResolvedSpec


class Spread:
    """A quantity on some voxels, a scenario at a time: a figure of each, and each voxel's least and most."""

    def __init__(self, figure: Callable[[Floats], float]) -> None:
        self.figure, self.each = figure, list[float]()
        self.lowest: Floats = np.empty(0)
        self.highest: Floats = np.empty(0)

    def add(self, values: Floats) -> None:
        """NaN stands for a voxel whose row the scenario lacks, and makes the figure NaN."""
        self.lowest = np.minimum(self.lowest, values) if self.each else values
        self.highest = np.maximum(self.highest, values) if self.each else values
        self.each.append(np.nan if np.isnan(values).any() else self.figure(values))

    def voxelwise(self, side: int, reference: float = 0.0) -> float:
        """The figure of the maximum (1), of the minimum (-1), or of whichever is further from `reference`."""
        if np.isnan(self.highest).any():
            return np.nan
        high = side > 0 if side else self.highest - reference >= reference - self.lowest
        return self.figure(np.where(high, self.highest, self.lowest))


def scenario_shares(spec: ResolvedSpec, sums: Floats) -> Floats:
    """Each scenario's share in F, given its sum of the robust terms."""
    if spec.robust_mode == "worst":
        return (np.arange(len(sums)) == np.argmax(sums)).astype(float)
    return expected_shares(spec, len(sums))


def expected_shares(spec: ResolvedSpec, n_scenarios: int) -> Floats:
    """Each scenario's share in the mean of robust terms."""
    if spec.scenario_weights is None or n_scenarios == 1:
        return np.full(n_scenarios, 1 / n_scenarios)
    return spec.scenario_weights
