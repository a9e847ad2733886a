"""One plan of a report, with its case and the structures of its own spec."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from letplan.analysis.earlier_results import brought_up_to_date
from letplan.analysis.key_figures import planned_gy
from letplan.analysis.maps import beam_maps
from letplan.analysis.metrics import dose_unit
from letplan.analysis.unprescribed import is_unprescribed, unprescribed_spec
from letplan.formats.native.spec_file import load_spec
from letplan.model.arrays import Floats, Ints, Mask
from letplan.model.case import Case
from letplan.model.plan import Plan
from letplan.model.resolved_spec import ResolvedSpec
from letplan.model.scenarios import NO_ERRORS, Errors
from letplan.report.displays import MAPS, typeset
from letplan.report.style import CT_WINDOW_HU, Line
from letplan.solvers.methods import METHODS, Method
from letplan.spec.resolve import resolve


@dataclass(frozen=True, eq=False)
class Entry:
    """One plan: a column of the maps and tables, a line of the plots."""

    label: str
    line: Line
    plan: Plan
    case: Case
    spec: ResolvedSpec

    @property
    def method(self) -> Method | None:
        return METHODS.get(self.plan.method or "")

    @property
    def let_weight(self) -> float | None:
        """The factor on `let_objectives`, for a plan of a sweep."""
        return self.plan.metrics.get("let_weight")

    @property
    def varied(self) -> tuple[str, str] | None:
        """The spec's key that the plan's sweep varied, and its value here."""
        varied = self.plan.metrics.get("varied")
        return (varied["key"], str(varied["value"])) if varied else None

    @property
    def spared(self) -> str | None:
        """The structure whose LET the plan is to lower: the ring, or failing that the next best."""
        with_term = [
            term.structure for term in self.spec.let_objectives if not (term.skipped or term.outcome)
        ]
        names = [self.spec.ring, *sorted(with_term, key=self.spec.targets.__contains__), self.spec.oar]
        return next(filter(self.has, names), None)

    @cached_property
    def beam_maps(self) -> dict[int, dict[str, Floats]]:
        return beam_maps(self.case, self.spec, self.plan)

    def beam_title(self, beam: int) -> str:
        if (beams := self.case.beams) is None:
            return f"Beam {beam}"
        couch = f", couch {beams.couch_deg[beam]:g}°" if beams.couch_deg[beam] else ""
        name = beams.names[beam] if beams.names else f"Beam {beam}"
        return f"{name}: gantry {beams.gantry_deg[beam]:g}°{couch}"

    def unit(self, name: str) -> str:
        """Of one of the plan's maps."""
        is_dose = MAPS[name].formula is MAPS["dose"].formula
        return dose_unit(self.spec.rbe) if is_dose else typeset(MAPS[name].unit)

    def prescribed_gy(self, name: str) -> float | None:
        """100% on one of the plan's maps of a dose: by its spec, or with none by the plan itself."""
        if self.spec.targets:
            return self.spec.prescription_gy
        return planned_gy(self.plan.metrics, name.removesuffix("_min").removesuffix("_max"))

    @property
    def has_history(self) -> bool:
        return len(self.plan.history.get("F", ())) > 0

    def has(self, structure: str | None) -> bool:
        return structure is not None and len(self.spec.structures.get(structure, ())) > 0

    def aims(self, *apart_from: str) -> dict[str, object]:
        """What the spec asks for, without how it is to be solved."""
        return {key: value for key, value in self.plan.spec.items() if key not in ("solver", *apart_from)}

    def mask(self, structure: str) -> Mask:
        return self._mask(self.spec.structures[structure])

    @cached_property
    def background_grey(self) -> Floats:
        """From 0 to 1: the CT, or for a case that has none, the body as water in air."""
        low, high = CT_WINDOW_HU
        ct_hu = np.where(self._mask(self.spec.body), 0, low) if self.case.ct_hu is None else self.case.ct_hu
        return np.clip((np.nan_to_num(ct_hu.astype(np.float32), nan=low) - low) / (high - low), 0, 1)

    def _mask(self, voxels: Ints) -> Mask:
        mask = np.zeros(self.plan.grid.n_voxels, dtype=bool)
        mask[voxels] = True
        return mask.reshape(self.plan.grid.shape_zyx)


def entry_of(label: str, line: Line, plan: Plan, case: Case) -> Entry:
    if is_unprescribed(plan.spec):
        spec = unprescribed_spec(
            case,
            plan.spec["prescription"]["fractions"],
            float(plan.maps["dose"].max()),
            Errors.of(**plan.spec.get("robust", NO_ERRORS.to_mapping())),
        )
    else:
        spec = resolve(load_spec(plan.spec), case)
    return Entry(label, line, brought_up_to_date(plan, case, spec, label), case, spec)
