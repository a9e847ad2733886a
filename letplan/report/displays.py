"""How a map is coloured."""

from dataclasses import dataclass, replace

from letplan.objective.quantities import QUANTITIES
from letplan.report.style import WASH_FROM, iso_colours

_ENDS = {"min": "minimum", "max": "maximum"}
# The maps that a plan may have on its whole grid, by their names in `Plan.maps`.
MAPS = QUANTITIES | {
    f"{name}_{end}": replace(own, label=f"{own.label}, voxel-wise {word}", always_mapped=False, note="")
    for name, own in QUANTITIES.items()
    for end, word in _ENDS.items()
}


@dataclass(frozen=True)
class ColourScale:
    """Its levels are in `unit`, which for a dose is a percentage."""

    unit: str
    colour_map: str  # one of matplotlib's
    top: float  # of the window at first
    highest: float  # at least the greatest value of the maps
    iso_lines: tuple[float, ...] = ()
    signed: bool = False  # the window runs from -top
    clear_share: float = WASH_FROM  # of the window: under it the CT shows uncoloured
    hatched: bool = True  # where a voxel has no value

    @property
    def bottom(self) -> float:
        return -self.top if self.signed else 0.0

    @property
    def coloured_iso_lines(self) -> list[tuple[float, str]]:
        return list(zip(self.iso_lines, iso_colours(len(self.iso_lines)), strict=True))


def typeset(text: str) -> str:
    """With the signs that a page can show and a terminal may not."""
    return text.replace("keV/um", "keV/µm").replace(">=", "≥").replace("<=", "≤")
