"""Variable-RBE models of the linear-quadratic family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from letplan.model.arrays import Floats

# For alpha/beta r of photons: RBEmax = a + b L and RBEmin = c + e L, as (a, b, c, e).
_MODELS: dict[str, Callable[[Floats], tuple[float, Any, float, Any]]] = {
    "mcnamara": lambda r: (0.99064, 0.35605 / r, 1.1012, -0.0038703 * np.sqrt(r)),
    "wedenberg": lambda r: (1.0, 0.434 / r, 1.0, 0.0),
    "carabe": lambda r: (0.843, 0.154 * 2.686 / r, 1.09, 0.006 * 2.686 / r),
}


def weighted_dose(
    model: str, dose_gy: Floats, let_kev_per_um: Floats, alpha_beta_gy: Floats
) -> tuple[Floats, Floats, Floats]:
    """RBE times the dose of one fraction, and its derivatives by that dose and by LET."""
    r = alpha_beta_gy
    a, b, c, e = _MODELS[model](r)
    rbe_max, rbe_min = a + b * let_kev_per_um, c + e * let_kev_per_um
    effect = dose_gy * (r * rbe_max + dose_gy * rbe_min**2)
    root = np.sqrt(r**2 + 4 * effect)
    by_dose = (r * rbe_max + 2 * dose_gy * rbe_min**2) / root
    by_let = dose_gy * (r * b + 2 * dose_gy * rbe_min * e) / root
    # Equal to (root - r) / 2, which would cancel as the dose goes to zero.
    return 2 * effect / (root + r), by_dose, by_let
