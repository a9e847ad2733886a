"""Turns a stream of blocks into panel matrices."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from letplan.kernels import lanes
from letplan.kernels.blocks import Block, BlockReader
from letplan.kernels.compiler import kernel
from letplan.kernels.panels import PanelMatrix
from letplan.kernels.tiles import Tiler
from letplan.kernels.tiling import Tiling
from letplan.model.arrays import Floats, Ints
from letplan.model.grid import Grid
from letplan.model.matrix import Influence, TiledColumns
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
    stores = {
        name: _Store(grid, tiling, int(share * influence.usual_nnz)) for name, tiling in tilings.items()
    }
    shares, tiler = reader.share(workers), Tiler(grid)

    def work(part: int) -> float:
        reading_s = 0.0
        for number in shares[part]:
            started = time.perf_counter()
            block = reader[number]
            if on_block:
                on_block(block)
            reading_s += time.perf_counter() - started
            columns = tiler.tiled(block.columns)
            for name, store in stores.items():
                values = columns.channel(channel_of(name), dirty_threshold)
                store.add(number, block.spots, columns, values, factor)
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


class _Store:
    """Collects the panels of one matrix, in whatever order the threads bring their blocks."""

    def __init__(self, grid: Grid, tiling: Tiling, nnz: int) -> None:
        self._tiling, self._filled, self._numbers = tiling, tiling.filled, tiling.numbers(grid)
        self._reached = np.zeros(tiling.n_tiles, dtype=bool)
        self._panels = Panels(nnz // 6 + 1)  # real beams give a panel for 9 to 12 non-zeros
        self._size = 0
        self._pieces: dict[int, tuple[Ints, Ints, Ints]] = {}
        self._lock = threading.Lock()

    def add(self, number: int, spots: Ints, columns: TiledColumns, values: Floats, factor: float) -> None:
        tiles, counts = self._numbers.take(columns.indices), np.empty_like(columns.counts)
        most = int(np.count_nonzero(tiles))
        with self._lock:
            if self._size + most > self._panels.capacity:
                old, self._panels = self._panels, Panels(2 * (self._size + most))
                self._panels.put(0, old, 0, self._size)
            at, self._size, room = self._size, self._size + most, self._panels
        while True:  # outside the lock: touching fresh memory is the slowest part
            out = room.tiles, room.scales, room.values, at, counts, self._reached
            _pack(columns.counts, tiles, values, self._filled, factor, *out)
            room.tiles[at + counts.sum() : at + most] = 0
            with self._lock:
                if room is self._panels:
                    starts = at + np.cumsum(counts) - counts
                    self._pieces[number] = spots[counts > 0], starts[counts > 0], counts[counts > 0]
                    return
                room = self._panels  # another thread has moved the store meanwhile

    def finish(self, n_spots: int, workers: Workers) -> PanelMatrix:
        pieces = [self._pieces[number] for number in sorted(self._pieces)]
        spots, firsts, counts = (np.concatenate(column) for column in zip(*pieces, strict=True))
        lengths = np.bincount(spots, counts, n_spots).astype(np.int64)
        panels, starts = self._panels, np.zeros(n_spots, dtype=np.int64)
        starts[spots] = firsts
        if len(spots) > np.count_nonzero(lengths):  # read by rows: bring each spot's pieces together
            self._size = int(lengths.sum())
            panels, starts = Panels(self._size), np.cumsum(lengths) - lengths
            order = np.argsort(spots, kind="stable")
            places = np.cumsum(counts[order]) - counts[order]
            for at, first, count in np.column_stack([places, firsts[order], counts[order]]).tolist():
                panels.put(at, self._panels, first, count)
        tiles = panels.tiles[: self._size]
        # Most of the body gets no dose. Dropping its tiles shortens all work on voxels.
        tiling, numbers = self._tiling.keeping(self._reached)
        _renumber(tiles, numbers)
        return PanelMatrix(tiling, starts, starts + lengths, tiles, panels.scales, panels.values, workers)


@kernel("i8[], u4[], f4[], u1[], f8, u4[], f4[], u2[], i8, i8[], b1[]")
def _pack(
    counts: Ints,
    tiles: Ints,
    values: Floats,
    filled: Ints,
    factor: float,
    new_tiles: Ints,
    scales: Floats,
    levels: Ints,
    at: int,
    new_counts: Ints,
    reached: Ints,
) -> None:
    """Write the panels of the tiles that are not the bin, from number `at` on."""
    first = 0
    for column in range(len(counts)):
        before = at
        for i in range(np.uint64(first), np.uint64(first + counts[column])):
            tile = tiles[i]
            if tile:
                panel = lanes.load(values, i) * lanes.load(filled, tile)
                peak = lanes.largest(panel)
                if peak > _NEGLIGIBLE:
                    lanes.store(levels, at, panel * (np.float32(_LEVELS) / peak) + 0.5)
                    new_tiles[np.uint64(at)], scales[np.uint64(at)] = tile, peak * (factor / _LEVELS)
                    if not reached[tile]:  # a write would take the line from the other threads
                        reached[tile] = True
                    at += 1
        new_counts[column], first = at - before, first + counts[column]


@kernel("u4[], u4[]")
def _renumber(tiles: Ints, numbers: Ints) -> None:
    for i in range(np.uint64(len(tiles))):
        tiles[i] = numbers[tiles[i]]
