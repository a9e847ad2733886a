"""Outcome models in words, the same on the terminal and on the page."""

from collections.abc import Iterable, Mapping
from typing import Any

from letplan.model.plan import Plan
from letplan.report.console import print_table, say
from letplan.spec.outcomes.library import library, organs_of

CAVEAT = (
    "Outcome probabilities come from models that were fitted on other patients. "
    "They serve to compare plans, and are no prognosis."
)
_EXAMPLE = """In a spec:
outcomes:
  - {name: Lesions, model: polo, structure: Brain, ventricles: Ventricles}
  - {name: Dry mouth, model: xerostomia-2, structures: {Parotid_L: Parotis li}, factors: {baseline: mild}}"""
_KINDS_OF_DOSE = {"physical": "physical", "rbe-weighted": "RBE-weighted"}


def described(outcome: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Of an outcome of a resolved spec, or of the library: what is known of its model, with headings."""
    about = outcome.get("about", {})
    spans = [
        f"{about[key][0]:g} to {about[key][1]:g} Gy(RBE) {words}"
        for key, words in (("fraction_gy", "a fraction"), ("prescription_gy", "in all"))
        if key in about
    ]
    rows = {
        "Model": f"{about['library']} ({outcome['model']})" if "library" in about else outcome["model"],
        "End point": about.get("end_point"),
        "Fitted on": about.get("patients"),
        "Dose": _KINDS_OF_DOSE.get(about.get("dose")),
        "Meant for": ", ".join(spans),
        "This patient": ", ".join(f"{key}: {level}" for key, level in about.get("factors", {}).items()),
        "Source": about.get("source", "the spec, which names none"),
    }
    return [(heading, text) for heading, text in rows.items() if text]


def models_of(plans: Iterable[Plan]) -> list[tuple[str, tuple[tuple[str, str], ...]]]:
    """The name and description of each outcome that a plan has a probability of. Like ones come once."""
    return list(
        dict.fromkeys(
            (own["name"], tuple(described(own)))
            for plan in plans
            for own in plan.spec.get("outcomes", ())
            if own["name"] in plan.metrics.get("outcomes", ())
        )
    )


def say_that_they_are_models(plans: Iterable[Plan]) -> None:
    if any(plan.metrics.get("outcomes") for plan in plans):
        say(CAVEAT)


def print_library() -> None:
    for name, model in library().items():
        organs = organs_of(model)
        rows = [("structures" if organs[1:] else "structure", ", ".join(organs))] if organs else []
        factors = [f"{key}: {' | '.join(levels)}" for key, levels in model.get("factors", {}).items()]
        rows += [("factors", "; ".join(factors))] * bool(factors)
        print_table(name, ["", ""], [*described(model), *rows], left=2, tight=True)
    say(_EXAMPLE)
    say(CAVEAT, "dim")
