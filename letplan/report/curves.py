"""The histograms of a report, with their bands over the error scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from letplan.analysis.histograms import round_levels, volume_percent
from letplan.analysis.key_figures import unit_of
from letplan.analysis.maps import scenario_maps
from letplan.model.arguments import argument
from letplan.model.arrays import Floats
from letplan.model.errors import InputError
from letplan.model.monitor import Monitor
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


def histogram_curves(report: PlanReport, monitor: Monitor) -> list[Curve]:
    """A curve for each plan, structure and quantity that exists. Curves of a quantity share levels."""
    quantities = [name for name in report.quantities if name in QUANTITIES]
    highest = {
        name: max(float(np.nanmax(e.plan.maps.get(name, 0.0), initial=0)) for e in report.entries)
        for name in (*quantities, REFERENCE)
    }
    highest["dose"] = highest[REFERENCE] = max(highest["dose"], highest[REFERENCE])
    levels = {name: round_levels(top) for name, top in highest.items()}
    curves = []
    for entry in report.entries:
        nominal = [
            Curve(entry, structure, name, levels[name], volume_percent(values, levels[name]))
            for structure in report.roles
            for name in levels
            if entry.has(structure) and name in entry.plan.maps
            for values in [entry.plan.maps[name].ravel()[entry.spec.structures[structure]]]
            if not np.isnan(values).any()
        ]
        if entry.plan.metrics.get("scenarios"):
            monitor.stage(f"Reading the scenarios of {entry.label}")
            nominal = _with_bands(entry, nominal)
        curves += nominal
    return curves


def _with_bands(entry: Entry, curves: list[Curve]) -> list[Curve]:
    """A curve gets a band only if every scenario has all the rows of its structure."""
    if set(entry.spec.scenarios) != set(entry.plan.metrics["scenarios"]):
        raise _other_scenarios(entry)
    spans = {curve: _Span(curve) for curve in curves}
    for scenario, maps in scenario_maps(entry.case, entry.spec, entry.plan.weights):
        _check_scenario(entry, scenario, maps["dose"])
        for curve in list(spans):
            voxels = entry.spec.structures[curve.structure]
            values = maps[curve.quantity][voxels] if curve.quantity in maps else None
            if values is None or np.isnan(values).any():
                del spans[curve]
            else:
                spans[curve].widen(values)
    return [spans[curve].curve() if curve in spans else curve for curve in curves]


class _Span:
    """The envelope of a curve's scenarios. Its levels grow when a scenario is hotter than any plan."""

    def __init__(self, nominal: Curve) -> None:
        self.nominal = nominal
        self.levels = nominal.levels
        self.low = self.high = nominal.percent

    def widen(self, values: Floats) -> None:
        step = self.levels[1]
        count = max(len(self.levels), int(values.max() / step) + 3)
        self.levels = np.round(step * np.arange(count), 12)
        percent = volume_percent(values, self.levels)
        self.low = np.minimum(self._padded(self.low), percent)
        self.high = np.maximum(self._padded(self.high), percent)

    def curve(self) -> Curve:
        percent = self._padded(self.nominal.percent)
        return replace(self.nominal, levels=self.levels, percent=percent, band=(self.low, self.high))

    def _padded(self, percent: Floats) -> Floats:
        return np.pad(percent, (0, len(self.levels) - len(percent)))


def _check_scenario(entry: Entry, scenario: str, dose_gy: Floats) -> None:
    """The fingerprint covers the nominal matrices only, and bands must agree with the tables."""
    for name, stored in entry.plan.metrics["scenarios"][scenario]["structures"].items():
        if entry.has(name):
            mean_gy = dose_gy[entry.spec.structures[name]].mean()
            if not np.isclose(mean_gy, stored["mean_dose"], rtol=1e-4, atol=1e-6):
                raise _other_scenarios(entry)


def _other_scenarios(entry: Entry) -> InputError:
    return InputError(
        f"{entry.case.label} has other error scenarios than those on which the plan {entry.label} was "
        f"scored. Give the plan's own case with {argument('case')}, or score it anew with "
        "`letplan evaluate CASE PLAN -o DIR`."
    )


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
