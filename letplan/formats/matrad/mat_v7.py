"""MATLAB files of version 5 to 7, through SciPy."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from letplan.formats.damage import damaged_as
from letplan.formats.matrad.value import Value
from letplan.formats.memory import require_memory

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_PEEK_BYTES = 4096  # enough for a variable's tag, flags, dimensions and name


class _Loaded(Value):
    def __init__(self, content: Any, place: str) -> None:
        from scipy import io as scipy_io
        from scipy import sparse

        self._content = content if sparse.issparse(content) else np.asanyarray(content)
        self.place, self.shape = place, self._content.shape
        dtype = self._content.dtype
        if sparse.issparse(content):
            self.kind = "sparse"
        elif isinstance(content, scipy_io.matlab.MatlabOpaque):
            self.kind, self.shape = "object", (1, 1)
            name = content.flat[0]["s2" if "s2" in dtype.names else "_Class"]
            self.class_name = name.decode("latin-1") if isinstance(name, bytes) else str(name)
        elif content is None:
            self.kind, self.shape = "numbers", (0, 0)
        elif dtype.names:
            self.kind = "struct"
        elif dtype.kind in "OU":
            self.kind = "cell" if dtype.kind == "O" else "text"
        else:
            self.kind = "numbers" if dtype.kind in "fiub" else "object"

    def _element(self, index: int) -> Any:
        return self._content[np.unravel_index(index, self.shape, order="F")]

    def _field(self, name: str, index: int, place: str) -> Value | None:
        return _Loaded(self._element(index)[name], place) if name in self._content.dtype.names else None

    def _cell(self, index: int, place: str) -> Value:
        return _Loaded(self._element(index), place)

    def _array(self) -> NDArray[Any]:
        return self._content.ravel(order="F")

    def _text(self) -> str:
        return " ".join(self._content.ravel().tolist())

    def _compressed(self) -> tuple[NDArray[Any], Any, Any]:
        return self._content.indptr, self._content.indices, self._content.data


def read_variables(path: Path, names: Collection[str] | None) -> dict[str, Value]:
    """The named variables, or all. Each is unpacked and checked here, then parsed by SciPy."""
    from scipy import io as scipy_io

    variables: dict[str, Value] = {}
    with damaged_as(path, "MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = file.read(HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        for name, element in _stored_variables(path, file, order, names):
            _check_matrix(memoryview(element)[8:], order)
            stream = io.BytesIO(header + element)
            del element
            (content,) = (value for key, value in scipy_io.loadmat(stream).items() if key[:2] != "__")
            variables[name] = _Loaded(content, f"{path}: {name}")
    return variables


def _stored_variables(
    path: Path, file: BinaryIO, order: str, names: Collection[str] | None
) -> Iterator[tuple[str, bytes]]:
    file_bytes = path.stat().st_size
    while tag := file.read(8):
        kind, n_bytes = struct.unpack(order + "II", tag)
        start = file.tell()
        if start + n_bytes > file_bytes:
            raise ValueError("it ends in the middle of a variable")
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("a variable has an unknown type")
        head = file.read(min(n_bytes, _PEEK_BYTES))
        head = zlib.decompressobj().decompress(head, _PEEK_BYTES) if kind == _COMPRESSED else tag + head
        name = _name(memoryview(head)[8:], order)
        # The variable with no name is where MATLAB keeps the content of objects.
        if name and (names is None or name in names):
            whole_bytes = 8 + struct.unpack_from(order + "I", head, 4)[0]
            require_memory(2 * whole_bytes, f"Reading {name} from {path} (files saved with -v7.3 need less)")
            file.seek(start)
            yield (
                name,
                _unpack(file.read(n_bytes), whole_bytes) if kind == _COMPRESSED else tag + file.read(n_bytes),
            )
        file.seek(start + n_bytes)


def _unpack(packed: bytes, n_bytes: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(packed, n_bytes + 1)
    if len(element) > n_bytes or not stream.eof:
        raise ValueError("a variable does not have its stated length")
    return element


def _parts(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each element inside a matrix element."""
    at = 0
    while at < len(body):
        kind, n_bytes = struct.unpack_from(order + "II", body, at)
        if kind >> 16:  # up to four bytes, packed into the tag
            kind, n_bytes, start, room = kind & 0xFFFF, kind >> 16, at + 4, 4
        else:
            start, room = at + 8, -(-n_bytes // 8) * 8
        # Octave states some lengths a few bytes too long, which MATLAB lets pass.
        if n_bytes > room or (kind != _MATRIX and (kind not in _PLAIN_TYPES or start + n_bytes > len(body))):
            raise ValueError("a variable has a part of unknown type or length")
        yield kind, body[start : start + n_bytes]
        at = start + room


def _name(body: memoryview, order: str) -> str:
    parts = _parts(body, order)
    if struct.unpack_from(order + "I", next(parts)[1])[0] & 0xFF != _OPAQUE:
        next(parts)  # the dimensions
    return bytes(next(parts)[1]).decode("latin-1")


def _check_matrix(body: memoryview, order: str) -> None:
    """SciPy's parser trusts types and sizes: a wrong one would crash it or exhaust the memory."""
    parts = list(_parts(body, order))
    if not parts:
        return
    flags, _ = struct.unpack(order + "II", parts[0][1])
    matrix_class = flags & 0xFF
    nested = [content for kind, content in parts if kind == _MATRIX]
    if matrix_class == _OPAQUE:
        n_plain, n_nested = 4, 1
    else:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        size = math.prod(shape)
        if min(shape) < 0 or len(shape) < 2 or (matrix_class != _SPARSE and size > len(body)):
            raise ValueError("a variable has impossible dimensions")
        if matrix_class in (_STRUCT, _OBJECT):
            n_plain = 5 if matrix_class == _STRUCT else 6
            (name_bytes,) = struct.unpack(order + "i", parts[n_plain - 2][1])
            n_nested = size * (len(parts[n_plain - 1][1]) // name_bytes)
        elif matrix_class in (_CELL, _FUNCTION):
            n_plain, n_nested = 3, size if matrix_class == _CELL else 1
        else:
            n_plain = (6 if matrix_class == _SPARSE else 4) + bool(
                flags & _COMPLEX_FLAG and matrix_class != _TEXT
            )
            n_nested = 0
    if [kind == _MATRIX for kind, _ in parts[n_plain:]] != [True] * len(nested) or (
        len(parts) != n_plain + n_nested or len(nested) != n_nested
    ):
        raise ValueError("a variable's parts do not fit its dimensions")
    for content in nested:
        _check_matrix(content, order)
