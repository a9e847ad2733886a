"""All that the program knows of a quantity: its formula, unit and scale, and how it is shown.

A formula is a function of channels, which are linear in the spot weights x. With n fractions, `d` is the
dose n A x in Gy, `k` is LET times dose, n C x, in Gy keV/um, and `dirty` is the part of `d` from entries of
high LET. It is called as formula(spec, voxels, *channels), each channel with a value a voxel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from letplan.model.arrays import Floats, Ints
from letplan.model.resolved_spec import ResolvedSpec

# The values, and their derivative by each channel: a number, or one a voxel.
Linearization: TypeAlias = tuple[Floats, tuple[Any, ...]]
Voxels: TypeAlias = Ints | slice  # flat indices into the grid


@dataclass(frozen=True)
class Quantity:
    label: str
    channels: tuple[str, ...]
    formula: Callable[..., Linearization]
    # What ICR takes as linear for one iteration, where that is not the tangent.
    frozen: Callable[..., Linearization] | None = None
    # The values in maps, metrics and goals, where they are not the formula's.
    reported: Callable[..., Floats] | None = None
    unit: Literal["Gy", "keV/um"] = "Gy"
    always_mapped: bool = False  # else only where a term or goal uses it, or its model is given
    needs_rbe_model: bool = False
    internal: bool = False  # only an outcome model uses it, so it has no map and no name in a spec
    histogram: str = "volume histogram"
    colour_map: str = "viridis"  # one of matplotlib's
    # In percent of the prescription for a dose, else in the unit. These are of the paper's Figs. 1 to 4.
    window: float = 110.0
    iso_lines: tuple[float, ...] = (110.0, 80.0)  # up to three, falling
    note: str = ""  # under its maps

    @property
    def needs_let(self) -> bool:
        return self.channels != ("d",)

    def scale(self, spec: ResolvedSpec) -> float:
        """s, which makes a residual dimensionless: the prescription, or 1 keV/um."""
        return spec.prescription_gy if self.unit == "Gy" else 1.0

    def values(self, spec: ResolvedSpec, voxels: Voxels, *channels: Floats) -> Floats:
        """As maps, metrics and goals have them."""
        if self.reported:
            return self.reported(spec, voxels, *channels)
        return self.formula(spec, voxels, *channels)[0]
