"""How much each scenario counts in the mean of robust terms."""

from collections.abc import Iterable

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.errors import suggest
from letplan.spec.schema import Spec


def scenario_weights(spec: Spec, scenarios: Iterable[str], case_label: str) -> Floats | None:
    """A share for the nominal and each error scenario, in their order. One that is not named has 0."""
    if spec.robust is None or not spec.robust.weights:
        return None
    keys, weights, names = ("robust", "weights"), spec.robust.weights, ["nominal", *scenarios]
    if spec.robust.mode != "expected" or any(
        goal.robust and not getattr(goal, "held", False) for goal in spec.goals
    ):
        raise spec.places.error(
            keys, "they are for robust terms in the mode expected, with no robust goal. Remove them."
        )
    for name in weights:
        if name not in names:
            problem = f"{case_label} has no scenario '{name}'. {suggest(name, names)}"
            raise spec.places.error((*keys, name), problem)
    return np.array([weights.get(name, 0.0) for name in names]) / sum(weights.values())
