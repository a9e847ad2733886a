"""A body outline from Hounsfield units, without the couch."""

import numpy as np
from scipy import ndimage

from letplan.model.arrays import Floats, Mask

PIXEL_MM = 2.0  # the in-plane voxel size that `find_body` expects

SOLID_HU = -450  # half way from air to soft tissue
_SOFT_TISSUE_HU = (-200, 150)
_THIN_PIXELS = 2  # opening by this radius removes shells, masks and blankets under 10 mm
_LEDGE_MM = 100  # a patient does not get this much wider within 4 mm; a couch top does


def find_body(hu: Floats, contoured: Mask) -> Mask:
    """Arrays are (z, y, x), and the couch is towards +y. `contoured` voxels are known to be in the patient."""
    solid = (hu > SOLID_HU) | contoured
    offsets = np.arange(-_THIN_PIXELS, _THIN_PIXELS + 1)
    disc = (np.hypot(offsets[:, None], offsets) <= _THIN_PIXELS + 0.5)[None]
    thick = ndimage.binary_opening(solid, disc)
    if not thick.any():
        return thick
    thick[:, _couch_top(thick) :] = False
    body = _patient_parts(thick, hu, contoured)
    # Give back what the opening took from the skin, then close the lungs, the bowel and the airways.
    body = (ndimage.binary_dilation(body, np.ones((1, 3, 3), dtype=bool)) & solid) | contoured
    return _filled(body | _enclosed(solid, body))


def _filled(mask: Mask) -> Mask:
    return np.array([ndimage.binary_fill_holes(plane) for plane in mask])


def _couch_top(thick: Mask) -> int:
    """The first row of a solid slab that the patient lies on: a ledge in every slice. Else the row count."""
    widths_mm = _filled(thick)[thick.any(axis=(1, 2))].sum(axis=2) * PIXEL_MM
    growth_mm = np.percentile(widths_mm[:, 2:] - widths_mm[:, :-2], 10, axis=0)
    area = np.cumsum(widths_mm.sum(axis=0))
    ledges = np.flatnonzero((growth_mm > _LEDGE_MM) & (area[:-2] > area[-1] / 4))
    return int(ledges[0]) + 2 if len(ledges) else thick.shape[1]


def _patient_parts(thick: Mask, hu: Floats, contoured: Mask) -> Mask:
    """The trunk, and limbs: other pieces of soft tissue that do not lie under it."""
    labels, count = ndimage.label(thick)
    sizes = np.bincount(labels.ravel())
    drawn = np.bincount(labels[contoured], minlength=count + 1)
    trunk = max(range(1, count + 1), key=lambda label: (drawn[label], sizes[label]))
    boxes = ndimage.find_objects(labels)
    keep = drawn > 0
    keep[0] = False
    for label, box in enumerate(boxes, start=1):
        beside = (box[1].start + box[1].stop) / 2 < boxes[trunk - 1][1].stop
        median_hu = np.median(hu[box][labels[box] == label])
        keep[label] |= label == trunk or (beside and _SOFT_TISSUE_HU[0] < median_hu < _SOFT_TISSUE_HU[1])
    return keep[labels]


def _enclosed(solid: Mask, body: Mask) -> Mask:
    """Air behind a wall so thin that the opening took it, such as a sinus: the body lines most of its rim."""
    enclosed = np.zeros_like(body)
    for k, (plane, inside) in enumerate(zip(solid, body, strict=True)):
        holes, count = ndimage.label(ndimage.binary_fill_holes(plane) & ~plane)
        rims = ndimage.grey_dilation(holes, size=3) * plane
        lined = np.bincount(rims[inside], minlength=count + 1) > 0.7 * np.bincount(
            rims.ravel(), None, count + 1
        )
        lined[0] = False
        enclosed[k] = lined[holes] | lined[rims]
    return enclosed
