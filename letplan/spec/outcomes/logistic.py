"""A logistic model: 1 / (1 + exp(-S)), where S is an intercept plus the sum of coefficient x metric^power."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import ValidationInfo, field_validator

from letplan.model.arrays import Floats
from letplan.model.outcome import Outcome
from letplan.model.resolved_spec import Goal
from letplan.objective.goals import goal_metric, smooth_metric
from letplan.spec.goal_metric import parse_metric
from letplan.spec.items import GoalSpec, Quantity
from letplan.spec.outcomes.base import Coefficient, OutcomeSpec, Surroundings, between
from letplan.spec.places import Keys
from letplan.spec.validation import Name, Section

_LEAST_METRIC = 1e-3  # under a power below 1 the slope at 0 is infinite: it is taken here


class Predictor(NamedTuple):
    metric: Goal
    power: float
    coefficient: float


@dataclass(frozen=True, eq=False)
class Logistic(Outcome):
    intercept: float
    predictors: tuple[Predictor, ...]

    def hazard(self, values: Floats, smooth: bool = False) -> tuple[float, Floats]:
        score, slopes = self.intercept, []
        for (metric, power, coefficient), q in zip(self.predictors, self.split(values), strict=True):
            value, by_q = smooth_metric(metric, q)
            value = max(value if smooth else goal_metric(metric, q), 0.0)
            score += coefficient * value**power
            slopes.append(coefficient * power * max(value, _LEAST_METRIC) ** (power - 1) * by_q)
        hazard = float(np.logaddexp(0, score))
        return hazard, -math.expm1(-hazard) * np.concatenate(slopes)


class PredictorSpec(Section):
    structure: Name
    quantity: Quantity = "dose"
    metric: Name
    power: Annotated[float, between(0.05, 5)] = 1.0
    coefficient: Coefficient

    @field_validator("metric")
    @classmethod
    def _metric(cls, given: str, info: ValidationInfo) -> str:
        return parse_metric(given, info.data["quantity"]).name if "quantity" in info.data else given


class LogisticSpec(OutcomeSpec):
    intercept: Coefficient
    predictors: list[PredictorSpec]

    @field_validator("predictors")
    @classmethod
    def _some(cls, given: list[PredictorSpec]) -> list[PredictorSpec]:
        if not given:
            raise ValueError(
                "give at least one, such as {structure: Parotid_L, metric: mean, coefficient: 0.1}."
            )
        return given

    def quantities(self) -> Iterator[tuple[Keys, str]]:
        return ((("predictors", i, "quantity"), own.quantity) for i, own in enumerate(self.predictors))

    def resolved(self, around: Surroundings) -> Logistic:
        inputs, predictors = [], []
        for i, own in enumerate(self.predictors):
            inputs.append((around.region(own.structure, "predictors", i, "structure"), own.quantity))
            metric = GoalSpec.model_construct(
                structure=own.structure, quantity=own.quantity, metric=own.metric
            )
            predictors.append(Predictor(around.metric(metric, ("predictors", i)), own.power, own.coefficient))
        return Logistic(**self.common(inputs), intercept=self.intercept, predictors=tuple(predictors))
