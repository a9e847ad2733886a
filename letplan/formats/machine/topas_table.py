"""The parameters of TOPAS's Schneider converter: a density and a material for each HU."""

import re
from contextlib import suppress

import numpy as np

from letplan.dose.tissues import ELEMENTS, per_density
from letplan.model.arrays import Floats
from letplan.model.errors import InputError

_PARAMETER = re.compile(r'^[ \t"]*(?:[a-z]+:\S*/)?(\w+)[ \t,;]*=', re.MULTILINE | re.IGNORECASE)
_SECTIONS = "SchneiderHounsfieldUnitSections"
_MATERIALS = "SchneiderHUToMaterialSections"
_EXCITATION = "SchneiderMaterialMeanExcitationEnergy"
_MOST_HU = 2**16


def is_topas(text: str) -> bool:
    return re.search(r'^[ \t"]*[a-z]+:Ge/', text, re.MULTILINE | re.IGNORECASE) is not None


class TopasTable:
    def __init__(self, label: str, text: str) -> None:
        self.label = label
        text = re.sub("#.*", "", text)
        found = list(_PARAMETER.finditer(text))
        ends = [each.start() for each in found[1:]] + [len(text)]
        # A vector may run over many lines, and names are the same in any case.
        self._given = {
            each[1].lower(): (text.count("\n", 0, each.end()) + 1, text[each.end() : end])
            for each, end in zip(found, ends, strict=False)
        }
        self._edges = self._sections(_SECTIONS)
        self.hu = np.arange(self._edges[0], self._edges[-1])

    def densities(self) -> Floats:
        """In g/cm3, by the formula of TOPAS."""
        offset, factor, shift = (
            self._numbers(f"SchneiderDensity{part}", len(self._edges) - 1)[self._section(self._edges)]
            for part in ("Offset", "Factor", "FactorOffset")
        )
        corrections = self._numbers("DensityCorrection", len(self.hu))
        lowest = re.search("-?[0-9]+", self._given.get("minimagingvalue", (0, ""))[1])
        index = self.hu.astype(int) - (int(lowest[0]) if lowest else -1000)
        densities = (offset + factor * (shift + self.hu)) * corrections.take(index, mode="clip")
        # A section that starts at -1024 HU may pass through 0 at -1000.
        return np.where(self.hu < -1000, np.maximum(densities, 0), densities)

    def per_density(self) -> Floats | None:
        """The stopping power at 1 g/cm3 of each HU's material; None if one is not given or not known."""
        if _MATERIALS.lower() not in self._given:
            return None
        edges = self._sections(_MATERIALS)
        if (edges[[0, -1]] != self._edges[[0, -1]]).any():
            raise self._fault(_MATERIALS, f"must start and end where {_SECTIONS} does")
        names = re.findall("[a-z]+", self._text("SchneiderElements").lower())
        count = len(edges) - 1
        excitations_ev = self._numbers(_EXCITATION, count) if _EXCITATION.lower() in self._given else None
        values = []
        for index in range(count):
            name = f"SchneiderMaterialsWeight{index + 1}"
            weights = self._numbers(name, len(names))
            if weights.min() < 0 or abs(weights.sum() - 1) > 0.02:
                raise self._fault(name, "must hold shares that add up to 1")
            shares = {element: share for element, share in zip(names, weights, strict=True) if share}
            if not shares.keys() <= ELEMENTS.keys():
                return None
            values.append(per_density(shares, 0 if excitations_ev is None else max(excitations_ev[index], 0)))
        return np.array(values)[self._section(edges)]

    def _section(self, edges: Floats) -> np.ndarray:
        return np.searchsorted(edges, self.hu, side="right") - 1

    def _sections(self, name: str) -> Floats:
        edges = self._numbers(name)
        if len(edges) < 2 or (np.diff(edges) < 0).any() or not 1 < edges[-1] - edges[0] <= _MOST_HU:
            raise self._fault(name, "must hold HU that rise")
        return edges

    def _numbers(self, name: str, count: int | None = None) -> Floats:
        """A vector starts with its length, which shows whether commas part numbers or mark decimals."""
        text = re.sub(r'g/cm3|eV|[;"]', " ", self._text(name))
        for comma in " .":
            with suppress(ValueError):
                length, *values = map(float, text.replace(",", comma).split())
                if length == len(values) == (count or length) and np.isfinite(values).all():
                    return np.array(values)
        raise self._fault(name, f"must hold a count and then {count or 'that many'} numbers")

    def _text(self, name: str) -> str:
        if name.lower() not in self._given:
            raise InputError(
                f"{self.label} has parameters of TOPAS, but no {name}. "
                "Give the whole file that sets up its Schneider converter."
            )
        return self._given[name.lower()][1]

    def _fault(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.label}, line {self._given[name.lower()][0]}: {name} {problem}. Mend it.")
