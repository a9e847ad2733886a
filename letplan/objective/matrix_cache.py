"""Reads from a case the rows that a problem needs, and no others."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from letplan.kernels.fingerprint import Fingerprint
from letplan.kernels.packing import pack
from letplan.kernels.panels import PanelMatrix
from letplan.kernels.tiling import Tiling
from letplan.model.arrays import Ints
from letplan.model.case import Case
from letplan.model.grid import Grid
from letplan.model.matrix import Influence
from letplan.model.resolved_spec import Goal, ResolvedSpec, Term, inputs_of
from letplan.objective.exact import each_scenario
from letplan.objective.operator import ALL_BEAMS, NOMINAL_DOSE, Key, Operator
from letplan.objective.problem import Problem
from letplan.objective.quantities import QUANTITIES
from letplan.system.threads import SERIAL, Workers

_EACH_BEAM = -2  # in the key of a matrix that is packed once, and then split by beam


class RequiredRows:
    """The terms of a run, and the voxels that they and its enforced goals use in each matrix."""

    def __init__(
        self, spec: ResolvedSpec, terms: Sequence[Term], goals: Sequence[Goal] = (), spots: Ints | None = None
    ) -> None:
        """With `spots`, the error scenarios need no other columns."""
        self.spec, self.terms = spec, [term for term in terms if term.weight > 0 and not term.skipped]
        items: list[Term | Goal] = [*self.terms, *goals]
        self.spots, self.n_scenarios = spots, 1 + len(spec.scenarios) * any(item.robust for item in items)
        body = [spec.body] * bool(goals)  # goals come with a ceiling on all of it
        self.voxels: dict[Key, list[Ints]] = {NOMINAL_DOSE: body + [spec.structures[t] for t in spec.targets]}
        for item in items:
            beam = _EACH_BEAM if item.beams else ALL_BEAMS
            for structure, quantity in inputs_of(item):
                whole = spec.structures[structure]
                watched = whole if item.watched is None else np.intersect1d(whole, item.watched, True)
                for scenario in range(self.n_scenarios if item.robust else 1):
                    for channel in QUANTITIES[quantity].channels:
                        self.voxels.setdefault((scenario, channel, beam), []).append(
                            watched if scenario else whole
                        )
        self._used: dict[Hashable, bytes] = {}
        self._tilings: dict[bytes, Tiling] = {}

    def used(self, grid: Grid, key: Key) -> bytes:
        """A bit a voxel. The error scenarios have the same, so it is worked out once."""
        if (name := (bool(key[0]), *key[1:])) not in self._used:
            used = np.zeros(grid.n_voxels, dtype=bool)
            for voxels in self.voxels[key]:
                used[voxels] = True
            self._used[name] = np.packbits(used).tobytes()
        return self._used[name]

    def tiling(self, grid: Grid, key: Key) -> Tiling:
        if (used := self.used(grid, key)) not in self._tilings:
            self._tilings[used] = Tiling.of(grid, self.voxels[key])
        return self._tilings[used]


class MatrixCache:
    """Packs a case for its runs, and keeps each matrix for as long as the next run needs the same.

    The first reading also packs what the `later` runs need, so a comparison reads the case once.
    """

    def __init__(self, case: Case, later: Sequence[RequiredRows] = ()) -> None:
        self._case, self._later = case, later
        self._kept: dict[Key, tuple[Hashable, PanelMatrix]] = {}
        self.fingerprint = ""  # known once a problem has been made
        self.reading_s = 0.0  # for the last problem

    def problem(self, rows: RequiredRows, workers: Workers = SERIAL) -> Problem:
        wanted = {key: rows for key in rows.voxels if not self._has(key, rows)}
        for other in self._later:
            if _settings(other) == _settings(rows):
                stored = not (rows.spec.errors or other.spec.errors)
                wanted = {key: other for key in other.voxels if stored or not key[0]} | wanted
        self._later = ()
        influences = [self._case.influence, *rows.spec.scenarios.values()]
        parts = {
            key[0]: {own: by for own, by in wanted.items() if own[0] == key[0]} for key in sorted(wanted)
        }
        self.reading_s = self._pack(influences[0], parts.pop(0), workers) if 0 in parts else 0.0
        jobs = [
            (influences[number], partial(self._pack, influences[number], own))
            for number, own in parts.items()
        ]
        reading_s = sum(each_scenario(jobs, workers))
        self.reading_s += 0.0 if rows.spec.errors else reading_s
        matrices = dict(own for key in rows.voxels for own in self._matrices(key, workers))
        return Problem(rows.spec, rows.terms, Operator(matrices), rows.n_scenarios)

    def _matrices(self, key: Key, workers: Workers) -> Iterator[tuple[Key, PanelMatrix]]:
        """A beam's matrix shares the panels of the whole one, with the other beams' columns empty."""
        matrix, spots = replace(self._kept[key][1], workers=workers), self._case.spots
        if key[2] == ALL_BEAMS:
            yield key, matrix
        for beam in np.unique(spots.beam).tolist() if spots and key[2] == _EACH_BEAM else ():
            assert spots is not None
            yield (key[0], key[1], beam), matrix.only(spots.beam == beam)

    def drop_errors(self) -> None:
        self._kept = {key: own for key, own in self._kept.items() if not key[0]}

    def _has(self, key: Key, rows: RequiredRows) -> bool:
        if key in self._kept and self._kept[key][0] != self._content(key, rows):
            del self._kept[key]
        return key in self._kept

    def _content(self, key: Key, rows: RequiredRows) -> Hashable:
        columns = None if rows.spots is None else rows.spots.tobytes()
        scenario = (rows.spec.errors, [*rows.spec.scenarios][key[0] - 1], columns) if key[0] else None
        return _settings(rows), scenario, rows.used(self._case.grid, key)

    def _pack(self, influence: Influence, wanted: dict[Key, RequiredRows], workers: Workers) -> float:
        """Gives the seconds spent reading."""
        case, first = self._case, next(iter(wanted.values()))
        fractions, dirty_threshold = _settings(first)
        fingerprint = Fingerprint(case) if influence is case.influence and not self.fingerprint else None
        packed, seconds = pack(
            influence,
            case.grid,
            {key: rows.tiling(case.grid, key) for key, rows in wanted.items()},
            workers,
            channel_of=itemgetter(1),
            factor=float(fractions),
            dirty_threshold=dirty_threshold,
            on_block=fingerprint.add if fingerprint and fingerprint.needs_blocks else None,
            spots=None if influence is case.influence else first.spots,
        )
        self._kept.update({key: (self._content(key, rows), packed[key]) for key, rows in wanted.items()})
        if fingerprint:
            self.fingerprint = fingerprint.text()
        return seconds


def _settings(rows: RequiredRows) -> tuple[int, float]:
    """What goes into the packed values besides the case."""
    return rows.spec.fractions, rows.spec.dirty_threshold_kev_per_um
