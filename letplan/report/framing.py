"""Which part of the patient the maps show, and the voxels that are worth a look."""

import numpy as np

from letplan.model.arrays import Mask
from letplan.report.content import PlanReport
from letplan.report.entry import Entry

HIGH_DOSE_SHARE = 0.8
MARGIN_MM = 40.0
_NEARLY = 0.9  # of the widest slice. In a box, ripples alone would pick one, often at its very edge

Box = list[tuple[int, int]]  # first and one past the last voxel, along z, y and x


def body_box(report: PlanReport) -> Box:
    body = np.zeros(report.grid.n_voxels, dtype=bool)
    for entry in report.entries:
        body[entry.spec.body] = body[entry.plan.maps["dose"].argmax()] = True
    return _box(body.reshape(report.grid.shape_zyx), report, margin_mm=6.0)


def target_box(report: PlanReport, z: int | None = None) -> Box:
    """Around the targets and wherever any plan gives a high dose: in all axial slices, or in slice `z`."""
    shown = np.logical_or.reduce([_treated(entry) | _high_dose(entry) for entry in report.entries])
    if z is not None:
        shown[:z] = shown[z + 1 :] = False
    pairs = zip(_box(shown, report, MARGIN_MM), body_box(report), strict=True)
    return [(max(near[0], body[0]), min(near[1], body[1])) for near, body in pairs]


def widest_slices(entry: Entry) -> list[int]:
    """Along z, y and x, the middle one of the slices with the most of what the plan treats."""
    treated, slices = _treated(entry), []
    for others in ((1, 2), (0, 2), (0, 1)):
        area = treated.sum(axis=others)
        widest = np.flatnonzero(area >= _NEARLY * area.max())
        slices.append(int(widest[len(widest) // 2]))
    return slices


def extreme_voxels(entry: Entry) -> dict[str, list[int]]:
    """The z, y and x of the hottest voxel, the hottest outside the targets, and each target's coldest."""
    grid, metrics, dose = entry.plan.grid, entry.plan.metrics, entry.plan.maps["dose"]
    places_mm = {"Hottest outside the targets": metrics["hot_spot"]["xyz_mm"]} | {
        f"Coldest in {name}": target["cold_xyz_mm"] for name, target in metrics["targets"].items()
    }
    return {"Hottest voxel": np.array(np.unravel_index(dose.argmax(), dose.shape)).tolist()} | {
        label: np.rint(np.subtract(xyz_mm, grid.origin_xyz_mm) / grid.spacing_xyz_mm)
        .astype(int)
        .tolist()[::-1]
        for label, xyz_mm in places_mm.items()
        if xyz_mm is not None
    }


def _high_dose(entry: Entry) -> Mask:
    return entry.plan.maps["dose"] >= HIGH_DOSE_SHARE * entry.spec.prescription_gy


def _treated(entry: Entry) -> Mask:
    """The targets, or where nothing is prescribed, the region of high dose."""
    if entry.spec.targets:
        return np.logical_or.reduce([entry.mask(name) for name in entry.spec.targets])
    return entry.plan.maps["dose"] >= HIGH_DOSE_SHARE * entry.plan.maps["dose"].max()


def _box(mask: Mask, report: PlanReport, margin_mm: float) -> Box:
    box = []
    for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
        at, margin = (
            np.flatnonzero(mask.any(axis=others)),
            round(margin_mm / report.grid.spacing_xyz_mm[2 - axis]),
        )
        box.append((max(0, int(at[0]) - margin), min(mask.shape[axis], int(at[-1]) + 1 + margin)))
    return box


def voxels_under_errors(entry: Entry) -> list[tuple[str, str, list[int]]]:
    """The hottest voxel of the voxel-wise maximum and each target's coldest of the minimum, with that map."""
    maps, targets = entry.plan.maps, entry.plan.metrics.get("robust", {}).get("targets", ())
    found = []
    if "dose_max" in maps and not np.isnan(highest := maps["dose_max"].ravel()[entry.spec.body]).all():
        found.append(("Hottest under errors", "dose_max", entry.spec.body[np.nanargmax(highest)]))
    for name in filter(entry.has, targets):
        voxels = entry.spec.structures[name]
        found.append(
            (
                f"Coldest in {name} under errors",
                "dose_min",
                voxels[np.argmin(maps["dose_min"].ravel()[voxels])],
            )
        )
    shape = entry.plan.grid.shape_zyx
    return [(label, name, [int(at) for at in np.unravel_index(voxel, shape)]) for label, name, voxel in found]
