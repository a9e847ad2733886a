"""Each spot's dose and LET x dose in the voxels that it reaches.

A voxel gets the depth dose at its own depths times the fluence across the beam (Hong et al., Phys Med Biol 41
(1996) 1305). Spots that follow one another on a ray share one search for voxels. The work on each is then
three short loops with no branches, whose indices are unsigned, or numba would test each for a negative one.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from letplan.dose.lateral import COLUMNS, CORE, CUT, HALO, PER_E_FOLD, SECOND, Layers, fill_profile
from letplan.dose.tracing import SHARE_UNITS
from letplan.dose.view import View
from letplan.kernels.compiler import helper, kernel
from letplan.model.arrays import Floats, Ints

_EXP = np.exp(-(np.arange(12 * PER_E_FOLD) + 0.5) / PER_E_FOLD).astype(np.float32)
_LAST = np.float32(len(_EXP) - 1)
_FIXED_BITS = 20  # behind the point, in the whole numbers that count planes along a row
_FIXED = 2**_FIXED_BITS
_MOST_ON_A_RAY = 64

Room: TypeAlias = tuple[Ints, Floats, Floats]  # for voxels, dose and LET x dose


class _Near(NamedTuple):
    """The voxels round a ray."""

    voxels: NDArray[np.uint32]
    planes: NDArray[np.uint16]
    depths: NDArray[np.uint16]  # the lesser of the two
    x_mm2: Floats  # squared offsets from the ray
    y_mm2: Floats


@helper
def _planes_reached(view: View, x_mm: float, y_mm: float, radius_mm: float, depth: int) -> tuple[int, int]:
    """The first and the last plane in which a voxel near a spot lies no deeper than `depth`."""
    fan, shallowest = view.fan, view.shallowest
    size_mm = view.tile * fan.pitch_mm[0]
    x, y = (x_mm - fan.first_mm[0]) / size_mm, (y_mm - fan.first_mm[1]) / size_mm
    closest = 1 + min(fan.first_mm[2], 0.0) * max(fan.spread_per_mm[0], fan.spread_per_mm[1])
    tiles, (n_rows, n_rays, n_planes) = radius_mm / size_mm / closest, shallowest.shape
    first, last = n_planes, -1
    for row in range(max(int(y - tiles), 0), min(int(y + tiles) + 1, n_rows)):
        for ray in range(max(int(x - tiles), 0), min(int(x + tiles) + 1, n_rays)):
            for plane in range(n_planes):
                reached = shallowest[np.uintp(row), np.uintp(ray), np.uintp(plane)] <= depth
                first, last = min(first, plane if reached else n_planes), max(last, plane if reached else -1)
    return first, last


@helper
def _span(
    view: View, axis: int, x_mm: float, y_mm: float, radius_mm: float, planes: tuple[int, int]
) -> range:
    """The indices along one axis of the grid that a spot's cylinder touches."""
    to_index, fan = view.to_index, view.fan
    low, high = math.inf, -math.inf
    for plane in (planes[0] - 1, planes[1] + 1):
        along = fan.first_mm[2] + plane * fan.pitch_mm[2]
        at = to_index[axis, 2] * along + to_index[axis, 3]
        at += to_index[axis, 0] * x_mm * (1 + along * fan.spread_per_mm[0])
        at += to_index[axis, 1] * y_mm * (1 + along * fan.spread_per_mm[1])
        low, high = min(low, at), max(high, at)
    wide = radius_mm * math.sqrt(to_index[axis, 0] ** 2 + to_index[axis, 1] ** 2)
    return range(max(math.ceil(low - wide), 0), min(math.floor(high + wide) + 1, view.depths.shape[2 - axis]))


@helper
def _find_voxels(view: View, x_mm: float, y_mm: float, cuts_mm2: Floats, last_depth: int, near: _Near) -> int:
    """Those within each plane's cut and within the range. Returns their number, or -1 if they do not fit."""
    radius_mm = 0.0
    for cut_mm2 in cuts_mm2:
        radius_mm = max(radius_mm, math.sqrt(cut_mm2))
    planes = _planes_reached(view, x_mm, y_mm, radius_mm, last_depth)
    if planes[1] < planes[0]:
        return 0
    fan, to_beam, (_, ny, nx, _) = view.fan, view.to_beam, view.depths.shape
    depths, last_plane = view.depths.reshape(-1), np.uintp(len(cuts_mm2) - 1)
    voxels, plane_of, depth_of, x_mm2, y_mm2 = near
    slope_x, slope_y = x_mm * fan.spread_per_mm[0], y_mm * fan.spread_per_mm[1]
    # Along a row of voxels, the offset from the spot's axis and the plane change evenly.
    dx, dy = to_beam[0, 0] - slope_x * to_beam[2, 0], to_beam[1, 0] - slope_y * to_beam[2, 0]
    per_plane, per_across2 = _FIXED / fan.pitch_mm[2], 1 / max(dx * dx + dy * dy, 1e-12)
    dplane, step_x, step_y = round(to_beam[2, 0] * per_plane), np.float32(dx), np.float32(dy)
    columns, rows = (
        _span(view, 0, x_mm, y_mm, radius_mm, planes),
        _span(view, 1, x_mm, y_mm, radius_mm, planes),
    )
    used = np.uintp(0)
    for z in _span(view, 2, x_mm, y_mm, radius_mm, planes):
        for y in rows:
            along = to_beam[2, 1] * y + to_beam[2, 2] * z + to_beam[2, 3]
            x0 = to_beam[0, 1] * y + to_beam[0, 2] * z + to_beam[0, 3] - x_mm - slope_x * along
            y0 = to_beam[1, 1] * y + to_beam[1, 2] * z + to_beam[1, 3] - y_mm - slope_y * along
            middle = -(x0 * dx + y0 * dy) * per_across2
            half2 = middle * middle + (radius_mm**2 - x0 * x0 - y0 * y0) * per_across2
            if half2 <= 0:
                continue
            if used + np.uintp(nx) > len(voxels):
                return -1
            low = math.ceil(max(middle - math.sqrt(half2), columns.start))
            high = math.floor(min(middle + math.sqrt(half2), columns.stop - 1))
            off_x, off_y, x = np.float32(x0), np.float32(y0), np.float32(low)
            fixed = int((along - fan.first_mm[2]) * per_plane) + _FIXED // 2 + dplane * low
            first = (z * ny + y) * nx
            for voxel in range(first + low, first + high + 1):
                plane = min(np.uintp(fixed >> _FIXED_BITS), last_plane)
                x2, y2 = (off_x + step_x * x) ** 2, (off_y + step_y * x) ** 2
                depth = depths[np.uintp(3 * voxel)]
                voxels[used], plane_of[used], depth_of[used] = voxel, plane, depth
                x_mm2[used], y_mm2[used] = x2, y2
                used += np.uintp((np.uintp(depth - 1) < np.uintp(last_depth)) & (x2 + y2 <= cuts_mm2[plane]))
                x, fixed = x + np.float32(1), fixed + dplane
    return np.int64(used)  # type: ignore[return-value]


@helper
def _fluence(profile: Floats, at: int, x_mm2: float, y_mm2: float) -> float:
    exponent = x_mm2 * profile[np.uintp(at + 1)] + y_mm2 * profile[np.uintp(at + 2)]
    return profile[np.uintp(at)] * _EXP[np.uint32(min(exponent, _LAST))]  # type: ignore[no-any-return]


@helper
def _spot(
    near: _Near, n_near: int, view: View, layers: Layers, layer: int, profile: Floats, slant: float, out: Room
) -> int:
    """Write one spot's entries, and return their number. Each loop leaves results in `out` for the next."""
    voxels, planes, near_depths, x_mm2, y_mm2 = near
    indices, dose, let_dose = out
    last_depth, used = layers.last_depth[layer], np.uintp(0)
    for each in range(n_near):
        indices[used] = each
        within = x_mm2[each] + y_mm2[each] <= profile[COLUMNS * planes[each] + CUT]
        used += np.uintp(within & (near_depths[each] <= last_depth))

    count, has_second = np.int64(used), layers.second_share[layer] > 0
    for entry in range(count):
        one = np.uint32(indices[entry])
        row, x2, y2 = COLUMNS * planes[one], x_mm2[one], y_mm2[one]
        core = _fluence(profile, row + CORE, x2, y2)
        if has_second:
            core += _fluence(profile, row + SECOND, x2, y2)
        indices[entry], dose[entry], let_dose[entry] = (
            voxels[one],
            core,
            _fluence(profile, row + HALO, x2, y2),
        )

    depths, table = view.depths.reshape(-1), layers.deposits[layer].reshape(-1)
    per_share, beyond = slant / np.float32(SHARE_UNITS), 4 * np.uint16(last_depth + 1)
    for entry in range(count):
        voxel, core, halo = 3 * np.uint32(indices[entry]), dose[entry], let_dose[entry]
        i, j = 4 * depths[voxel], min(4 * depths[voxel + 1], beyond)
        of_deeper = np.float32(depths[voxel + 2]) * per_share
        a, b, c, d = (
            (slant - of_deeper) * core,
            (slant - of_deeper) * halo,
            of_deeper * core,
            of_deeper * halo,
        )
        dose[entry] = a * table[i] + b * table[i + 1] + c * table[j] + d * table[j + 1]
        let_dose[entry] = a * table[i + 2] + b * table[i + 3] + c * table[j + 2] + d * table[j + 3]
    return int(count)


@kernel()
def fill_columns(
    view: View, layers: Layers, layer_of: Ints, axis_of: Ints, xy_mm: Floats, counts: Ints, room: Room
) -> bool:
    """Write the spots' entries one after another, by rising voxel. False if they have no room."""
    fan, n_planes, size = view.fan, view.paths_mm.shape[1], len(room[0])
    profiles, cuts_mm2 = (
        np.empty((_MOST_ON_A_RAY, n_planes, COLUMNS), np.float32),
        np.empty(n_planes, np.float32),
    )
    planes, depths = np.empty(size, np.uint16), np.empty(size, np.uint16)
    near = _Near(
        np.empty(size, np.uint32), planes, depths, np.empty(size, np.float32), np.empty(size, np.float32)
    )
    first = used = 0
    while first < len(counts):
        x_mm, y_mm = xy_mm[first, 0], xy_mm[first, 1]
        end, last_depth, path_mm = first, 0, view.paths_mm[axis_of[first]]
        while end < min(first + _MOST_ON_A_RAY, len(counts)) and axis_of[end] == axis_of[first]:
            profile = profiles[end - first]
            fill_profile(layers, layer_of[end], path_mm, fan.pitch_mm[2], view.first_plane - 1, profile)
            for plane in range(n_planes):
                cuts_mm2[plane] = max(profile[plane, CUT], cuts_mm2[plane] if end > first else 0)
            end, last_depth = end + 1, max(last_depth, layers.last_depth[layer_of[end]])
        n_near = _find_voxels(view, x_mm, y_mm, cuts_mm2, last_depth, near)
        slant = np.float32(
            math.sqrt(1 + (x_mm * fan.spread_per_mm[0]) ** 2 + (y_mm * fan.spread_per_mm[1]) ** 2)
        )
        for spot in range(first, end):
            if not 0 <= n_near < size - used:
                return False
            out, flat = (room[0][used:], room[1][used:], room[2][used:]), profiles[spot - first].reshape(-1)
            counts[spot] = _spot(near, n_near, view, layers, layer_of[spot], flat, slant, out)
            used += counts[spot]
        first = end
    return True


@kernel()
def add_columns(counts: Ints, indices: Ints, values: Floats, weights: Floats, total: Floats) -> None:
    """Add the weighted columns to `total`, which is flat."""
    entry = np.uintp(0)
    for spot in range(len(counts)):
        weight = weights[spot]
        for _ in range(counts[spot]):
            total[np.uintp(indices[entry])] += weight * values[entry]
            entry += np.uintp(1)
