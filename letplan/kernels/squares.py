"""Weighted least squares over a whole field, in one pass."""

import numpy as np

from letplan.kernels.compiler import kernel
from letplan.model.arrays import Floats


@kernel("f4[], f4[], f4[], f4[]", reorder_sums=True)
def add_squares(field: Floats, weights: Floats, aims: Floats, gradient: Floats) -> float:
    """Gives sum w (field - aim)^2, and adds its gradient to `gradient`."""
    total = 0.0
    for i in range(len(field)):
        residual = field[i] - aims[i]
        weighted = weights[i] * residual
        gradient[i] += weighted + weighted
        total += np.float64(weighted * residual)
    return total
