"""letplan's pencil beam: the dose and LET x dose of given spots, as matrix columns or as their sum."""

import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from letplan.dose import deposit
from letplan.dose.lateral import Layers
from letplan.dose.layers import make_layers
from letplan.dose.rays import BeamFrame
from letplan.dose.setup import Setup
from letplan.dose.view import Trace, View, skin_mm, trace
from letplan.model.arrays import Floats, Ints, Mask
from letplan.model.case import PROTONS_PER_UNIT, Spots
from letplan.model.machine import RangeShifter
from letplan.model.matrix import Columns
from letplan.model.monitor import Monitor
from letplan.model.scenarios import KEPT_TRACE_BYTES, MAX_RANGE_PERCENT, NOMINAL, Scenario, Shift
from letplan.system.threads import available_cores, in_order

REACH_MM = 45.0  # from a spot's axis, where even a nozzle's wide second Gaussian is cut
SPOT_CC = 180.0  # what a typical spot reaches, by which spots are dealt out to blocks
_BLOCK_ENTRIES = 2**20  # a block is still in the processor's cache when it is written
_MOST_THREADS = 12  # one thread writes or adds up the blocks, and more would only wait for it


@dataclass(frozen=True, eq=False)
class _Field:
    """One beam in one scenario, ready for the kernel."""

    view: View
    layers: Layers


class Pencil:
    """For one table of spots. A spot's column does not depend on which others are asked for."""

    def __init__(self, setup: Setup, spots: Spots) -> None:
        setup.machine.check_energies(spots.energy_mev)
        self.setup, self.spots = setup, spots
        self._xy_mm = np.column_stack([spots.x_mm, spots.y_mm]).astype(float)
        # Each spot's number among the axes and among the energies of its beam.
        self._axis, self._energy = np.zeros((2, len(spots.beam)), np.int64)
        self._axes_xy_mm: dict[int, Floats] = {}
        self._energies_mev: dict[int, Floats] = {}
        for beam in np.unique(spots.beam).tolist():
            own = spots.beam == beam
            axes, self._axis[own] = np.unique(self._xy_mm[own] @ [1j, 1], return_inverse=True)
            self._axes_xy_mm[beam] = np.column_stack([axes.imag, axes.real])
            self._energies_mev[beam], self._energy[own] = np.unique(
                spots.energy_mev[own], return_inverse=True
            )
        self._traces: dict[object, tuple[Trace, Layers]] = {}
        self._tables: dict[int, tuple[Floats, Floats]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Pencil, (self.setup, self.spots)

    def jobs(
        self, which: Ints, scenario: Scenario, rows: Mask | None = None
    ) -> list[tuple[Ints, Callable[[], Columns]]]:
        """The spots in blocks, each with what gives its columns for a million protons a spot."""
        # Those on one axis share their search for voxels.
        which = which[np.lexsort((self._axis[which], self.spots.beam[which]))]
        return list(self._jobs_in_order(which, scenario, rows))

    def columns(self, scenario: Scenario, rows: Mask | None, monitor: Monitor) -> Iterator[Columns]:
        """Those of all the spots, in their order, a block at a time."""

        def jobs() -> Iterator[Callable[[], Columns]]:
            last, count = None, len(self.setup.beams.gantry_deg)
            for which, job in self._jobs_in_order(np.arange(len(self._axis)), scenario, rows):
                if (beam := self.spots.beam[which[0]]) != last and scenario is NOMINAL and count > 1:
                    monitor.stage(f"  beam {beam + 1} of {count}")
                last = beam
                yield job

        return in_order(jobs(), self.threads)

    @property
    def threads(self) -> int:
        return min(self.setup.threads or available_cores(), _MOST_THREADS)

    def _jobs_in_order(
        self, which: Ints, scenario: Scenario, rows: Mask | None
    ) -> Iterator[tuple[Ints, Callable[[], Columns]]]:
        per_block = max(int(0.7 * _BLOCK_ENTRIES * self.setup.grid.voxel_cc / SPOT_CC), 1)
        for run in np.split(which, np.flatnonzero(np.diff(self.spots.beam[which])) + 1):
            if len(run):
                field = _once(functools.partial(self._field, int(self.spots.beam[run[0]]), scenario, rows))
                for part in np.split(run, range(per_block, len(run), per_block)):
                    yield part, functools.partial(self._block, field, part)

    def _block(self, field: Callable[[], _Field], which: Ints) -> Columns:
        counts, room = np.zeros(len(which), np.int64), _BLOCK_ENTRIES
        spots = self._energy[which], self._axis[which], self._xy_mm[which]
        while True:
            out = np.empty(room, np.int32), np.empty(room, np.float32), np.empty(room, np.float32)
            if deposit.fill_columns(field().view, field().layers, *spots, counts, out):
                used = counts.sum()
                return Columns(counts, out[0][:used], out[1][:used], out[2][:used])
            room *= 2

    def _field(self, beam: int, scenario: Scenario, rows: Mask | None) -> _Field:
        key = beam, scenario.shift_xyz_mm
        if (found := self._traces.get(key)) is None:
            found = self._traced(beam, scenario.shift_xyz_mm)
            with self._lock:
                self._traces[key] = found
                while sum(own.nbytes for own, _ in self._traces.values()) > KEPT_TRACE_BYTES:
                    del self._traces[next(iter(self._traces))]
        return _Field(
            found[0].view(scenario.range_factor, self.setup.inside if rows is None else rows), found[1]
        )

    def _traced(self, beam: int, shift_xyz_mm: Shift) -> tuple[Trace, Layers]:
        setup, beams, energies_mev = self.setup, self.setup.beams, self._energies_mev[beam]
        assert beams.range_shifter_mm is not None and beams.range_shifter_distance_mm is not None
        shifter = RangeShifter("", beams.range_shifter_mm[beam], beams.range_shifter_distance_mm[beam])
        frame = BeamFrame.of(setup, beam, shift_xyz_mm)
        # Behind a range shifter the core alone can be as wide as a halo.
        reach_mm = REACH_MM * (1.5 if shifter.water_mm else 1)
        traced = trace(frame, self._axes_xy_mm[beam], reach_mm)
        voxel_mm = np.linalg.norm(frame.to_beam(setup.grid)[:, :3], axis=1)
        # The air gap only shapes the shifter's halo, so the nominal one serves every shift.
        skin = skin_mm(BeamFrame.of(setup, beam)) if shifter.water_mm else 0.0
        layers = make_layers(setup.machine, energies_mev, shifter, skin, traced.planes_mm, voxel_mm, reach_mm)
        # The tables by depth are the same for every shift, so one copy is kept.
        deposits, widths = self._tables.setdefault(beam, (layers.deposits, layers.widths))
        layers = layers._replace(deposits=deposits, widths=widths)
        deepest_mm = (layers.last_depth.max() + 1) * layers.step_mm * (1 + MAX_RANGE_PERCENT / 100)
        return traced.no_deeper_than(deepest_mm), layers


def _once(make: Callable[[], _Field]) -> Callable[[], _Field]:
    """The first thread to ask makes it, and the others wait."""
    lock, cached = threading.Lock(), functools.cache(make)

    def get() -> _Field:
        with lock:
            return cached()

    return get


def beam_doses(
    setup: Setup, spots: Spots, protons: Floats, monitor: Monitor
) -> Iterator[tuple[Floats, Floats]]:
    """For each beam, the dose in Gy and the LET x dose in Gy keV/um of `protons` a spot, shape_zyx each."""
    pencil, weights = Pencil(setup, spots.subset(protons > 0)), protons[protons > 0] / PROTONS_PER_UNIT
    count = len(setup.beams.gantry_deg)
    for beam in range(count):
        if count > 1:
            monitor.stage(f"  beam {beam + 1} of {count}")
        jobs = pencil.jobs(np.flatnonzero(pencil.spots.beam == beam), NOMINAL)
        dose, let_dose = (np.zeros(setup.grid.n_voxels, np.float32) for _ in range(2))
        for (which, _), block in zip(jobs, in_order((job for _, job in jobs), pencil.threads), strict=True):
            for values, total in ((block.dose, dose), (block.let_dose, let_dose)):
                deposit.add_columns(
                    block.counts, block.indices, values, weights[which].astype(np.float32), total
                )
        yield dose.reshape(setup.grid.shape_zyx), let_dose.reshape(setup.grid.shape_zyx)
