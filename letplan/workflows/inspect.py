"""Checks a whole case, and tells what it holds and what a spec means on it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from letplan.dose.on_demand import lacking_parts
from letplan.formats.text.tables import plain
from letplan.kernels.blocks import read_blocks
from letplan.kernels.fingerprint import Fingerprint
from letplan.kernels.tiles import untiled
from letplan.model.arguments import argument
from letplan.model.arrays import Floats, Mask
from letplan.model.case import Beams, Case
from letplan.model.errors import InputError
from letplan.model.machine import Machine
from letplan.model.monitor import Monitor
from letplan.model.resolved_spec import ResolvedSpec
from letplan.objective.memory import run_bytes
from letplan.patient.volumes import volume_notices
from letplan.planning.abilities import check_let
from letplan.planning.feasibility import contradictions, unreached_targets
from letplan.solvers.methods import terms_for
from letplan.system.memory import free_bytes
from letplan.workflows.common import CaseSource, PlanSource, SpecSource, open_case, open_plan
from letplan.workflows.errors import can_compute_errors, check_errors, keeping_traces
from letplan.workflows.prescription import resolve_with_plan
from letplan.workflows.spec_facts import spec_facts

_BEAM_LINE = (
    "gantry_deg",
    "couch_deg",
    "isocenter_xyz_mm",
    "source_distance_mm",
    "range_shifter_mm",
    "range_shifter_distance_mm",
)


def inspect(
    case: CaseSource,
    config: SpecSource | None = None,
    *,
    overrides: Sequence[str] = (),
    start: PlanSource | None = None,
    monitor: Monitor | None = None,
) -> dict[str, Any]:
    """The facts that `letplan inspect` shows. Every matrix entry is read and checked, or computed.

    `start` is the plan for a spec that takes its prescription from one.
    """
    monitor = monitor or Monitor()
    if overrides and config is None:
        raise InputError(f"{argument('overrides')} changes a spec. Give one with {argument('config')}.")
    case = open_case(case)
    given = None if start is None else open_plan(start, case, monitor)
    spec = None if config is None else resolve_with_plan(config, overrides, case, given)
    for notice in (*volume_notices(case.structures, case.grid), *(_notices(case, spec) if spec else ())):
        monitor.notice(notice)
    fingerprint, reached = _read_matrices(case, monitor)
    voxels = {name: np.flatnonzero(structure.mask) for name, structure in case.structures.items()}
    structures = {
        name: {
            "role": case.structures[name].role if name in case.structures else "from the spec",
            "voxels": len(indices),
            "volume_cc": len(indices) * case.grid.voxel_cc,
            "drawn_cc": case.structures[name].drawn_cc if name in case.structures else None,
            "voxels_reached": np.count_nonzero(reached[indices]),
        }
        for name, indices in {**voxels, **(spec.structures if spec else {})}.items()
    }
    targets = [spec.target] if spec else [name for name in voxels if structures[name]["role"] == "target"]
    if targets and not any(structures[name]["voxels_reached"] for name in targets):
        fault = "gets no dose from any spot" if structures[targets[0]]["voxels"] else "is empty"
        raise InputError(
            f"{case.label}: the target '{targets[0]}' {fault}. Check that its mask and A share a grid."
        )
    named = {
        name: (spec.structures if spec else voxels)[name] for name in (spec.targets if spec else targets)
    }
    for notice in unreached_targets({name: reached[own] for name, own in named.items()}, case.grid.voxel_cc):
        monitor.notice(notice)
    if spec:
        check_errors(case, spec)
    computed = case.influence.source is not None
    facts = {
        "case": case.name,
        "fingerprint": fingerprint,
        "grid": vars(case.grid),
        "has_ct": case.ct_hu is not None,
        "spots": case.n_spots,
        "protons_per_unit": case.protons_per_unit,
        "matrices": {} if computed else _matrices(case),
        "matrices_computed": computed,
        "errors": {"can_compute": can_compute_errors(case), "lacking": lacking_parts(case)},
        "machine": _machine(case.machine) if case.machine else None,
        "stopping_powers": _stopping_powers(case),
        "patient_position": case.beams.patient_position if case.beams else None,
        "beams": _beams(case),
        "structures": structures,
        "scenarios": {
            name: {
                "nonzeros": scenario.dose.nnz,
                "voxels_filled": case.grid.n_voxels if scenario.filled is None else scenario.filled.sum(),
            }
            for name, scenario in case.scenarios.items()
        },
        "memory": {"run_bytes": run_bytes(case, spec), "free_bytes": free_bytes()},
        "spec": spec_facts(spec, case) if spec else None,
    }
    return dict(plain(facts))


def _notices(case: Case, spec: ResolvedSpec) -> list[str]:
    try:
        check_let(case, terms_for(spec, spec.solver.method))
    except InputError as error:  # only a notice, since a dose-only method may still run
        return [*spec.notices, *contradictions(spec), str(error)]
    return [*spec.notices, *contradictions(spec)]


def _read_matrices(case: Case, monitor: Monitor) -> tuple[str, Mask]:
    """The case's fingerprint, and the voxels that get dose from some spot."""
    monitor.stage(f"Checking {case.label}")
    fingerprint, reached = Fingerprint(case), np.zeros(case.grid.n_voxels, dtype=bool)
    with keeping_traces(case):
        for block in read_blocks(case.influence, case.grid):
            if fingerprint.needs_blocks:
                fingerprint.add(block)
            columns = untiled(block.columns, case.grid)
            reached[columns.indices[columns.dose > 0]] = True
    for name, scenario in case.scenarios.items():
        monitor.stage(f"Checking scenario {name}")
        for _ in read_blocks(scenario, case.grid):
            pass
    return fingerprint.text(), reached


def _matrices(case: Case) -> dict[str, Any]:
    named = {"A": case.influence.dose, "B": case.influence.let, "C": case.influence.let_dose}
    return {
        name: {"layout": matrix.layout, "nonzeros": matrix.nnz} for name, matrix in named.items() if matrix
    }


def _beams(case: Case) -> list[dict[str, Any]]:
    """A case may have the beams' geometry, the spots' positions, both or neither."""
    beams, spots = case.beams, case.spots
    numbers = range(len(beams.gantry_deg)) if beams else np.unique(spots.beam).tolist() if spots else []
    rows = []
    for number in numbers:
        energies = spots.energy_mev[spots.beam == number] if spots else np.empty(0)
        row = {
            "beam": number,
            "name": _of_beam(beams, "names", number),
            **{key: _of_beam(beams, key, number) for key in _BEAM_LINE},
            "spots": len(energies) if spots else None,
            "layers": len(np.unique(spots.layer[spots.beam == number])) if spots else None,
            "energy_range_mev": [energies.min(), energies.max()] if len(energies) else None,
        }
        rows.append(row)
    return rows


def _of_beam(beams: Beams | None, key: str, number: int) -> Any:
    column = getattr(beams, key, None)
    return None if column is None else column[number]


def _stopping_powers(case: Case) -> dict[str, Any] | None:
    if (kept := case.stopping_powers) is None:
        return None
    return {"highest": kept.values.max(), "own_hu_table": case.hu_table is not None}


def _machine(machine: Machine) -> dict[str, Any]:
    def span(values: Floats | None) -> list[float] | None:
        return None if values is None else [float(values.min()), float(values.max())]

    listed = machine.energies_mev
    return {
        "name": machine.name,
        "generic": machine.generic,
        "depth_tables": bool(machine.depth_tables),
        "energy_range_mev": span(machine.beam.energy_mev if listed is None else listed),
        "energies": None if listed is None else len(listed),
        "nozzle_mm": machine.nozzle_mm,
        "spot_sigma_mm": span(machine.beam.sigma_mm[:, 0]),
        "source_distance_mm": machine.source_distance_mm,
        "protons_per_mu": span(machine.beam.protons_per_mu),
        "min_mu": span(None if machine.min_mu is None else machine.min_mu[:, 1]),
        "max_mu": span(None if machine.max_mu is None else machine.max_mu[:, 1]),
        "range_shifters": [asdict(shifter) for shifter in machine.range_shifters],
        "timing": asdict(machine.timing),
    }
