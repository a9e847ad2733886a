"""What is known of a model's origin, and whether a plan is like those that it was fitted on."""

from collections.abc import Collection, Iterator
from typing import Annotated

from pydantic import BeforeValidator, Field

from letplan.model.resolved_spec import CLINICAL_RBE
from letplan.spec.units import GY
from letplan.spec.validation import Name, Section, choice, number

_SLACK = 0.01  # a dose that is taken from a plan is no round number


def _two_ends(given: object) -> object:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError("give the least and the greatest dose, such as [1.8, 2].")
    return given


_Gy = Annotated[float, number(GY, positive=True)]
Span = Annotated[tuple[_Gy, _Gy], BeforeValidator(_two_ends)]


class About(Section):
    end_point: Name | None = None
    patients: Name | None = None
    source: Name | None = None
    dose: Annotated[str, choice("kind of dose", ("physical", "rbe-weighted"))] | None = None
    # Of the highest prescription, RBE-weighted.
    fraction_gy: Span | None = None
    prescription_gy: Span | None = None
    # How a model of the library was filled in.
    library: Name | None = None
    structures: dict[Name, Name] = Field(default_factory=dict)
    factors: dict[Name, Name] = Field(default_factory=dict)

    def misfits(
        self, quantities: Collection[str], dose_gy: float, fractions: int, rbe: float
    ) -> Iterator[str]:
        """How a plan with this prescription differs, in words that follow the outcome's name."""
        if "dose" in quantities and self.dose == "rbe-weighted" and rbe == 1:
            yield (
                "is a model of RBE-weighted dose, and gets physical dose, so it understates the risk. "
                f"Set prescription.rbe to {CLINICAL_RBE:g}, with the prescription in Gy(RBE)."
            )
        if "dose" in quantities and self.dose == "physical" and rbe != 1:
            yield f"is a model of physical dose, and gets {rbe:g} times that. Set prescription.rbe to 1."
        weighted_gy = dose_gy * (CLINICAL_RBE if rbe == 1 else 1)
        spans = (
            (self.fraction_gy, weighted_gy / fractions, "a fraction"),
            (self.prescription_gy, weighted_gy, "in all"),
        )
        outside = [
            (f"{min(span):g} to {max(span):g} Gy(RBE) {words}", f"{gy:.3g} {words}")
            for span, gy, words in spans
            if span and not (1 - _SLACK) * min(span) <= gy <= (1 + _SLACK) * max(span)
        ]
        if outside:
            fitted, given = (" and ".join(parts) for parts in zip(*outside, strict=True))
            weighting = f" (its physical dose times {CLINICAL_RBE:g})" * (rbe == 1)
            yield f"is extrapolated: the model is for {fitted}, and the plan prescribes {given}{weighting}."
