"""Streams a scenario's matrices in checked blocks, so that a case is never in memory whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from letplan.kernels.entries import Entries, read_entries
from letplan.kernels.tiling import TILE_ZYX
from letplan.model.arrays import Ints, Mask
from letplan.model.grid import Grid
from letplan.model.matrix import Columns, Influence, SparseMatrix
from letplan.system.threads import SERIAL, Workers

# Small enough for a block to stay in the processor's cache between reading, checking and packing.
BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of A and C, whole or cut to some voxels. The blocks of a scenario add up to its matrices."""

    spots: Ints
    n_voxels: int
    dose: Entries
    let_dose: Entries | None

    def channel(self, name: str, dirty_threshold: float) -> Entries:
        """The entries of `d` (A), `k` (C) or `dirty` (those of A whose B exceeds the threshold)."""
        if name == "d":
            return self.dose
        assert self.let_dose is not None
        if name == "k":
            return self.let_dose
        if self.dose.same_pattern(self.let_dose):
            dirty = self.let_dose.data > dirty_threshold * self.dose.data
            return replace(self.dose, data=self.dose.data * dirty)
        dose, let_dose = (entries.to_scipy(self.n_voxels) for entries in (self.dose, self.let_dose))
        return Entries.from_scipy(dose.multiply(let_dose > dirty_threshold * dose).tocsr())


class BlockReader:
    """The blocks of a scenario, stored or computed, by number. Several threads may read at once."""

    def __init__(
        self,
        influence: Influence,
        grid: Grid,
        spots: Ints | None = None,
        dtype: type[np.floating[Any]] = np.float32,
        rows: Mask | None = None,
    ) -> None:
        """With `spots`, other columns may be left out, and with `rows` other voxels."""
        self._dose, self._dtype = influence.dose, dtype
        self._is_product = influence.let is None
        self._let = influence.let_dose if self._is_product else influence.let
        if self._let is not None and self._let.layout != self._dose.layout:
            self._let = _in_other_layout(self._let)
        if influence.source is None:
            self._jobs = [partial(self._read, lines) for lines in _split(self._dose, grid, spots)]
        else:
            jobs = influence.source.jobs(np.arange(self._dose.shape[1]) if spots is None else spots, rows)
            self._jobs = [partial(self._compute, *job) for job in jobs]

    def __len__(self) -> int:
        return len(self._jobs)

    def __getitem__(self, number: int) -> Block:
        return self._jobs[number]()

    def share(self, workers: Workers) -> list[range]:
        """The block numbers for each thread. Blocks of rows are large, so they go two at a time at most."""
        parts = min(workers.count, len(self), 2 if self._dose.layout == "csr" else workers.count) or 1
        return [range(part, len(self), parts) for part in range(parts)]

    def _read(self, lines: Ints) -> Block:
        n_voxels, n_spots = self._dose.shape
        by_voxel = self._dose.layout == "csr"
        dose = read_entries(self._dose, lines, self._dtype)
        let_dose = None if self._let is None else read_entries(self._let, lines, self._dtype)
        if let_dose is not None and not self._is_product:
            let_dose = _product(dose, let_dose, n_spots if by_voxel else n_voxels)
        if not by_voxel:
            return Block(lines, n_voxels, dose, let_dose)
        if let_dose is not None:
            let_dose = _transposed(let_dose, int(lines[0]), n_spots)
        return Block(np.arange(n_spots), n_voxels, _transposed(dose, int(lines[0]), n_spots), let_dose)

    def _compute(self, spots: Ints, job: Callable[[], Columns]) -> Block:
        """In float32, which is all that an engine has."""
        columns = job()
        indptr = np.append(0, columns.counts.cumsum())
        dose, let_dose = (Entries(indptr, columns.indices, data) for data in (columns.dose, columns.let_dose))
        return Block(spots, self._dose.shape[0], dose, let_dose)


def read_blocks(influence: Influence, grid: Grid) -> Iterator[Block]:
    """Read and check all of a scenario."""
    reader = BlockReader(influence, grid)
    for numbers in reader.share(SERIAL):
        yield from (reader[number] for number in numbers)


def _split(matrix: SparseMatrix, grid: Grid, spots: Ints | None) -> list[Ints]:
    count = len(matrix.indptr) - 1
    # Rows for packing are cut between layers of tiles, so that no tile is stored twice.
    whole_tiles = matrix.layout == "csr" and spots is None
    step = TILE_ZYX[0] * grid.shape_zyx[1] * grid.shape_zyx[2] if whole_tiles else 1
    firsts = np.arange(0, count, step)
    cuts = firsts[1:][np.diff(matrix.indptr[firsts] // BLOCK_ENTRIES) > 0]
    if spots is None or matrix.layout == "csr":
        return np.split(np.arange(count), cuts)
    return [part for part in np.split(spots, np.searchsorted(spots, cuts)) if len(part)]


def _product(dose: Entries, let: Entries, length: int) -> Entries:
    if dose.same_pattern(let):
        return replace(dose, data=dose.data * let.data)
    return Entries.from_scipy(dose.to_scipy(length).multiply(let.to_scipy(length)).tocsr())


def _transposed(rows: Entries, first_voxel: int, n_spots: int) -> Entries:
    columns = rows.to_scipy(n_spots).tocsc()
    return Entries(
        columns.indptr.astype(np.int64), columns.indices.astype(np.int32) + first_voxel, columns.data
    )


def _in_other_layout(matrix: SparseMatrix) -> SparseMatrix:
    """The rare LET matrix whose layout is not that of A has to be turned in memory."""
    by_voxel = matrix.layout == "csr"
    wide = np.asarray(matrix.data[0:1]).itemsize > 4
    entries = read_entries(matrix, np.arange(len(matrix.indptr) - 1), np.float64 if wide else np.float32)
    turned = entries.to_scipy(matrix.shape[by_voxel]).tocsc()
    return SparseMatrix.from_scipy(turned if by_voxel else turned.T, matrix.label)
