"""What a spec asks of a method, against what the method can do."""

from collections.abc import Iterable

from letplan.model.arguments import argument
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.resolved_spec import Goal, ResolvedSpec, Term
from letplan.objective.quantities import QUANTITIES
from letplan.solvers.methods import METHODS, methods_that, terms_for


def check_let(case: Case, items: Iterable[Term | Goal]) -> None:
    """Refuse terms and goals that need LET where the case has none."""
    for item in items:
        if (
            not item.outcome
            and not item.skipped
            and QUANTITIES[item.quantity].needs_let
            and not case.influence.has_let
        ):
            raise InputError(
                f"{item.place} is on {item.quantity}, but {case.label} has no LET matrix (B or C). "
                f"Add one, or use a dose-only method, such as {argument('method', 'fast')}, with all LET "
                "terms under let_objectives and no enforced LET goal."
            )


def constraining_goals(spec: ResolvedSpec) -> tuple[Goal, ...]:
    """The goals that the spec's method takes as constraints."""
    return spec.enforced_goals if METHODS[spec.solver.method].enforces_goals else ()


def check_method(case: Case, spec: ResolvedSpec) -> list[str]:
    """Refuses what the spec's method cannot do, and gives notices of what it leaves aside."""
    method = METHODS[spec.solver.method]
    terms = [term for term in terms_for(spec, method.name) if not term.skipped]
    if not any(term.weight > 0 for term in terms):
        raise InputError(f"The spec gives {method.name} nothing to minimise: add a term under 'objectives'.")
    check_let(case, [*terms, *constraining_goals(spec)])
    for term in terms if not method.outcomes else ():
        if term.outcome:
            raise InputError(
                f"{term.place} is on the outcome '{term.structure}', which the method {method.name} cannot "
                f"take as a term. Use {' or '.join(methods_that('outcomes', 'adds_let_terms'))} as "
                f"{argument('method')}."
            )
    robust = [term for term in terms if term.robust]
    if robust and spec.robust_mode in ("worst", "voxelwise") and not method.worst_case:
        raise InputError(
            f"{robust[0].place} is robust, and the method {method.name} does not do "
            f"'robust.mode: {spec.robust_mode}'. "
            f"Use {' or '.join(methods_that('worst_case'))} as {argument('method')}, "
            f"or {argument('overrides', 'robust.mode=expected')}."
        )
    for key, limit in (("max_layers", spec.max_layers), ("max_beams", spec.max_beams)):
        if limit and not method.limits_delivery:
            raise InputError(
                f"The method {method.name} cannot keep to 'delivery.{key}'. Remove that, or use "
                f"{' or '.join(methods_that('limits_delivery'))} as {argument('method')}."
            )
        if limit and case.spots is None:
            raise InputError(
                f"'delivery.{key}' needs each spot's beam and energy, and {case.label} does not have them. "
                "Remove the limit, or make the case again with its spots."
            )
    if spec.enforced_goals and not method.enforces_goals:
        able = " and ".join(methods_that("enforces_goals"))
        return [f"{method.name} only reports goals with 'enforce: true'. The methods {able} enforce them."]
    return []
