"""Sixteen float32 lanes as one value inside a kernel.

These functions say in NumPy what each operation does. In a kernel, `lane_code` puts vector instructions in
their place, and in that of `+`, `-`, `*` and `<=`. A comparison gives 1 or 0 in each lane, and a number
beside lanes counts in all of them. Arrays are contiguous, a `group` counts sixteens of their values, and
nothing checks bounds.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

WIDTH = 16
AHEAD = 128  # groups, to prefetch; the processor's own prefetching reaches little over half the speed
LEAST_EXPONENT = -20.0  # keeps denormal numbers, which are slow, out of products

Lanes: TypeAlias = Any


def load(array: NDArray[Any], group: Any) -> Lanes:
    """From a float32 or an unsigned array."""
    return array.reshape(-1, WIDTH)[group].astype(np.float32)


def store(array: NDArray[Any], group: Any, values: Lanes) -> None:
    """Into a float32 array, or, truncated, into an unsigned one."""
    array.reshape(-1, WIDTH)[group] = values


def add_exactly(array: NDArray[Any], group: Any, factor: Any, values: Lanes) -> None:
    """To a float64 array, in float64."""
    array.reshape(-1, WIDTH)[group] += np.float64(factor) * values.astype(np.float64)


def look_up(table: NDArray[Any], rows: NDArray[Any], group: Any) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The four columns of a float32 table, in the rows that a group of an unsigned array names."""
    return tuple(table.reshape(-1, 4)[rows.reshape(-1, WIDTH)[group]].T)


def spread(value: Any) -> Lanes:
    return np.full(WIDTH, value, np.float32)


def exp(values: Lanes) -> Lanes:
    """Of values up to 0. A kernel gives it to 1e-4 of itself."""
    return np.exp(np.maximum(values, LEAST_EXPONENT))


def total(values: Lanes) -> Any:
    return values.sum()


def largest(values: Lanes) -> Any:
    return values.max()


def any_positive(values: Lanes) -> bool:
    return bool((values > 0).any())


def prefetch(array: NDArray[Any], group: Any) -> None:
    """Have a group brought to the second-level cache. It may lie past the end."""
