"""Dose, LET and the other quantities of a plan on the whole grid, in float64."""

from collections.abc import Mapping

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.matrix import Influence
from letplan.model.plan import Plan
from letplan.model.resolved_spec import ResolvedSpec
from letplan.objective.exact import exact_channels, shown_quantities
from letplan.objective.quantities import QUANTITIES
from letplan.system.threads import start_workers

Channels = Mapping[str, Floats]
_BY_BEAM = ("dose", "let")


def quantity_maps(spec: ResolvedSpec, channels: Channels, influence: Influence) -> dict[str, Floats]:
    """A flat map a quantity, with NaN in the voxels whose rows the scenario lacks."""
    maps = {}
    for name in shown_quantities(spec, influence.has_let):
        quantity = QUANTITIES[name]
        parts = [channels[channel] for channel in quantity.channels]
        values = quantity.values(spec, slice(None), *parts)
        maps[name] = (
            values if influence.filled is None else np.where(influence.filled.ravel(), values, np.nan)
        )
    return maps


def beam_maps(case: Case, spec: ResolvedSpec, plan: Plan) -> dict[int, dict[str, Floats]]:
    """The dose and LET of each beam that has any weight, of shape_zyx: the plan's own, or from the case."""
    if case.spots is None:
        return {}
    found = {}
    for beam in np.unique(case.spots.beam[plan.weights > 0]).tolist():
        maps = {name: plan.maps[key] for name in _BY_BEAM if (key := f"beam{beam}_{name}") in plan.maps}
        if not maps and case.influence.usual_nnz:
            with start_workers() as workers:
                weights = np.where(case.spots.beam == beam, plan.weights, 0)
                channels = exact_channels(case, case.influence, spec, weights, workers)
            flat = quantity_maps(spec, channels, case.influence)
            maps = {n: flat[n].astype(np.float32).reshape(case.grid.shape_zyx) for n in _BY_BEAM if n in flat}
        if maps:
            found[beam] = maps
    return found
