"""Setup and range errors as arguments of a workflow, and whether a case can compute them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from letplan.dose.on_demand import cannot_compute, lacking_parts, nominal_influence
from letplan.kernels.exact import exact_products
from letplan.model.arguments import argument
from letplan.model.case import Case
from letplan.model.resolved_spec import ResolvedSpec
from letplan.model.scenarios import NO_ERRORS, PLACED_FOR, Errors, SetupMm
from letplan.system.threads import start_workers

_SAME_DOSE = 0.01  # of a spot's peak. Two engines differ by several times as much


def error_overrides(setup_mm: SetupMm | None, range_percent: float | None) -> list[str]:
    """Changes to a spec, for those that are given."""
    checked, given = Errors.of(setup_mm, range_percent).to_mapping(), (setup_mm, range_percent)
    return [
        f"robust.{key}={checked[key]}" for key, own in zip(checked, given, strict=True) if own is not None
    ]


def without_errors(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A result's spec, without the sizes of its errors."""
    robust = {key: own for key, own in stored.get("robust", {}).items() if key not in NO_ERRORS.to_mapping()}
    rest = {key: own for key, own in stored.items() if key != "robust"}
    return rest | ({"robust": robust} if "mode" in robust else {})


def other_engine(case: Case) -> bool:
    """Whether the stored matrices are not what the pencil beam gives, by one spot of each beam."""
    if case.influence.source is not None or not case.influence.dose.nnz:
        return False
    assert case.spots is not None
    weights, beam = np.zeros(case.n_spots), case.spots.beam
    for own in np.unique(beam):
        spots = np.flatnonzero(beam == own)
        weights[spots[len(spots) // 2]] = 1
    with start_workers() as workers:
        stored, computed = (
            exact_products(own, case.grid, weights, ["d"], workers=workers)["d"]
            for own in (case.influence, nominal_influence(case))
        )
    return bool(np.abs(stored - computed).max() > _SAME_DOSE * computed.max())


def can_compute_errors(case: Case) -> bool:
    return not lacking_parts(case) and not other_engine(case)


def check_errors(case: Case, spec: ResolvedSpec) -> None:
    if spec.errors and other_engine(case):
        raise cannot_compute(
            case, "its matrices are not what the pencil beam gives for its spots and anatomy"
        )


def narrow_spots(case: Case, spec: ResolvedSpec, held: bool) -> list[str]:
    """A notice if the plan is to withstand larger errors than the case's spots were placed for."""
    # A case of an earlier release does not say, but one with stored scenarios had its spots placed for them.
    placed = case.provenance.get(PLACED_FOR)
    if not (spec.robust_mode or held) or (placed is None and case.scenarios):
        return []
    if not spec.errors.exceed(own := Errors.of(**placed) if placed else NO_ERRORS):
        return []
    flags = " ".join(argument(key, value) for key, value in spec.errors.to_mapping().items())
    return [
        f"The spots of {case.label} were placed for {own or 'no errors'}. Wider ones would let the plan "
        f"cover errors of {spec.errors} with less dose and LET outside the target: build it with {flags}."
    ]


@contextmanager
def keeping_traces(case: Case, spec: ResolvedSpec | None = None) -> Iterator[None]:
    """Within the block the engine keeps its ray traces. They take hundreds of MB, so they go at its end."""
    with ExitStack() as stack:
        for influence in (case.influence, *(spec.scenarios.values() if spec else ())):
            if influence.source is not None:
                stack.enter_context(influence.source.in_use())
        yield
