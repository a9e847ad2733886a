"""Lyman, Kutcher and Burman's model: Phi((EUD - TD50) / (m TD50)), with EUD = (mean q^(1/n))^n."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import field_validator

from letplan.model.arrays import Floats
from letplan.model.outcome import Outcome
from letplan.objective.quantities import QUANTITIES
from letplan.objective.terms import power_mean
from letplan.spec.items import Quantity
from letplan.spec.outcomes.base import OutcomeSpec, Surroundings, between
from letplan.spec.places import Keys
from letplan.spec.units import GY
from letplan.spec.validation import Name


@dataclass(frozen=True, eq=False)
class Lkb(Outcome):
    td50_gy: float
    m: float
    n: float
    alpha_beta_gy: float | None
    fractions: int

    def hazard(self, values: Floats, smooth: bool = False) -> tuple[float, Floats]:
        from scipy.special import log_ndtr

        q, slope = np.maximum(values, 0), np.ones(1)
        if (ratio_gy := self.alpha_beta_gy) is not None:  # EQD2
            slope = (2 * q / self.fractions + ratio_gy) / (2 + ratio_gy)
            q = q * (q / self.fractions + ratio_gy) / (2 + ratio_gy)
        eud_gy, by_q = power_mean(q, 1 / self.n, self.td50_gy)
        z = (eud_gy - self.td50_gy) / (self.m * self.td50_gy)
        hazard = -float(log_ndtr(-z))
        by_z = math.exp(hazard - z * z / 2) / math.sqrt(2 * math.pi)
        return hazard, by_z / (self.m * self.td50_gy) * by_q * slope


class LkbSpec(OutcomeSpec):
    structure: Name
    td50: Annotated[float, between(1, 500, GY)]
    m: Annotated[float, between(0.01, 2)]
    n: Annotated[float, between(0.001, 2)]
    quantity: Quantity = "dose"
    alpha_beta: Annotated[float, between(0.1, 100, GY)] | None = None

    @field_validator("quantity")
    @classmethod
    def _a_dose(cls, quantity: str) -> str:
        if QUANTITIES[quantity].unit != GY:
            raise ValueError(f"the model is on a dose in Gy, and {quantity} is none. Use dose or rbe_dose.")
        return quantity

    @property
    def needs_equal_fractions(self) -> bool:
        return self.alpha_beta is not None

    def quantities(self) -> Iterator[tuple[Keys, str]]:
        yield ("quantity",), self.quantity

    def resolved(self, around: Surroundings) -> Lkb:
        common = self.common([(around.region(self.structure, "structure"), self.quantity)])
        return Lkb(
            **common,
            td50_gy=self.td50,
            m=self.m,
            n=self.n,
            alpha_beta_gy=self.alpha_beta,
            fractions=around.fractions,
        )
