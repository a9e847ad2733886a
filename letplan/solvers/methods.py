"""The optimisation methods, and what each can do."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from letplan.model.errors import InputError, suggest

if TYPE_CHECKING:  # the command line reads this table before it has loaded NumPy
    from letplan.model.resolved_spec import ResolvedSpec, Term


@dataclass(frozen=True)
class Method:
    name: str
    # The module of `letplan.solvers` whose solve(problem, start, run) gives weights that keep the limits on
    # a spot, not yet normalised. It is imported when asked for: SciPy's optimisers are slow to load.
    solver: str
    enforces_goals: bool = False
    worst_case: bool = False  # `robust.mode: worst` and `voxelwise`
    limits_delivery: bool = False  # `delivery.max_layers` and `delivery.max_beams`
    outcomes: bool = False  # as terms
    own_stop: bool = False  # it runs until it converges, not for a set number of iterations
    dose_only_twin: str | None = None  # set for a method that adds `let_objectives`

    @property
    def adds_let_terms(self) -> bool:
        return self.dose_only_twin is not None


def _pair(method: Method) -> tuple[Method, Method]:
    return method, replace(method, name=f"{method.name}-let", dose_only_twin=method.name)


METHODS = {
    method.name: method
    for method in (
        *_pair(Method("qn", "qn", outcomes=True)),
        *_pair(Method("icr", "icr")),
        *_pair(
            Method(
                "fast",
                "fast.solve",
                enforces_goals=True,
                worst_case=True,
                limits_delivery=True,
                outcomes=True,
                own_stop=True,
            )
        ),
    )
}


def method_name(text: str) -> str:
    """The method that `text` names, in any letter case."""
    name = text.strip().lower()
    if name not in METHODS:
        raise InputError(f"There is no method '{text}'. {suggest(name, METHODS)}")
    return name


def methods_that(*abilities: str) -> list[str]:
    """The methods of which these attributes are true."""
    return [name for name, method in METHODS.items() if all(getattr(method, own) for own in abilities)]


def terms_for(spec: "ResolvedSpec", method: str | None) -> tuple["Term", ...]:
    """The terms that make up F for a method; all of them when there is no method."""
    return spec.all_terms if method is None or METHODS[method].adds_let_terms else spec.objectives
