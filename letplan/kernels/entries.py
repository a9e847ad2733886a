"""A run of checked matrix entries, and the checks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from letplan.kernels.compiler import kernel
from letplan.model.arrays import Floats, Ints
from letplan.model.errors import InputError
from letplan.model.matrix import SparseMatrix

# Far above any dose or LET, and low enough for a product of two, squared, to stay inside float32.
LARGEST_ENTRY = 1e9


@dataclass(frozen=True, eq=False)
class Entries:
    """Some lines (columns or rows) of a matrix, compressed, with indices that rise along each line."""

    indptr: Ints
    indices: NDArray[np.int32]
    data: Floats

    def same_pattern(self, other: "Entries") -> bool:
        return np.array_equal(self.indptr, other.indptr) and (
            self.indices is other.indices or np.array_equal(self.indices, other.indices)
        )

    def to_scipy(self, length: int) -> Any:
        """A SciPy matrix with a row a line."""
        from scipy import sparse

        return sparse.csr_array((self.data, self.indices, self.indptr), shape=(len(self.indptr) - 1, length))

    @classmethod
    def from_scipy(cls, rows: Any) -> "Entries":
        rows.sum_duplicates()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), rows.data)

    def checksums(self) -> NDArray[np.uint64]:
        """A number a line that changes with any of its float32 values or where they stand."""
        return _checksums(self.indptr, self.indices.view(np.uint32), self.data.view(np.uint32))


def read_entries(matrix: SparseMatrix, lines: Ints, dtype: type[np.floating[Any]]) -> Entries:
    """Read and check the given lines, which rise. No kernel may see entries that did not pass here."""
    starts, stops = matrix.indptr[lines].astype(np.int64), matrix.indptr[lines + 1].astype(np.int64)
    indptr = np.concatenate([[0], np.cumsum(stops - starts)])
    indices, data = (_gather(source, starts, stops) for source in (matrix.indices, matrix.data))
    length = matrix.shape[matrix.layout == "csr"]
    if len(data):
        _check(matrix, lines, indptr, indices, data, length)
    entries = Entries(indptr, np.require(indices, np.int32, ["C", "W"]), np.require(data, dtype, ["C", "W"]))
    if _count_unsorted(indptr, entries.indices):
        own = replace(entries, indices=entries.indices.copy(), data=entries.data.copy())
        return Entries.from_scipy(own.to_scipy(length))
    return entries


def _gather(source: Any, starts: Ints, stops: Ints) -> NDArray[Any]:
    """The given spans of a lazy array, in one read where they lie close together."""
    first, last = int(starts[0]), int(stops[-1])
    wanted = int((stops - starts).sum())
    if wanted == last - first:
        return np.asarray(source[first:last])
    if hasattr(source, "gather"):
        return np.asarray(source.gather(starts.tolist(), stops.tolist()))
    if getattr(source, "whole_reads", False):
        source, starts, stops = source[first:last], starts - first, stops - first
    return np.concatenate([source[a:b] for a, b in zip(starts.tolist(), stops.tolist(), strict=True)])


def _check(matrix: SparseMatrix, lines: Ints, indptr: Ints, indices: Ints, data: Floats, length: int) -> None:
    line, across = ("spot", "voxel") if matrix.layout == "csc" else ("voxel", "spot")

    def place(bad: Any) -> tuple[int, str]:
        at = int(np.argmax(bad))
        return at, f"{matrix.label}: {line} {lines[np.searchsorted(indptr, at, side='right') - 1]}"

    # Seen as unsigned, a negative index is a large one: one pass finds both.
    whole = indices.dtype.kind in "iu"
    if whole and indices.itemsize >= 4:
        in_range = int(indices.view(f"u{indices.itemsize}").max()) < length
    else:
        within = bool(indices.min() >= 0 and indices.max() < length)
        in_range = within and (whole or not (indices % 1).any())
    if not in_range:
        at, where = place(~((indices >= 0) & (indices < length) & (indices % 1 == 0)))
        raise InputError(
            f"{where} has the index {indices[at]} in 'indices', which is out of range. "
            f"{across.capitalize()} indices are zero-based whole numbers up to {length - 1}."
        )
    if not (data.min() >= 0 and float(data.max()) <= LARGEST_ENTRY):
        at, where = place(~((data >= 0) & (data.astype(float) <= LARGEST_ENTRY)))
        value = float(data[at])
        fault = "NaN" if np.isnan(value) else f"{'negative' if value < 0 else 'too large'} ({value:g})"
        raise InputError(
            f"{where}, {across} {indices[at]}: the entry in 'data' is {fault}. "
            "Entries must be finite and 0 or more: mend the matrix where it was computed."
        )


@kernel("i8[], i4[]")
def _count_unsorted(indptr: Ints, indices: Ints) -> int:
    count = 0
    for line in range(len(indptr) - 1):
        run = indices[indptr[line] : indptr[line + 1]]
        later = run[1:]
        for i in range(len(later)):
            count += later[i] <= run[i]
    return count


@kernel("i8[], u4[], u4[]")
def _checksums(indptr: Ints, indices: Ints, bits: Ints) -> NDArray[np.uint64]:
    sums = np.zeros(len(indptr) - 1, np.uint64)
    for line in range(len(sums)):
        where, what = indices[indptr[line] : indptr[line + 1]], bits[indptr[line] : indptr[line + 1]]
        running = np.uint64(0)
        for i in range(len(where)):
            running += np.uint64(np.uint32(where[i] + 1)) * np.uint64(np.uint32(what[i] & 0x7FFFFFFF))
        sums[line] = running
    return sums
