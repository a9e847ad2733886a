"""Tells cases apart by their content, however it is laid out or compressed."""

import hashlib
import threading
from typing import Any, Protocol

import numpy as np

from letplan.kernels.blocks import Block, BlockReader
from letplan.kernels.compiler import kernel
from letplan.model.arrays import Ints
from letplan.model.case import Case
from letplan.system.threads import SERIAL, Workers


class Fingerprint:
    """Covers the grid, the structures and the nominal matrices. Plans store it: it must never change.

    Computed matrices differ in their last bits between processors, so their `recipe` stands for them.
    """

    def __init__(self, case: Case) -> None:
        self._case, self.needs_blocks = case, case.influence.source is None
        self._sums = np.zeros((2, case.n_spots), dtype="<u8")
        self._lock = threading.Lock()

    def add(self, block: Block) -> None:
        columns = block.columns
        for sums, values in zip(self._sums, (columns.dose, columns.let_dose), strict=True):
            if values is not None:
                more = np.empty(len(block.spots), np.uint64)
                _checksums(columns.counts, columns.indices.view(np.uint32), values.view(np.uint32), more)
                with self._lock:
                    sums[block.spots] += more

    def text(self) -> str:
        return _with_anatomy(self._sums.tobytes(), self._case) if self.needs_blocks else recipe(self._case)


@kernel("i8[], u4[], u4[], u8[]")
def _checksums(counts: Ints, voxels: Ints, bits: Ints, sums: Ints) -> None:
    """A number a column that changes with any of its float32 values or where they stand."""
    first = 0
    for column in range(len(counts)):
        running = np.uint64(0)
        for i in range(np.uint64(first), np.uint64(first + counts[column])):
            running += np.uint64(np.uint32(voxels[i] + 1)) * np.uint64(np.uint32(bits[i] & 0x7FFFFFFF))
        sums[column], first = running, first + counts[column]


def recipe(case: Case) -> str:
    """The fingerprint of what the pencil beam makes the case's matrices from, whether it has them or not."""
    if not (case.spots and case.beams and case.machine and case.stopping_powers):
        return ""
    spots, beams, machine, beam = case.spots, case.beams, case.machine, case.machine.beam
    parts: list[Any] = [spots.beam, spots.energy_mev, spots.x_mm, spots.y_mm, case.stopping_powers.values]
    parts += [beams.gantry_deg, beams.couch_deg, beams.isocenter_xyz_mm, beams.source_distance_mm]
    parts += [beams.range_shifter_mm, beams.range_shifter_distance_mm, machine.nozzle_mm]
    parts += [beam.energy_mev, beam.true_energy_mev, beam.energy_sigma_mev, beam.weight, beam.sigma_mm]
    parts += [beam.divergence_rad, beam.correlation, *(own.dose_gy_mm2 for own in machine.depth_tables)]
    numbers = b"".join(np.asarray(part, dtype="<f4").tobytes() for part in parts if part is not None)
    return _with_anatomy(numbers + beams.patient_position.encode(), case)


def _with_anatomy(content: bytes, case: Case) -> str:
    digest, grid = hashlib.sha256(content), case.grid
    numbers = (*grid.shape_zyx, *grid.spacing_xyz_mm, *grid.origin_xyz_mm, case.protons_per_unit)
    digest.update(np.array(numbers, dtype="<f4").tobytes())
    for name in sorted(case.structures):
        digest.update(name.encode(errors="replace") + np.packbits(case.structures[name].mask).tobytes())
    return digest.hexdigest()[:32]


class _Marked(Protocol):
    """A result, or an RT Ion Plan that letplan wrote."""

    @property
    def case_fingerprint(self) -> str | None: ...

    @property
    def case_recipe(self) -> str | None: ...


def made_for(plan: _Marked, case: Case, own: str) -> bool:
    """Whether the plan is of the case with the fingerprint `own`, or of its twin with or without matrices."""
    return own in (plan.case_fingerprint, plan.case_recipe) or plan.case_fingerprint == recipe(case)


def fingerprint(case: Case, workers: Workers = SERIAL) -> str:
    """Read and check the case's nominal matrices, and give its fingerprint."""
    if case.influence.source is not None:
        return recipe(case)
    reader, result = BlockReader(case.influence, case.grid), Fingerprint(case)
    shares = reader.share(workers)

    def read(part: int) -> None:
        for number in shares[part]:
            result.add(reader[number])

    workers.run(read, len(shares))
    return result.text()
