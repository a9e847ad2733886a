"""How kernels are compiled: without the interpreter lock, and once, into a cache on disk."""

from collections.abc import Callable
from typing import Any

import numba

_KERNELS: list[tuple[Any, str]] = []


def kernel(signature: str, *, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use, or for the argument types in `signature` in `compile_kernels`."""

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder_sums else False}
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the cache in, as in a read-only container
            compiled = numba.njit(**options)(function)
        _KERNELS.append((compiled, signature.replace("[]", "[::1]")))
        return compiled

    return decorate


def compile_kernels() -> None:
    """Compile or load all kernels now, so that the time this takes is not counted as solving."""
    for compiled, signature in _KERNELS:
        compiled.compile(f"({signature},)")
