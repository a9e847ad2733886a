"""The distance from points (x, y, z, value) to the graph of a field that is trilinear between its samples.

The search visits cells and not a lattice of trial points, so no steep slope can slip between two of those.
Only a cell whose box and range of values could hold a nearer point is searched.
"""

import math

import numpy as np

from letplan.kernels.compiler import helper, kernel
from letplan.model.arrays import Floats

# Coordinate descent closes about 2 / slope^2 of the gap in a sweep. With these it ends within 0.01 of the
# least distance for slopes up to 30, in the units of the arguments.
_MAX_SWEEPS = 2000
_LEAST_GAIN = 1e-7


@helper
def _line_minimum(aim: float, step: float, at_0: float, at_1: float) -> float:
    """The t in [0, 1] that minimises (step (t - aim))^2 + (at_0 + t (at_1 - at_0))^2."""
    slope = at_1 - at_0
    return min(max((step * step * aim - at_0 * slope) / (step * step + slope * slope), 0.0), 1.0)


@helper
def _bilinear(a: float, b: float, c: float, d: float, fast: float, slow: float) -> float:
    return (a + fast * (b - a)) * (1 - slow) + (c + fast * (d - c)) * slow


@helper
def _cell_minimum(c: Floats, x: float, y: float, z: float, step: Floats) -> float:
    """The least squared distance in a cell. `c` is the field less the point's value at its corners,
    x fastest; (x, y, z) is the point, in cells from the first corner.
    """
    u, v, w, last = min(max(x, 0.0), 1.0), min(max(y, 0.0), 1.0), min(max(z, 0.0), 1.0), math.inf
    for _ in range(_MAX_SWEEPS):
        low, high = _bilinear(c[0], c[2], c[4], c[6], v, w), _bilinear(c[1], c[3], c[5], c[7], v, w)
        u = _line_minimum(x, step[0], low, high)
        low, high = _bilinear(c[0], c[1], c[4], c[5], u, w), _bilinear(c[2], c[3], c[6], c[7], u, w)
        v = _line_minimum(y, step[1], low, high)
        low, high = _bilinear(c[0], c[1], c[2], c[3], u, v), _bilinear(c[4], c[5], c[6], c[7], u, v)
        w = _line_minimum(z, step[2], low, high)
        apart = (step[0] * (u - x)) ** 2 + (step[1] * (v - y)) ** 2 + (step[2] * (w - z)) ** 2
        square = apart + (low + w * (high - low)) ** 2
        if last - square < _LEAST_GAIN:
            break
        last = square
    return square


@helper
def _cells_within(at: float, reach: float, count: int) -> range:
    return range(max(math.floor(at - reach), 0), min(math.floor(at + reach), count - 2) + 1)


@helper
def _search(field: Floats, step: Floats, point: Floats, reach: float, best: float, corners: Floats) -> float:
    """`best`, a squared distance, or a lesser one from the cells within `reach` of the point."""
    x, y, z, value = point[0], point[1], point[2], point[3]
    for k in _cells_within(z, reach / step[2], field.shape[0]):
        gap_z = (step[2] * max(k - z, z - k - 1, 0.0)) ** 2
        for j in _cells_within(y, reach / step[1], field.shape[1]):
            gap_yz = gap_z + (step[1] * max(j - y, y - j - 1, 0.0)) ** 2
            if gap_yz >= best:
                continue
            for i in _cells_within(x, reach / step[0], field.shape[2]):
                gap = gap_yz + (step[0] * max(i - x, x - i - 1, 0.0)) ** 2
                if gap >= best:
                    continue
                low, high = math.inf, -math.inf
                for n in range(8):
                    corners[n] = field[k + (n >> 2), j + (n >> 1 & 1), i + (n & 1)] - value
                    low, high = min(low, corners[n]), max(high, corners[n])
                if gap + max(low, -high, 0.0) ** 2 < best:
                    best = min(best, _cell_minimum(corners, x - i, y - j, z - k, step))
    return best


def graph_distances(field: Floats, step_xyz: Floats, points: Floats, limit: float) -> Floats:
    """For each row (x, y, z, value) of `points`, its distance from the graph, or `limit` if that is less.

    `field` is (z, y, x) with two or more samples along each axis, `step_xyz` apart. A point's x, y and z are
    fractional indices of it.
    """
    distances = np.empty(len(points))
    _fill_distances(field, step_xyz, points, limit, np.empty(8), distances)
    return distances


@kernel()
def _fill_distances(
    field: Floats, step: Floats, points: Floats, limit: float, corners: Floats, distances: Floats
) -> None:
    for n in range(len(points)):
        best = _search(field, step, points[n], 0.0, limit * limit, corners)  # its own cell bounds the rest
        distances[n] = math.sqrt(_search(field, step, points[n], math.sqrt(best), best, corners))
