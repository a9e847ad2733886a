"""The influence matrices of a case file."""

from collections.abc import Iterable
from dataclasses import replace

import h5py
import numpy as np

from letplan.formats.arrays.hdf5 import Node
from letplan.formats.arrays.hdf5_slices import SourceFile, lazy_slices
from letplan.model.arrays import Ints, Mask
from letplan.model.grid import Grid
from letplan.model.limits import check_size
from letplan.model.matrix import Columns, Influence, Sliceable, SparseMatrix
from letplan.system.memory import require_memory

_SLICE_ENTRIES = 2**22
_CHUNK_ENTRIES = 2**16  # 256 kB: large enough to read at full speed, and little to leave unfilled at the end


def read_influence(node: Node, source: SourceFile, grid: Grid, filled: Mask | None = None) -> Influence:
    """The matrices A, and B or C, of the root or of a scenario."""
    if "B" in node and "C" in node:
        raise node.fail("holds both B and C. Keep one: B is LET, and C is the product of B and A.")
    dose = _read_matrix(node.group("A"), source, grid)
    let = {key: _read_matrix(node.group(key), source, grid) for key in "BC" if key in node}
    for key, matrix in let.items():
        if matrix.shape != dose.shape:
            raise node.child(key).fail(
                f"has the shape {matrix.shape}, but must have that of A, {dose.shape}."
            )
        if node.item[f"{key}/indices"] == node.item["A/indices"] and np.array_equal(
            matrix.indptr, dose.indptr
        ):
            let[key] = replace(matrix, indptr=dose.indptr, indices=dose.indices)  # a link: read them once
    return Influence(dose, let.get("B"), let.get("C"), filled)


def _read_matrix(node: Node, source: SourceFile, grid: Grid) -> SparseMatrix:
    layout = node.text("layout").lower()
    if layout not in ("csc", "csr"):
        raise node.fail(f"has the layout '{layout}'. Write it as csc or csr.")
    n_rows, n_spots = node.sizes("shape", 2)
    if n_rows != grid.n_voxels:
        hint = " It seems transposed." if n_spots == grid.n_voxels else ""
        raise node.fail(
            f"has {n_rows:,} rows, but the grid {grid.shape_zyx} has {grid.n_voxels:,} voxels. "
            f"The shape must be voxels x spots, on the grid of the masks.{hint}"
        )
    data, indices, pointers = (node.child(key) for key in ("data", "indices", "indptr"))
    nnz = data.length()
    check_size(node.label, spots=n_spots, nonzeros=nnz)
    if indices.length() != nnz:
        raise indices.fail(f"has {indices.length():,} entries, but data has {nnz:,}. They must be as many.")
    lines, what = (n_spots, "spots") if layout == "csc" else (n_rows, "voxels")
    if lines > _SLICE_ENTRIES:
        require_memory(24 * lines, f"Reading {pointers.label}")
    indptr = pointers.whole(pointers.vector(lines + 1, f"in {layout}, one more than there are {what}"))
    if indptr[0] != 0:
        raise pointers.fail(
            f"starts at {indptr[0]}. Pointers and indices are zero-based: it must start at 0."
        )
    falls = np.flatnonzero(indptr[1:] < indptr[:-1])
    if falls.size:
        raise pointers.fail(
            f"falls at entry {falls[0] + 1}. Pointers never decrease: write the matrix again."
        )
    if indptr[-1] != nnz:
        raise pointers.fail(
            f"ends at {indptr[-1]:,}, but the last pointer must be the length of data, {nnz:,}."
        )
    return SparseMatrix(
        "csc" if layout == "csc" else "csr",
        (n_rows, n_spots),
        indptr,
        lazy_slices(indices, source, whole=True),
        lazy_slices(data, source),
        node.label,
    )


def write_influence(group: h5py.Group, influence: Influence) -> None:
    """Write the matrices uncompressed and in one piece each, which is what reads fastest."""
    for key, matrix in (("A", influence.dose), ("B", influence.let), ("C", influence.let_dose)):
        if matrix is None:
            continue
        check_size(matrix.label, spots=matrix.shape[1], nonzeros=matrix.nnz)
        stored = _start_matrix(group, key, matrix.layout, matrix.shape, matrix.indptr)
        _copy(matrix.data, stored.create_dataset("data", (matrix.nnz,), matrix.data[:1].dtype))
        if key != "A" and _same_pattern(matrix, influence.dose):
            stored["indices"] = group["A/indices"]  # a hard link: 12 bytes a non-zero in place of 16
        else:
            # HDF5 clips an index that int32 cannot hold, so it stays out of range and is noticed.
            _copy(matrix.indices, stored.create_dataset("indices", (matrix.nnz,), np.int32))


def write_streamed(group: h5py.Group, blocks: Iterable[Columns], shape: tuple[int, int]) -> None:
    """Write A and C a block at a time. Their size is not known until the last, so they grow in chunks."""
    growing = [
        group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(_CHUNK_ENTRIES,), dcpl=_unfilled())
        for name, dtype in (("A/indices", np.int32), ("A/data", np.float32), ("C/data", np.float32))
    ]
    counts, end = [np.zeros(1, np.int64)], 0
    for block in blocks:
        counts.append(np.array(block.counts, np.int64))
        start, end = end, end + len(block.indices)
        check_size("The case", nonzeros=end)
        for dataset, values in zip(growing, (block.indices, block.dose, block.let_dose), strict=True):
            dataset.resize((end,))
            dataset[start:end] = values
    for key in "AC":
        _start_matrix(group, key, "csc", shape, np.concatenate(counts).cumsum())
    group["C/indices"] = group["A/indices"]


def _unfilled() -> h5py.h5p.PropDCID:
    """Or HDF5 would write each new chunk twice, first with zeros."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


def _start_matrix(
    group: h5py.Group, key: str, layout: str, shape: tuple[int, int], indptr: Ints
) -> h5py.Group:
    matrix = group.require_group(key)
    matrix.attrs.update(layout=layout, shape=np.array(shape, dtype=np.int64))
    matrix["indptr"] = np.asarray(indptr, dtype=np.int64)
    return matrix


def _slices(length: int) -> list[slice]:
    return [slice(start, min(start + _SLICE_ENTRIES, length)) for start in range(0, length, _SLICE_ENTRIES)]


def _copy(values: Sliceable, dataset: h5py.Dataset) -> None:
    for span in _slices(len(dataset)):
        dataset[span] = values[span]


def _same_pattern(one: SparseMatrix, other: SparseMatrix) -> bool:
    return (
        one.layout == other.layout
        and np.array_equal(one.indptr, other.indptr)
        and all(np.array_equal(one.indices[span], other.indices[span]) for span in _slices(one.nnz))
    )
