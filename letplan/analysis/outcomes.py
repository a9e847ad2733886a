"""The probabilities of a spec's outcomes, and the maps of those that have one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.outcome import Outcome
from letplan.model.resolved_spec import ResolvedSpec
from letplan.objective.scenarios import Spread


def outcome_figures(
    case: Case, spec: ResolvedSpec, risks: Mapping[Outcome, Spread], nominal: Mapping[Outcome, Floats]
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The entries of the metrics, and flat maps. A map is named after its model: polo, polo2 and so on."""
    rows, maps = {}, dict[str, Floats]()
    for outcome, risk in risks.items():
        row = rows[outcome.name] = {**outcome.facts, "probability": risk.each[0], "worst": None}
        if spec.scenarios and not np.isnan(risk.each).any():
            worst = int(np.argmax(risk.each))
            row |= {"worst": risk.each[worst], "worst_scenario": ["nominal", *spec.scenarios][worst]}
        if (by_voxel := outcome.voxel_probabilities(nominal[outcome])) is not None:
            model = outcome.facts["model"]
            row["map"] = name = f"{model}{len(maps) + 1}" if model in maps else model
            maps[name] = np.zeros(case.grid.n_voxels)
            maps[name][spec.structures[outcome.inputs[0].structure]] = by_voxel
    return rows, maps
