"""A cheap stand-in for the operator, for the inner steps of a method.

Most of A is the faint tails of the spots, or serves one weak `l2` term on tissue far from the target. The
reduced operator drops the tails, and keeps a random sample of that tissue (a row sketch: Pilanci and
Wainwright, J Mach Learn Res 17, 2016). It only predicts how a step changes the gradient: a method takes
the dose and the gradient themselves from the exact operator, so its fixed points stay the same.
"""

from dataclasses import replace

import numpy as np

from letplan.kernels.sparsify import sparsified
from letplan.kernels.tiling import TILE_VOXELS, Tiling
from letplan.model.arrays import Floats
from letplan.objective.operator import NOMINAL_DOSE, Doses, Operator, Readings, Sampler
from letplan.objective.sum_of_squares import Evaluation, MergedSquares, SumOfSquares

_WEAK = 0.03  # of the target's curvature: tissue with less is sampled
_SAMPLED = 1 / 8  # a spot then meets some twenty sampled tiles
LEAST_PANELS = 100_000  # a smaller operator is quick as it is


class ReducedOperator:
    def __init__(
        self, operator: Operator, function: SumOfSquares, readings: Readings, target: Sampler, cutoff: float
    ) -> None:
        """Keeps the voxels of the function's pieces, and panels above `cutoff` times a spot's peak."""
        curvature = Evaluation(function, readings).voxel_curvature(np.inf, pooled_share=1.0)
        by_tile = curvature.reshape(-1, TILE_VOXELS).max(axis=1)
        small = operator.matrices[NOMINAL_DOSE].lengths.sum() < LEAST_PANELS
        kept = by_tile > (0 if small else _WEAK * curvature[target.slots[0]].mean())
        for sampler in {target, *(piece.sampler for piece in function.pieces)}:
            for slots in sampler.slots:
                kept[slots // TILE_VOXELS] = True
        sampled = ~kept & (by_tile > 0) & (np.random.default_rng(0).random(len(kept)) < _SAMPLED)

        # Where the function bends more than is usual in a channel, fainter panels matter.
        cutoffs = np.full(len(kept), 0 if small else cutoff, dtype=np.float32)
        self._bins = [span.start // TILE_VOXELS for span in operator.spans.values()]
        for span in operator.spans.values():
            tiles = slice(span.start // TILE_VOXELS, span.stop // TILE_VOXELS)
            if (bends := by_tile[tiles][kept[tiles] & (by_tile[tiles] > 0)]).size:
                usual = np.percentile(bends, 75)
                cutoffs[tiles] /= np.sqrt(np.maximum(1, by_tile[tiles] / usual))
        self._kept, used = kept, kept | sampled
        kept[self._bins], used[self._bins] = True, False
        cutoffs[~used] = np.inf

        places = np.vstack([matrix.tiling.places_zyx for matrix in operator.matrices.values()])
        self._tiling, numbers = Tiling(np.arange(operator.n_slots, dtype=np.uint32), places).keeping(used)
        self._tiles = np.append(0, np.flatnonzero(used))
        factors = np.where(sampled, _SAMPLED**-0.5, 1).astype(np.float32)
        self.matrix = sparsified(list(operator.matrices.values()), self._tiling, numbers, cutoffs, factors)

    def keeps(self, sampler: Sampler) -> bool:
        return all(self._kept[slots // TILE_VOXELS].all() for slots in sampler.slots)

    def values(self, exact: Doses) -> Floats:
        """Values by the slots of the exact operator, by those of this one."""
        values = exact.reshape(-1, TILE_VOXELS).take(self._tiles, axis=0)
        values[0] = 0
        return values.ravel()

    def sampler(self, exact: Sampler) -> Sampler:
        return exact.moved(lambda slots: self._tiling.slot_of_voxel.take(slots).astype(np.intp))

    def function(self, exact: SumOfSquares) -> SumOfSquares:
        """The same function of the kept and sampled voxels, up to a constant."""
        samplers = {sampler: self.sampler(sampler) for sampler in {piece.sampler for piece in exact.pieces}}
        return replace(
            exact,
            merged=MergedSquares(
                self.values(exact.merged.weights), self.values(exact.merged.references), 0.0
            ),
            pieces=[replace(piece, sampler=samplers[piece.sampler]) for piece in exact.pieces],
        )
