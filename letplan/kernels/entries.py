"""Reads lines of the stored matrices, and checks their entries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from letplan.kernels.compiler import kernel
from letplan.model.arrays import Floats, Ints
from letplan.model.errors import InputError
from letplan.model.matrix import Columns, SparseMatrix

# Far above any dose or LET, and low enough for a product of two, squared, to stay inside float32.
LARGEST_ENTRY = 1e9
_LARGEST_BITS = np.float32(LARGEST_ENTRY).view("u4")


def read_lines(
    first: SparseMatrix, second: SparseMatrix | None, lines: Ints, dtype: type[np.floating[Any]]
) -> Columns:
    """The given columns, or rows, of two matrices, on one pattern. `lines` rise.

    No kernel may see entries that did not pass here.
    """
    counts, indices, data = _read(first, lines, dtype)
    if second is None:
        if not _count_unsorted(counts, indices):
            return Columns(counts, indices, data, None)
        tidy = _tidy(first, counts, indices, data)
        return Columns(np.diff(tidy.indptr).astype(np.int64), tidy.indices.astype(np.int32), tidy.data, None)
    shared = second.indices is first.indices and second.indptr is first.indptr
    other_counts, other_indices, other = _read(second, lines, dtype, indices if shared else None)
    same = shared or (np.array_equal(counts, other_counts) and np.array_equal(indices, other_indices))
    if same and not _count_unsorted(counts, indices):
        return Columns(counts, indices, data, other)
    # As one complex matrix they get the union of their patterns.
    both = _tidy(first, counts, indices, data) + 1j * _tidy(second, other_counts, other_indices, other)
    both.sort_indices()
    parts = (np.ascontiguousarray(part, dtype) for part in (both.data.real, both.data.imag))
    return Columns(np.diff(both.indptr).astype(np.int64), both.indices.astype(np.int32), *parts)


def _read(
    matrix: SparseMatrix, lines: Ints, dtype: type[np.floating[Any]], indices: Ints | None = None
) -> tuple[Ints, Ints, Floats]:
    """Counts, indices and values. `indices` may be known, and checked, already."""
    starts, stops = matrix.indptr[lines].astype(np.int64), matrix.indptr[lines + 1].astype(np.int64)
    if indices is None:
        indices = _gather(matrix.indices, starts, stops)
        _check_indices(matrix, lines, indices)
    data = _gather(matrix.data, starts, stops)
    _check_values(matrix, lines, indices, data)
    return stops - starts, np.require(indices, np.int32, ["C", "W"]), np.require(data, dtype, ["C", "W"])


def _tidy(matrix: SparseMatrix, counts: Ints, indices: Ints, data: Floats) -> Any:
    """A SciPy matrix with a row a line, whose indices rise and are not repeated."""
    from scipy import sparse

    shape = len(counts), matrix.shape[matrix.layout == "csr"]
    lines = sparse.csr_array((data, indices, np.append(0, counts.cumsum())), shape=shape, copy=True)
    lines.sum_duplicates()
    return lines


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


def _first(matrix: SparseMatrix, lines: Ints, bad: Any) -> tuple[int, str, str]:
    """The first bad entry, the words for its line, and the word for what its index counts."""
    line, across = ("spot", "voxel") if matrix.layout == "csc" else ("voxel", "spot")
    at, ends = int(np.argmax(bad)), np.cumsum(matrix.indptr[lines + 1] - matrix.indptr[lines])
    return at, f"{matrix.label}: {line} {lines[np.searchsorted(ends, at, side='right')]}", across


def _check_indices(matrix: SparseMatrix, lines: Ints, indices: Ints) -> None:
    length, whole = matrix.shape[matrix.layout == "csr"], indices.dtype.kind in "iu"
    if not len(indices):
        return
    if (
        whole and indices.itemsize >= 4
    ):  # seen as unsigned, a negative index is a large one: one pass finds both
        in_range = int(indices.view(f"u{indices.itemsize}").max()) < length
    else:
        within = bool(indices.min() >= 0 and indices.max() < length)
        in_range = within and (whole or not (indices % 1).any())
    if not in_range:
        at, where, across = _first(matrix, lines, ~((indices >= 0) & (indices < length) & (indices % 1 == 0)))
        raise InputError(
            f"{where} has the index {indices[at]} in 'indices', which is out of range. "
            f"{across.capitalize()} indices are zero-based whole numbers up to {length - 1}."
        )


def _check_values(matrix: SparseMatrix, lines: Ints, indices: Ints, data: Floats) -> None:
    # Seen as unsigned, a float that is negative or NaN is larger than any good one. So is -0, which is good.
    if not len(data) or (data.dtype == np.float32 and data.view("u4").max() <= _LARGEST_BITS):
        return
    if not (data.min() >= 0 and float(data.max()) <= LARGEST_ENTRY):
        at, where, across = _first(matrix, lines, ~((data >= 0) & (data.astype(float) <= LARGEST_ENTRY)))
        value = float(data[at])
        fault = "NaN" if np.isnan(value) else f"{'negative' if value < 0 else 'too large'} ({value:g})"
        raise InputError(
            f"{where}, {across} {indices[at]}: the entry in 'data' is {fault}. "
            "Entries must be finite and 0 or more: mend the matrix where it was computed."
        )


@kernel("i8[], i4[]")
def _count_unsorted(counts: Ints, indices: Ints) -> int:
    first = unsorted = 0
    for line in range(len(counts)):
        for i in range(np.uint64(first + 1), np.uint64(first + counts[line])):
            unsorted += indices[i] <= indices[i - np.uint64(1)]
        first += counts[line]
    return unsorted
