"""A treatment machine: its beam, what can be put in the beam, and what it can deliver."""

from dataclasses import dataclass, field, fields

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.errors import InputError

ENERGY_TOLERANCE_MEV = 0.01  # planning systems round an energy to two or three decimals


@dataclass(frozen=True, eq=False)
class BeamData:
    """The beam as it leaves the nozzle, a row an energy. Between rows it is linear in energy.

    The phase space is one or two Gaussians on the plane `Machine.nozzle_mm` before the isocentre. After z mm
    of drift each has the variance sigma^2 + 2 correlation sigma divergence z + (divergence z)^2.
    """

    energy_mev: Floats  # nominal, as plans name it; rising
    true_energy_mev: Floats  # the mean
    energy_sigma_mev: Floats
    weight: Floats  # energies x Gaussians; a row sums to 1
    sigma_mm: Floats  # energies x Gaussians x 2, the last for x and y on the IEC gantry axes
    divergence_rad: Floats  # likewise
    correlation: Floats  # likewise: of position and angle
    protons_per_mu: Floats | None = None


@dataclass(frozen=True, eq=False)
class DepthTable:
    """One energy's pencil beam in water, as matRad tabulates it.

    Across the beam it is two Gaussians, each of which adds in quadrature to the width in air at the skin.
    """

    depth_mm: Floats  # rising; matRad's `offset` is included
    dose_gy_mm2: Floats  # of one proton, integrated over the plane
    sigma_mm: Floats
    halo_sigma_mm: Floats
    halo_weight: Floats  # 0 throughout for a single Gaussian
    let_kev_um: Floats | None
    air_distance_mm: Floats  # along the beam from the isocentre, negative before it; rising
    air_sigma_mm: Floats  # the width in air there


@dataclass(frozen=True)
class RangeShifter:
    name: str  # DICOM's Range Shifter ID
    water_mm: float  # water-equivalent thickness
    distance_mm: float | None = None  # from the isocentre to its downstream face, where that is fixed


@dataclass(frozen=True)
class Timing:
    """What delivery takes. The defaults are those of a cyclotron; docs/delivery.md gives their sources."""

    energy_switch_s: float = 0.6  # down to the next layer
    scan_mm_per_s: float = 8000.0  # between spots, in the isocentre plane
    min_spot_s: float = 0.00025
    protons_per_s: float = 1.25e10  # 2 nA at the nozzle


@dataclass(frozen=True, eq=False)
class Machine:
    name: str
    beam: BeamData
    nozzle_mm: float  # from the isocentre back to the plane on which `beam` holds
    source_distance_mm: tuple[float, float] | None = None  # from the isocentre to the x and y magnets
    depth_tables: tuple[DepthTable, ...] = ()  # one a row of `beam`, or none
    energies_mev: Floats | None = None  # the only ones that it delivers, rising; None for any in its range
    range_shifters: tuple[RangeShifter, ...] = ()
    min_mu: Floats | None = None  # of a spot: rows of (energy in MeV, MU), linear in between
    max_mu: Floats | None = None
    timing: Timing = field(default_factory=Timing)
    generic: bool = False  # letplan's own, which no clinic has: it has neither MU nor limits
    empty_shifters: tuple[str, ...] = ()  # Range Shifter IDs that stand for nothing in the beam
    spot_tune_id: str = ""  # with the next two, for exported plans
    snout_id: str = ""
    snout_mm: float | None = None  # DICOM's Snout Position

    @property
    def has_mu(self) -> bool:
        return self.beam.protons_per_mu is not None

    def check_energies(self, energy_mev: Floats) -> None:
        """Refuse nominal energies that the machine has no data for, or does not deliver."""
        wanted = np.unique(energy_mev)
        low, high = self.beam.energy_mev[[0, -1]]
        outside = wanted[(wanted < low - ENERGY_TOLERANCE_MEV) | (wanted > high + ENERGY_TOLERANCE_MEV)]
        if outside.size:
            raise InputError(
                f"The machine '{self.name}' has data from {low:g} to {high:g} MeV, and so none for "
                f"{outside[0]:g} MeV. Nothing is extrapolated: give the machine that the plan was made for."
            )
        if self.energies_mev is not None:
            nearest = self.energies_mev[np.abs(wanted[:, None] - self.energies_mev).argmin(axis=1)]
            for energy, near in zip(wanted, nearest, strict=True):
                if abs(energy - near) > ENERGY_TOLERANCE_MEV:
                    raise InputError(
                        f"The machine '{self.name}' does not deliver {energy:g} MeV; its nearest energy is "
                        f"{near:g} MeV. Give the machine that the plan was made for."
                    )

    def beam_at(self, energy_mev: Floats) -> BeamData:
        """The beam at these nominal energies, a row each."""
        self.check_energies(energy_mev)
        known = self.beam.energy_mev
        row = np.interp(energy_mev, known, np.arange(len(known)))
        below = row.astype(int)
        above, share = np.minimum(below + 1, len(known) - 1), row - below
        columns = {column.name: getattr(self.beam, column.name) for column in fields(BeamData)}
        return BeamData(
            **{
                name: (values[below].T * (1 - share) + values[above].T * share).T
                for name, values in columns.items()
                if values is not None
            }
        )

    def protons_per_mu(self, energy_mev: Floats) -> Floats:
        protons = self.beam_at(energy_mev).protons_per_mu
        if protons is None:
            raise InputError(
                f"The machine '{self.name}' does not say how many protons an MU is. "
                "Give the clinic's machine, or add protons_per_mu to its YAML file."
            )
        return protons

    def spot_limits(self, energy_mev: Floats) -> tuple[Floats | None, Floats | None]:
        """The least and the most protons of a spot at each of these energies; None where it sets no limit."""
        least, most = (
            None
            if mu is None
            else np.interp(energy_mev, mu[:, 0], mu[:, 1]) * self.protons_per_mu(energy_mev)
            for mu in (self.min_mu, self.max_mu)
        )
        return least, most


@dataclass(frozen=True, eq=False)
class HuTable:
    """A scanner's calibration. It is linear between its rows, and beyond them keeps the value at that end."""

    hu: Floats  # rising
    stopping_power: Floats  # relative to water

    def convert(self, hu: Floats) -> Floats:
        return np.interp(hu, self.hu, self.stopping_power)

    def equals(self, other: "HuTable | None") -> bool:
        return other is not None and np.array_equal([*vars(self).values()], [*vars(other).values()])
