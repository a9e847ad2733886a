"""The part of the POLO model's score that a plan sets: 0.19 d + 0.018 k, with d the physical dose."""

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.resolved_spec import ResolvedSpec
from letplan.objective.quantities.quantity import Linearization, Quantity, Voxels

PER_GY, PER_GY_KEV_PER_UM = 0.19, 0.018
_LEAST_GY = 2.0  # the model was fitted on voxels with at least this


def _formula(_spec: ResolvedSpec, _voxels: Voxels, d: Floats, k: Floats) -> Linearization:
    """In Gy, as the dose that has the same score with no LET."""
    return d + PER_GY_KEV_PER_UM / PER_GY * k, (1.0, PER_GY_KEV_PER_UM / PER_GY)


def _reported(spec: ResolvedSpec, voxels: Voxels, d: Floats, k: Floats) -> Floats:
    return np.where(d < _LEAST_GY, -np.inf, _formula(spec, voxels, d, k)[0])


QUANTITY = Quantity("POLO score", ("d", "k"), _formula, reported=_reported, internal=True)
