"""Small seeded cases with dense matrices beside them, for tests against plain formulas."""

import numpy as np
from scipy import sparse

from letplan.model.case import Beams, Case, Spots, Structure
from letplan.model.grid import Grid
from letplan.model.matrix import Influence, SparseMatrix

SPEC = {
    "version": 1,
    "prescription": {"target": "CTV", "dose": 60, "fractions": 30},
    "structures": {"Ring": {"ring": "CTV", "mm": 6}, "Healthy": {"of": "Body", "minus": ["CTV"]}},
    "objectives": [
        {"structure": "CTV", "type": "l2", "value": "100%", "weight": 1},
        {"structure": "CTV", "type": "dvh_min", "value": "100%", "volume": "95%", "weight": 1},
        {"structure": "Healthy", "type": "l2", "value": 0, "weight": 0.05},
        {"structure": "Cord", "type": "mean_max", "value": 5, "weight": 0.01},
    ],
    "let_objectives": [{"structure": "Ring", "quantity": "let", "type": "l2", "value": 0, "weight": 0.001}],
}


def tiny_influence(grid, centres_zyx, shift_zyx=(0, 0, 0), width=1.3):
    """A blob of dose a spot, with LET rising to one side of it."""
    voxels = np.indices(grid.shape_zyx).reshape(3, -1).T
    offset = voxels[:, None, :] - (centres_zyx + np.array(shift_zyx))[None]
    dose = 0.02 * np.exp(-(offset**2).sum(axis=2) / (2 * width**2))
    dose[dose < 1e-4] = 0
    side = np.where(np.arange(len(centres_zyx)) % 2, 1, -1)
    let = (dose > 0) * 2.5 * np.exp(0.35 * side * offset[:, :, 2])
    return Influence(
        SparseMatrix.from_scipy(sparse.csc_array(dose.astype(np.float32)), "A"),
        let=SparseMatrix.from_scipy(sparse.csc_array(let.astype(np.float32)), "B"),
    )


def tiny_case(n_spots=60, seed=0, shifts=None):
    """A box of a target in a 7 x 9 x 11 grid. `shifts` maps scenario names to (z, y, x) in voxels."""
    rng = np.random.default_rng(seed)
    grid = Grid((7, 9, 11), (3.0, 4.0, 5.0), (-15.0, 10.0, 100.0))
    target, cord = np.zeros((2, *grid.shape_zyx), dtype=bool)
    target[2:5, 3:6, 3:8] = True
    cord[:, 7:9, 4:6] = True
    centres = rng.uniform((1, 2, 2), (5, 6, 8), (n_spots, 3))
    index = np.arange(n_spots)
    return Case(
        name="tiny",
        grid=grid,
        influence=tiny_influence(grid, centres),
        structures={
            "CTV": Structure("target", target),
            "Cord": Structure("oar", cord),
            "Body": Structure("body", np.ones(grid.shape_zyx, dtype=bool)),
        },
        ct_hu=np.zeros(grid.shape_zyx, dtype=np.int16),
        spots=Spots(index % 2, 100.0 + 5 * (index // 20), 5.0 * (index // 2 % 5), 5.0 * (index // 10 % 2)),
        beams=Beams(np.array([90.0, 270.0]), np.zeros(2), np.array([[0.0, 26.0, 115.0]] * 2)),
        scenarios={name: tiny_influence(grid, centres, shift) for name, shift in (shifts or {}).items()},
    )


def dense(influence):
    """A and C as float64 arrays."""
    dose = influence.dose.to_scipy().toarray().astype(float)
    if influence.let_dose is not None:
        return dose, influence.let_dose.to_scipy().toarray().astype(float)
    return dose, dose * influence.let.to_scipy().toarray()
