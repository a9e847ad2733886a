"""The histograms of a report, with their bands over the error scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from letplan.analysis.histograms import round_levels, volume_percent
from letplan.analysis.key_figures import unit_of
from letplan.model.arrays import Floats
from letplan.objective.quantities import QUANTITIES
from letplan.report.content import PlanReport
from letplan.report.entry import Entry

REFERENCE = "reference_dose"  # the map that a recomputed dose was compared with


@dataclass(frozen=True, eq=False)
class Curve:
    entry: Entry
    structure: str
    quantity: str
    levels: Floats
    percent: Floats  # of the structure at or above each level
    band: tuple[Floats, Floats] | None = None  # least and most over the nominal and all error scenarios


def histogram_curves(report: PlanReport) -> list[Curve]:
    """A curve for each plan, structure and quantity that exists. One with a band has the band's levels."""
    quantities = [name for name in report.quantities if name in QUANTITIES]
    highest = {
        name: max(float(np.nanmax(e.plan.maps.get(name, 0.0), initial=0)) for e in report.entries)
        for name in (*quantities, REFERENCE)
    }
    highest["dose"] = highest[REFERENCE] = max(highest["dose"], highest[REFERENCE])
    levels = {name: round_levels(top) for name, top in highest.items()}
    curves = []
    for entry in report.entries:
        for structure, name in product(filter(entry.has, report.roles), levels):
            if name in entry.plan.maps:
                values = entry.plan.maps[name].ravel()[entry.spec.structures[structure]]
                band = entry.plan.bands.get((name, structure))
                own, span = (levels[name], None) if band is None else (band[0], (band[1], band[2]))
                if not np.isnan(values).any():
                    curves.append(Curve(entry, structure, name, own, volume_percent(values, own), span))
    return curves


def curve_rows(curves: Sequence[Curve]) -> Iterator[list[Any]]:
    """The curves as a table, each up to its first level that no voxel reaches."""
    yield [
        *("plan", "structure", "quantity", "unit", "level"),
        *("volume_percent", "scenario_min_percent", "scenario_max_percent"),
    ]
    for curve in curves:
        unit = unit_of("dose" if curve.quantity == REFERENCE else curve.quantity, curve.entry.plan.metrics)
        start = [curve.entry.label, curve.structure, curve.quantity, unit]
        columns = [curve.levels, curve.percent, *(curve.band or ())]
        missing = [] if curve.band else [None, None]
        for row in np.column_stack(columns)[: np.count_nonzero(columns[-1]) + 1].tolist():
            yield start + row + missing
