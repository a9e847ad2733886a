"""F near one plan, with or without the penalties of goals: a sum of convex squares of the quantities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from letplan.kernels.panels import aligned_zeros
from letplan.kernels.squares import add_squares
from letplan.model.arrays import Floats
from letplan.objective.operator import Doses, Readings, Sampler
from letplan.objective.squares import PooledSquare, Squares

# From each scenario's sum of the robust terms: their part of the function, and its derivative by each.
Blend: TypeAlias = Callable[[Floats], tuple[float, Floats]]


class Score(NamedTuple):
    F_d: float
    F_L: float

    @property
    def F(self) -> float:
        return self.F_d + self.F_L


@dataclass(frozen=True, eq=False)
class Piece:
    """A term in one scenario, or the penalty of a goal."""

    sampler: Sampler
    squares: Squares
    part: Literal["F_d", "F_L", "penalty"]
    scenario: int | None = None  # of a robust term
    every_scenario: bool = False  # it limits each voxel in each scenario, so most of it is inactive


class MergedSquares(NamedTuple):
    """The `l2` terms on nominal dose, as one square a slot. They cover the body, so they get a kernel."""

    weights: Floats
    references: Floats
    constant: float


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    merged: MergedSquares
    pieces: Sequence[Piece]
    n_scenarios: int
    blend: Blend

    def near(self, readings: Readings, reach: float, narrow_reach: float | None = None) -> "SumOfSquares":
        """Without the voxels and pieces that stay inactive while q changes by less than this share.

        The narrow one is for the pieces on every scenario.
        """
        pieces = []
        for piece in self.pieces:
            sampler, q = piece.sampler, readings.values(piece.sampler)
            own_reach = narrow_reach if narrow_reach and piece.every_scenario else reach
            margin = own_reach * np.maximum(q, 0.2 * sampler.scale) if piece.squares.side else 0.0
            if found := piece.squares.near(q, margin):
                own = sampler.near(readings) if found[0] is None else sampler.part(found[0])
                pieces.append(replace(piece, sampler=own, squares=found[1]))
        return replace(self, pieces=pieces)


class Evaluation:
    """A sum of squares at one plan."""

    def __init__(self, function: SumOfSquares, readings: Readings) -> None:
        self._function, self.readings = function, readings
        merged, self._gradient = function.merged, aligned_zeros(len(readings.doses))
        parts = dict.fromkeys(("F_d", "F_L", "penalty"), 0.0)
        parts["F_d"] = merged.constant + add_squares(readings.doses, *merged[:2], self._gradient)
        values = [piece.squares.value(readings.values(piece.sampler)) for piece in function.pieces]
        sums, self.value = np.zeros(function.n_scenarios), parts["F_d"]
        for piece, value in zip(function.pieces, values, strict=True):
            if piece.scenario is None:
                self.value += value
            else:
                sums[piece.scenario] += value
        blended, shares = function.blend(sums)
        self.value += blended
        self.sums = sums
        self._shares = [
            1.0 if piece.scenario is None else shares[piece.scenario] for piece in function.pieces
        ]
        self._active = [bool(value) for value in values]
        for piece, value, share in zip(function.pieces, values, self._shares, strict=True):
            parts[piece.part] += float(share * value)
        self.score = Score(parts["F_d"], parts["F_L"])

    def voxel_gradient(self) -> Doses:
        """The gradient by the channels (Eq. S9, S13)."""
        gradient = aligned_zeros(len(self._gradient))
        gradient += self._gradient
        parts = (
            (piece.sampler, share * piece.squares.gradient(self.readings.values(piece.sampler)))
            for piece, share, active in zip(self._function.pieces, self._shares, self._active, strict=True)
            if active
        )
        for sampler, own in _summed(parts).items():
            sampler.chain_rule(self.readings.slopes(sampler), own, gradient)
        return gradient

    def voxel_curvature(self, margin: float, pooled_share: float = 0.0) -> Doses:
        """The diagonal of the Gauss-Newton Hessian by the channels.

        A square counts as active within `margin` times its quantity's scale. Pooled ones count by a share.
        """
        curvature = aligned_zeros(len(self._gradient))
        curvature += 2 * self._function.merged.weights
        parts = []
        for piece, share in zip(self._function.pieces, self._shares, strict=True):
            if share := share * (pooled_share if isinstance(piece.squares, PooledSquare) else 1.0):
                q = self.readings.values(piece.sampler)
                parts.append(
                    (piece.sampler, share * piece.squares.curvature(q, margin * piece.sampler.scale))
                )
        for sampler, own in _summed(parts).items():
            slopes = sampler.squared(self.readings.slopes(sampler))
            sampler.chain_rule(slopes, np.broadcast_to(own, len(sampler.voxels)), curvature)
        return curvature

    def pooled_gradients(self) -> list[Doses]:
        """The gradient of pool . q by the channels, for each pooled square."""
        gradients = []
        for piece in self._function.pieces:
            if isinstance(piece.squares, PooledSquare):
                gradients.append(aligned_zeros(len(self._gradient)))
                piece.sampler.chain_rule(
                    self.readings.slopes(piece.sampler), piece.squares.pool, gradients[-1]
                )
        return gradients

    def pooled_curvatures(self, margin: float) -> Floats:
        """The second derivative by pool . q, for each."""
        return np.array(
            [
                share
                * own.pooled_curvature(self.readings.values(piece.sampler), margin * piece.sampler.scale)
                for piece, share in zip(self._function.pieces, self._shares, strict=True)
                if isinstance(own := piece.squares, PooledSquare)
            ]
        )


def _summed(parts: Any) -> dict[Sampler, Any]:
    sums: dict[Sampler, Any] = {}
    for sampler, values in parts:
        sums[sampler] = sums[sampler] + values if sampler in sums else values
    return sums
