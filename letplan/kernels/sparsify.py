"""One small matrix from several panel matrices: some of their tiles, without the faint panels.

Its values have 8 bits, which is ample beside what it leaves out, and makes a product quicker.
"""

from collections.abc import Sequence

import numpy as np

from letplan.kernels import lanes
from letplan.kernels.compiler import kernel
from letplan.kernels.packing import Panels
from letplan.kernels.panels import PanelMatrix
from letplan.kernels.tiling import Tiling
from letplan.model.arrays import Floats, Ints


def sparsified(
    matrices: Sequence[PanelMatrix],
    tiling: Tiling,
    numbers: Ints,
    cutoffs: Floats,
    factors: Floats,
    peaks: Floats,
) -> PanelMatrix:
    """The matrices, one below the other, without the panels whose scale is under a cutoff times a peak.

    For each of their tiles in turn there is a cutoff, a factor on what is kept, and a number in `tiling`.
    Each spot has a peak.
    """
    workers, bounds = matrices[0].workers, matrices[0].shares
    firsts = np.cumsum([0, *(matrix.tiling.n_tiles for matrix in matrices)])
    counts = np.zeros(len(peaks), dtype=np.int64)

    def count(part: int) -> None:
        own = slice(bounds[part], bounds[part + 1])
        for m, first in zip(matrices, firsts, strict=False):
            _count(m.starts[own], m.stops[own], m.tiles, m.scales, cutoffs[first:], peaks[own], counts[own])

    workers.run(count, len(bounds) - 1)
    starts = np.cumsum(counts) - counts
    stops, panels = starts.copy(), Panels(int(counts.sum()), np.uint8)

    def copy(part: int) -> None:
        own, chosen = slice(bounds[part], bounds[part + 1]), np.empty(counts.max(initial=0) + 1, np.uint64)
        for m, first in zip(matrices, firsts, strict=False):
            source = m.starts[own], m.stops[own], m.tiles, m.scales, m.values
            out = stops[own], panels.tiles, panels.scales, panels.values
            _copy(*source, cutoffs[first:], peaks[own], factors[first:], numbers[first:], chosen, *out)

    workers.run(copy, len(bounds) - 1)
    return PanelMatrix(tiling, starts, stops, panels.tiles, panels.scales, panels.values, workers)


def peak_scales(matrix: PanelMatrix) -> Floats:
    """Each spot's largest scale."""
    peaks, bounds = np.empty(len(matrix.starts), np.float32), matrix.shares

    def find(part: int) -> None:
        own = slice(bounds[part], bounds[part + 1])
        # Positive floats are ordered as their bits are, and a maximum of integers vectorises.
        _largest(matrix.starts[own], matrix.stops[own], matrix.scales.view("u4"), peaks[own].view("u4"))

    matrix.workers.run(find, len(bounds) - 1)
    return peaks


@kernel("i8[], i8[], u4[], u4[]")
def _largest(starts: Ints, stops: Ints, values: Ints, out: Ints) -> None:
    for spot in range(len(starts)):
        highest = np.uint32(0)
        for panel in range(np.uint64(starts[spot]), np.uint64(stops[spot])):
            highest = max(highest, values[panel])
        out[spot] = highest


@kernel("i8[], i8[], u4[], f4[], f4[], f4[], i8[]")
def _count(
    starts: Ints, stops: Ints, tiles: Ints, scales: Floats, cutoffs: Floats, peaks: Floats, counts: Ints
) -> None:
    for spot in range(len(starts)):
        peak, count = peaks[spot], 0
        for panel in range(np.uint64(starts[spot]), np.uint64(stops[spot])):
            count += scales[panel] > peak * cutoffs[tiles[panel]]
        counts[spot] += count


_TO_8_BITS = 255 / 65535


@kernel("i8[], i8[], u4[], f4[], u2[], f4[], f4[], f4[], u4[], u8[], i8[], u4[], f4[], u1[]")
def _copy(
    starts: Ints,
    stops: Ints,
    tiles: Ints,
    scales: Floats,
    values: Ints,
    cutoffs: Floats,
    peaks: Floats,
    factors: Floats,
    numbers: Ints,
    chosen: Ints,
    new_stops: Ints,
    new_tiles: Ints,
    new_scales: Floats,
    new_values: Ints,
) -> None:
    """A spot's panels are listed first, so that only the values of those have to come from memory."""
    for spot in range(len(starts)):
        peak, count = peaks[spot], np.uint64(0)
        for panel in range(np.uint64(starts[spot]), np.uint64(stops[spot])):
            chosen[count] = panel
            count += np.uint64(scales[panel] > peak * cutoffs[tiles[panel]])
        for i in range(count):
            lanes.prefetch(values, chosen[i])
        for i in range(count):
            panel, at = chosen[i], np.uint64(new_stops[spot]) + i
            lanes.store(new_values, at, lanes.load(values, panel) * _TO_8_BITS + 0.5)
            new_tiles[at], new_scales[at] = (
                numbers[tiles[panel]],
                scales[panel] * factors[tiles[panel]] * np.float32(1 / _TO_8_BITS),
            )
        new_stops[spot] += np.int64(count)
