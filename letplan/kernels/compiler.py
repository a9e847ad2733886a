"""How kernels are compiled: without the interpreter lock, and once, into a cache on disk.

The cache only saves time, and leans on numba's private parts. If it fails in any way, the kernel is compiled.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numba

# Kernels that hold LLVM's vector instructions cannot run as Python, and the others would take hours.
numba.config.DISABLE_JIT = False

_KERNELS: list[tuple[Any, str]] = []


class _SealedFile:
    """numba's files for one kernel, with a checksum on each entry.

    numba runs whatever machine code its index names. That may be damaged, or, where a full disk took
    the index but not the code, be left from another source or for other argument types.
    """

    def __init__(self, file: Any, stamp: object) -> None:
        self._file, self._stamp = file, stamp
        self.flush = file.flush

    def load(self, key: Any) -> Any:
        seal, pickled = self._file.load(key) or (None, b"")
        return pickle.loads(pickled) if seal == self._seal(key, pickled) else None

    def save(self, key: Any, data: Any) -> None:
        pickled = numba.core.serialize.dumps(data)
        entry = self._seal(key, pickled), pickled
        try:
            self._file.save(key, entry)
        except Exception:  # it reads the index first, so a damaged one would stay for ever
            self.flush()
            self._file.save(key, entry)

    def _seal(self, key: Any, pickled: bytes) -> bytes:
        return hashlib.sha256(repr((self._stamp, key)).encode() + pickled).digest()


class _Cache:
    """numba's cache on disk, which here never raises, and is read without first setting up the compiler.

    That set-up imports all that numba can compile, and SciPy's BLAS, and takes half a second. Finished
    machine code needs only numba's runtime. On a miss the compiler sets itself up.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import FunctionCache

        self._numbas = FunctionCache(function)
        self._numbas._cache_file = _SealedFile(self._numbas._cache_file, _stamp(function))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            return self._numbas._load_overload(sig, target_context)
        with suppress(Exception):
            return self._numbas.load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            self._numbas.save_overload(sig, data)


def _stamp(function: Callable[..., Any]) -> object:
    """numba watches only a kernel's own file, but its machine code holds what it takes from others too."""
    names = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in function.__globals__.values()
    }
    files = {str(sys.modules[name].__file__) for name in names if name.startswith("letplan.")}
    return numba.__version__, sorted(
        os.stat(file).st_mtime for file in files | {function.__code__.co_filename}
    )


def kernel(*signatures: str, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use, or for the argument types in `signatures` in `compile_kernels`."""

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder_sums else False}
        compiled = numba.njit(**options)(function)
        with suppress(Exception):  # no folder to keep the cache in, or a numba that is built otherwise
            compiled._cache = _Cache(function)
        _KERNELS.extend((compiled, signature.replace("[]", "[::1]")) for signature in signatures)
        return compiled

    return decorate


def helper(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which only kernels call. That makes it much quicker to compile."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(fastmath={"reassoc", "contract"}, **options)(function)


def compile_kernels() -> None:
    """Compile or load all kernels now, so that the time this takes is not counted as solving."""
    for compiled, signature in _KERNELS:
        compiled.compile(f"({signature},)")
