"""The published models of library.yaml, and how a spec's line about one becomes the whole model.

A resolved spec holds the whole model, so a stored result does not depend on the library.
"""

from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import Field

from letplan.model.errors import suggest
from letplan.objective.quantities import QUANTITIES
from letplan.spec.items import Quantity
from letplan.spec.places import fold
from letplan.spec.units import GY
from letplan.spec.validation import DISTINCT_KEYS, Flag, Misfit, Name, Section

Published = Mapping[str, Any]


class _Line(Section):
    name: Name
    model: str
    structure: Name | None = None
    structures: Annotated[dict[Name, Name], DISTINCT_KEYS] = Field(default_factory=dict)
    factors: Annotated[dict[Name, Name], DISTINCT_KEYS] = Field(default_factory=dict)
    quantity: Quantity = "dose"
    optional: Flag = False


@cache
def library() -> dict[str, Published]:
    return dict(yaml.safe_load(Path(__file__).with_name("library.yaml").read_text(encoding="utf-8")))


def organs_of(published: Published) -> list[str]:
    return [part["structure"] for part in published.get("predictors", [published]) if "structure" in part]


def written_out(given: object, name: str) -> dict[str, Any]:
    """The keys of the model's kind, for the structures and the patient of the spec's line."""
    line, model = _Line.model_validate(given), dict(library()[name])
    if QUANTITIES[line.quantity].unit != GY:
        raise Misfit(
            f"{name} is on a dose in Gy, and {line.quantity} is none. Use dose or rbe_dose.", "quantity"
        )
    choices = model.pop("factors", {})
    structures, factors = _structures(line, organs_of(model)), _factors(line, choices)

    def filled(part: Published) -> dict[str, Any]:
        return {**part, "structure": structures[part["structure"]], "quantity": line.quantity}

    if "predictors" in model:
        model["predictors"] = [filled(part) for part in model["predictors"]]
        model["intercept"] = round(model["intercept"] + sum(choices[k][v] for k, v in factors.items()), 9)
    else:
        model = filled(model)
    about = model["about"] | {"library": name, "structures": structures, "factors": factors}
    return model | {"name": line.name, "optional": line.optional, "about": about}


def _structures(line: _Line, organs: list[str]) -> dict[str, str]:
    """An organ that the line leaves out is sought under the library's name for it."""
    given = _respelt(line.structures, organs, "structures", line.model)
    if line.structure is not None:
        if len(organs) > 1 or given:
            example = ", ".join(f"{organ}: ..." for organ in organs)
            raise Misfit(f"for {line.model}, write only structures: {{{example}}}.", "structure")
        given = {organs[0]: line.structure}
    return {organ: given.get(organ, organ) for organ in organs}


def _factors(line: _Line, choices: Mapping[str, Mapping[str, float]]) -> dict[str, str]:
    """None has a default: a guess about the patient would pass unseen."""
    given, found = _respelt(line.factors, choices, "factors", line.model), {}
    for factor, levels in choices.items():
        if factor not in given:
            raise Misfit(
                f"{line.model} needs the patient's '{factor}' under `factors`: one of {', '.join(levels)}.",
                "factors",
            )
        found[factor] = level = fold(given[factor].replace("_", " "))
        if level not in levels:
            problem = f"'{given[factor]}' is no {factor} of {line.model}. {suggest(level, levels)}"
            raise Misfit(problem, "factors", factor)
    return found


def _respelt(given: Mapping[str, str], known: Collection[str], key: str, model: str) -> dict[str, str]:
    spelt = {fold(name): name for name in known}
    for name in given:
        if fold(name) not in spelt:
            fix = suggest(name, known) if known else "It takes none: remove them."
            raise Misfit(f"{model} has no '{name}' among its {key}. {fix}", key, name)
    return {spelt[fold(name)]: value for name, value in given.items()}
