"""Turns a stream of blocks into panel matrices."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from letplan.kernels import lanes
from letplan.kernels.blocks import Block, BlockReader
from letplan.kernels.compiler import kernel
from letplan.kernels.entries import Entries
from letplan.kernels.panels import PanelMatrix, aligned_zeros
from letplan.kernels.tiling import Tiling
from letplan.model.arrays import Floats, Ints
from letplan.model.grid import Grid
from letplan.model.matrix import Influence
from letplan.system.threads import Workers

Name = TypeVar("Name")
_LEVELS = 65535
_NEGLIGIBLE = 1e-30  # the scale of a panel below this would underflow


def pack(
    influence: Influence,
    grid: Grid,
    tilings: Mapping[Name, Tiling],
    workers: Workers,
    *,
    channel_of: Callable[[Name], str] = str,
    factor: float = 1.0,
    dirty_threshold: float = 0.0,
    on_block: Callable[[Block], None] | None = None,
    spots: Ints | None = None,
) -> tuple[dict[Name, PanelMatrix], float]:
    """For each tiling, its channel's matrix times `factor` on its voxels; and the seconds spent reading.

    With `spots`, the other columns may be left empty.
    """
    rows = None if on_block else np.any([own.slot_of_voxel > 0 for own in tilings.values()], axis=0)
    reader = BlockReader(influence, grid, spots, rows=rows)
    share = 1.0 if spots is None or influence.source is None else len(spots) / influence.dose.shape[1]
    stores = {name: _Store(tiling, int(share * influence.usual_nnz)) for name, tiling in tilings.items()}
    shares = reader.share(workers)

    def work(part: int) -> float:
        reading_s, benches = 0.0, {name: _Bench(tiling) for name, tiling in tilings.items()}
        for number in shares[part]:
            started = time.perf_counter()
            block = reader[number]
            if on_block:
                on_block(block)
            reading_s += time.perf_counter() - started
            for name, bench in benches.items():
                counts = bench.pack(block.channel(channel_of(name), dirty_threshold), factor)
                stores[name].add(number, block.spots, counts, bench.panels)
        return reading_s

    reading_s = float(np.mean(workers.run(work, len(shares))))
    return {name: store.finish(influence.dose.shape[1], workers) for name, store in stores.items()}, reading_s


class Panels:
    """Room for panels. What is never written takes no memory."""

    def __init__(self, capacity: int, levels: type[np.unsignedinteger[Any]] = np.uint16) -> None:
        self.capacity = capacity
        # One large piece comes fresh from the system. Three might come from the heap, already written.
        room = np.empty(capacity * (2 + lanes.WIDTH * np.dtype(levels).itemsize // 4), dtype=np.uint32)
        values, self.tiles, scales = np.split(room, [len(room) - 2 * capacity, len(room) - capacity])
        self.values, self.scales = values.view(levels), scales.view(np.float32)

    def put(self, at: int, source: "Panels", first: int, count: int) -> None:
        self.tiles[at : at + count] = source.tiles[first : first + count]
        self.scales[at : at + count] = source.scales[first : first + count]
        values, others = self.values.reshape(-1, lanes.WIDTH), source.values.reshape(-1, lanes.WIDTH)
        values[at : at + count] = others[first : first + count]


class _Bench:
    """One thread's scratch space for packing a block."""

    def __init__(self, tiling: Tiling) -> None:
        self._slots = tiling.slot_of_voxel
        self._dense = aligned_zeros(tiling.n_slots)
        self._marks = np.zeros(tiling.n_tiles, dtype=np.uint8)
        self.panels = Panels(1 << 12)

    def pack(self, entries: Entries, factor: float) -> Ints:
        """Fills `panels`, and gives each column's count of them."""
        counts = np.empty(len(entries.indptr) - 1, dtype=np.int64)
        source = entries.indptr, entries.indices.view(np.uint32), entries.data, factor
        while True:
            out = self.panels.tiles, self.panels.scales, self.panels.values, counts
            if _pack(*source, self._slots, self._dense, self._marks, *out):
                return counts
            self.panels = Panels(max(2 * self.panels.capacity, len(entries.data) // 4))


class _Store:
    """Collects the packed blocks of one matrix, in whatever order the threads bring them."""

    def __init__(self, tiling: Tiling, nnz: int) -> None:
        self._tiling = tiling
        self._panels = Panels(nnz // 6 + 1)  # real beams give a panel for 9 to 12 non-zeros
        self._size = 0
        self._pieces: dict[int, tuple[Ints, Ints, Ints]] = {}
        self._lock = threading.Lock()

    def add(self, number: int, spots: Ints, counts: Ints, panels: Panels) -> None:
        count = int(counts.sum())
        with self._lock:
            if self._size + count > self._panels.capacity:
                old, self._panels = self._panels, Panels(2 * (self._size + count))
                self._panels.put(0, old, 0, self._size)
            at, room = self._size, self._panels
            starts = at + np.cumsum(counts) - counts
            self._pieces[number] = spots[counts > 0], starts[counts > 0], counts[counts > 0]
            self._size += count
        room.put(at, panels, 0, count)  # outside the lock: touching fresh memory is the slowest part
        with self._lock:
            if self._panels is not room:  # another thread moved the store meanwhile
                self._panels.put(at, panels, 0, count)

    def finish(self, n_spots: int, workers: Workers) -> PanelMatrix:
        pieces = [self._pieces[number] for number in sorted(self._pieces)]
        spots, firsts, counts = (np.concatenate(column) for column in zip(*pieces, strict=True))
        lengths = np.bincount(spots, counts, n_spots).astype(np.int64)
        panels, starts = self._panels, np.zeros(n_spots, dtype=np.int64)
        starts[spots] = firsts
        if len(spots) > np.count_nonzero(lengths):  # read by rows: bring each spot's pieces together
            panels, starts = Panels(self._size), np.cumsum(lengths) - lengths
            order = np.argsort(spots, kind="stable")
            places = np.cumsum(counts[order]) - counts[order]
            for at, first, count in np.column_stack([places, firsts[order], counts[order]]).tolist():
                panels.put(at, self._panels, first, count)
        tiles = panels.tiles[: self._size]
        # Most of the body gets no dose. Dropping its tiles shortens all work on voxels.
        reached = np.zeros(self._tiling.n_tiles, dtype=bool)
        _mark(tiles, reached)
        tiling, numbers = self._tiling.keeping(reached)
        _renumber(tiles, numbers)
        return PanelMatrix(tiling, starts, starts + lengths, tiles, panels.scales, panels.values, workers)


@kernel("i8[], u4[], f4[], f8, u4[], f4[], u1[], u4[], f4[], u2[], i8[]")
def _pack(
    indptr: Ints,
    voxels: Ints,
    data: Floats,
    factor: float,
    slots: Ints,
    dense: Floats,
    marks: Ints,
    tiles: Ints,
    scales: Floats,
    values: Ints,
    counts: Ints,
) -> bool:
    """Scatter each column into `dense`, then sweep up the tiles that it marked. False if out of room."""
    size = 0
    for column in range(len(counts)):
        where, what = voxels[indptr[column] : indptr[column + 1]], data[indptr[column] : indptr[column + 1]]
        if size + min(len(where), len(marks)) > len(tiles):
            return False
        before, lowest, highest = size, len(marks), 0
        for i in range(len(where)):
            slot = slots[where[i]]
            if slot:
                dense[slot] = what[i]
                tile = slot >> 4
                marks[np.uint32(tile)] = 1
                lowest, highest = min(lowest, tile), max(highest, tile)
        size = sweep(dense, marks, lowest, highest, factor, tiles, scales, values, size)
        counts[column] = size - before
    return True


@kernel("f4[], u1[], i8, i8, f8, u4[], f4[], u2[], i8")
def sweep(
    dense: Floats,
    marks: Ints,
    lowest: int,
    highest: int,
    factor: float,
    tiles: Ints,
    scales: Floats,
    values: Ints,
    size: int,
) -> int:
    """Move the marked tiles of `dense` into panels from number `size` on. Gives the new size."""
    for tile in range(np.uint64(lowest), np.uint64(highest + 1)):
        if marks[tile]:
            panel = lanes.load(dense, tile)
            lanes.store(dense, tile, lanes.spread(0))
            marks[tile] = 0
            peak = lanes.largest(panel)
            if peak > _NEGLIGIBLE:
                stretch = lanes.spread(np.float32(_LEVELS) / peak)
                lanes.store(values, size, lanes.times_plus(panel, stretch, lanes.spread(0.5)))
                tiles[size], scales[size] = tile, peak * (factor / _LEVELS)
                size += 1
    return size


@kernel("u4[], b1[]")
def _mark(tiles: Ints, reached: Ints) -> None:
    for tile in tiles:
        reached[tile] = True


@kernel("u4[], u4[]")
def _renumber(tiles: Ints, numbers: Ints) -> None:
    for i in range(len(tiles)):
        tiles[i] = numbers[tiles[i]]
