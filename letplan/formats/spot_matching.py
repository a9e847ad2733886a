"""Laying a plan's weights on a case's spots, by beam, energy and position."""

from collections.abc import Callable, Sequence

import numpy as np

from letplan.model.arguments import argument
from letplan.model.arrays import Floats, Ints, Mask
from letplan.model.case import Beams, Case, Spots
from letplan.model.errors import InputError
from letplan.model.plan import Plan

_SAME = 0.051  # MeV, mm and degrees: planning systems round each to one decimal
_SAME_SHIFTER_MM = 0.5


def geometry_of(case: Case, consequence: str) -> tuple[Spots, Beams]:
    if case.spots is None or case.beams is None:
        parts = (("spots", case.spots), ("beams", case.beams))
        missing = " and no ".join(name for name, part in parts if part is None)
        raise InputError(f"{case.label} has no table of {missing}, so {consequence}")
    return case.spots, case.beams


def spot_keys(spots: Spots) -> Floats:
    """Energy, x and y of each spot (spots x 3), to the precision that a DICOM plan holds."""
    position = np.column_stack([spots.x_mm, spots.y_mm]).astype(np.float32)
    return np.column_stack([np.round(spots.energy_mev.astype(float), 6), position]) + 0.0  # no -0.0


def stored_weights(plan: Plan, label: str, case: Case) -> tuple[Floats, Floats]:
    """A result's delivered and optimised weights on the spots of any case, in that case's units."""
    both = np.array([plan.weights, plan.weights_optimized]) * (plan.protons_per_unit / case.protons_per_unit)
    if plan.spots is None or case.spots is None:
        if len(plan.weights) != case.n_spots:
            raise InputError(
                f"{label} has {len(plan.weights)} weights, but {case.label} has {case.n_spots} spots: "
                f"it was made for another case ({plan.case_path or 'not a file'}). Give the plan's own case."
            )
        return both[0], both[1]
    spots, used = plan.spots, (both[0] > 0) | (both[1] > 0)

    def place(row: int) -> str:
        return f"{label} was made for another case ({plan.case_path or 'not a file'}): its spot {row}"

    beam_in_case: Ints = np.arange(spots.beam.max(initial=0) + 1)
    if plan.beams is not None and case.beams is not None:
        # `build` aims at the centre of the target's voxels, which moves a little with the grid.
        slack_mm = max(*case.grid.spacing_xyz_mm, *plan.grid.spacing_xyz_mm) / 2
        beam_in_case = match_beams(plan.beams, spots, used, case, beam_in_case.tolist(), place, slack_mm)
    columns = match_spots(spots, beam_in_case, used, case, place)
    delivered, optimised = (on_columns(weights, columns, case) for weights in both)
    return delivered, optimised


def match_beams(
    given: Beams,
    spots: Spots,
    used: Mask,
    case: Case,
    expected: Sequence[int],
    place: Callable[[int], str],
    isocenter_slack_mm: float = _SAME,
) -> Ints:
    """The case's beam for each given one; -1 for one that it lacks, if none of that beam's spots is `used`.

    Beams match by geometry, since a planning system may number them anew. Of several that fit, the
    `expected` one is taken. `place` names a row of `spots` in a message.
    """
    own = geometry_of(case, "beams cannot be matched to it.")[1]
    found = np.full(len(given.gantry_deg), -1)
    for beam in np.unique(spots.beam):
        fits = np.flatnonzero(_fits(given, beam, own, isocenter_slack_mm)).tolist()
        rows = np.flatnonzero(used & (spots.beam == beam))
        if expected[beam] in fits or len(fits) == 1:
            found[beam] = expected[beam] if expected[beam] in fits else fits[0]
        elif rows.size and fits:
            listed = " and ".join(str(each + 1) for each in fits)
            raise InputError(
                f"{place(rows[0])} fits the beams {listed} of {case.label}. Number its beam as the right one."
            )
        elif rows.size:
            theirs = "; ".join(_described(own, each) for each in range(len(own.gantry_deg)))
            raise InputError(
                f"{_spot(spots, rows[0], place)} is not a spot of {case.label}, which has no beam at "
                f"{_described(given, beam)}. Its beams: {theirs}. {_advice()}"
            )
    return found


def match_spots(
    spots: Spots, beam_in_case: Ints, used: Mask, case: Case, place: Callable[[int], str]
) -> Ints:
    """The case's column for each spot; -1 for one that it lacks, if that is not `used`.

    Twins, which share beam, energy and position in the case, are told apart by their order.
    """
    assert case.spots is not None
    # A step of one beam is far more than the tolerance, so the beam serves as a fourth coordinate.
    given = np.column_stack([1e4 * beam_in_case[spots.beam], spot_keys(spots)])
    own = np.column_stack([1e4 * case.spots.beam, spot_keys(case.spots)])
    if np.array_equal(given, own):
        return np.arange(len(own))
    from scipy.spatial import KDTree

    keys, first, key_of, counts = np.unique(
        own, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    distance, nearest = KDTree(keys).query(given, p=np.inf)
    known = distance <= _SAME
    for row in np.flatnonzero(~known & used)[:1]:
        beam, energy_mev, x_mm, y_mm = keys[nearest[row]]
        hint = f" The nearest in that beam is {energy_mev:g} MeV, x = {x_mm:g} mm, y = {y_mm:g} mm."
        raise InputError(
            f"{_spot(spots, row, place)} is not a spot of {case.label}."
            f"{hint if beam == given[row, 0] else ''} {_advice()}"
        )
    columns = np.where(known, first[nearest], -1)
    for key in np.unique(nearest[known & used & (counts[nearest] > 1)]):
        rows = np.flatnonzero(known & (nearest == key))
        if len(rows) != counts[key]:
            raise InputError(
                f"{_spot(spots, rows[0], place)} fits {counts[key]} spots of {case.label}. "
                "List them all in the plan, in the case's order, or give the weights as .npy or .csv."
            )
        columns[rows] = np.flatnonzero(key_of.ravel() == key)
    return columns


def on_columns(weights: Floats, columns: Ints, case: Case) -> Floats:
    """A weight for each spot of the case: the sum of those that were matched to it."""
    return np.asarray(np.bincount(columns[columns >= 0], weights[columns >= 0], case.n_spots), float)


def _fits(given: Beams, beam: int, own: Beams, isocenter_slack_mm: float) -> Mask:
    angles = np.column_stack([own.gantry_deg - given.gantry_deg[beam], own.couch_deg - given.couch_deg[beam]])
    fits = (np.abs((angles + 180) % 360 - 180) <= _SAME).all(axis=1)
    fits &= (np.abs(own.isocenter_xyz_mm - given.isocenter_xyz_mm[beam]) <= isocenter_slack_mm).all(axis=1)
    if own.range_shifter_mm is not None and given.range_shifter_mm is not None:
        water_mm = given.range_shifter_mm[beam]  # NaN for a shifter whose thickness is not given
        same = np.abs(own.range_shifter_mm - water_mm) <= _SAME_SHIFTER_MM
        fits &= own.range_shifter_mm > 0 if np.isnan(water_mm) else same
    return np.asarray(fits & (own.patient_position == given.patient_position))


def _described(beams: Beams, beam: int) -> str:
    point = ", ".join(f"{value:g}" for value in beams.isocenter_xyz_mm[beam])
    words = f"gantry {beams.gantry_deg[beam]:g}, couch {beams.couch_deg[beam]:g}, isocentre ({point}) mm"
    if beams.range_shifter_mm is not None and (water_mm := beams.range_shifter_mm[beam]):
        words += ", range shifter" + ("" if np.isnan(water_mm) else f" {water_mm:g} mm")
    return words if beams.patient_position == "HFS" else f"{words}, patient {beams.patient_position}"


def _spot(spots: Spots, row: int, place: Callable[[int], str]) -> str:
    position = f"x = {spots.x_mm[row]:g} mm, y = {spots.y_mm[row]:g} mm"
    return f"{place(row)} ({spots.energy_mev[row]:g} MeV, {position})"


def _advice() -> str:
    return f"Give the plan's own case: for a clinic's plan, one built with {argument('plan')}."
