"""What can be optimised in a voxel, as a function of the channels there.

A channel is linear in the weights x: with n fractions, `d` is n A x, `k` is n C x, and `dirty` is the
part of `d` from entries of high LET.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from letplan.model.arrays import Floats, Ints
from letplan.model.intent import Intent
from letplan.objective.rbe import weighted_dose

# The values, and their derivative by each channel: a number, or one a voxel.
Reading: TypeAlias = tuple[Floats, tuple[Any, ...]]
Voxels: TypeAlias = Ints | slice


@dataclass(frozen=True)
class Quantity:
    channels: tuple[str, ...]
    read: Callable[..., Reading]  # of the intent, the voxels, and each channel there
    # What ICR takes as linear for one iteration, where that is not the tangent.
    read_frozen: Callable[..., Reading] | None = None


def scale(quantity: str, intent: Intent) -> float:
    """The size that makes a residual dimensionless: 1 keV/um, or the prescription."""
    return 1.0 if quantity == "let" else intent.prescription_gy


def _dose(intent: Intent, _voxels: Voxels, d: Floats) -> Reading:
    return intent.rbe * d, (intent.rbe,)


def _let_frozen(intent: Intent, _voxels: Voxels, d: Floats, k: Floats) -> Reading:
    """Eq. 7 and S10: d in the denominator counts as a constant."""
    floored = np.maximum(d, intent.dose_floor_gy)
    inverse = np.divide(1.0, floored, out=np.zeros_like(floored), where=floored > 0)
    return k * inverse, (0.0, inverse)


def _let(intent: Intent, voxels: Voxels, d: Floats, k: Floats) -> Reading:
    """Eq. 5, with the derivative of Eq. S13."""
    let, (_, inverse) = _let_frozen(intent, voxels, d, k)
    return let, (-let * inverse * (d > intent.dose_floor_gy), inverse)


def _let_dose(intent: Intent, _voxels: Voxels, k: Floats) -> Reading:
    return intent.let_c_um_per_kev * k, (intent.let_c_um_per_kev,)


def _bio_dose(intent: Intent, _voxels: Voxels, d: Floats, k: Floats) -> Reading:
    """Eq. 1."""
    return d + intent.let_c_um_per_kev * k, (1.0, intent.let_c_um_per_kev)


def _rbe_dose(intent: Intent, voxels: Voxels, d: Floats, k: Floats) -> Reading:
    assert intent.rbe_model is not None and intent.alpha_beta_gy is not None
    n = intent.fractions
    let, (let_by_d, let_by_k) = _let(intent, voxels, d, k)
    weighted, by_dose, by_let = weighted_dose(intent.rbe_model, d / n, let, intent.alpha_beta_gy[voxels])
    return n * weighted, (by_dose + n * by_let * let_by_d, n * by_let * let_by_k)


def _dirty_dose(_intent: Intent, _voxels: Voxels, dirty: Floats) -> Reading:
    return dirty, (1.0,)


QUANTITIES = {
    "dose": Quantity(("d",), _dose),
    "let": Quantity(("d", "k"), _let, _let_frozen),
    "let_dose": Quantity(("k",), _let_dose),
    "bio_dose": Quantity(("d", "k"), _bio_dose),
    "rbe_dose": Quantity(("d", "k"), _rbe_dose),
    "dirty_dose": Quantity(("dirty",), _dirty_dose),
}


def reported_let(intent: Intent, d: Floats, k: Floats) -> Floats:
    """LET in maps, metrics and goals: 0 under the dose floor, where the ratio means little."""
    return np.divide(k, d, out=np.zeros_like(k), where=(d >= intent.dose_floor_gy) & (d > 0))
