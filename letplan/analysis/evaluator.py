"""The one evaluator that scores every plan, in float64 from the case's own entries."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from letplan.analysis.delivery import delivery_metrics
from letplan.analysis.goals import goal_row
from letplan.analysis.maps import Channels, quantity_maps
from letplan.analysis.metrics import structure_metrics, whole_plan_metrics
from letplan.analysis.under_errors import Histograms, OverScenarios, errors_command, spread_quantities
from letplan.model.arrays import Floats
from letplan.model.case import Case
from letplan.model.matrix import Influence
from letplan.model.monitor import Monitor
from letplan.model.plan import Bands
from letplan.model.plan_sum import delivered_weights
from letplan.model.resolved_spec import ResolvedSpec, Term
from letplan.objective.exact import each_scenario, exact_channels, shown_quantities
from letplan.objective.goals import Verdict
from letplan.objective.quantities import QUANTITIES
from letplan.objective.scenarios import Spread, scenario_shares
from letplan.objective.terms import TERM_TYPES, least_squares_at
from letplan.solvers.methods import terms_for
from letplan.system.threads import SERIAL, Workers

# Weights that went through a text file or float32 may come back this far past a limit.
_WEIGHT_TOLERANCE = 1e-6


class Scores(NamedTuple):
    metrics: dict[str, Any]
    maps: dict[str, Floats]
    bands: Bands


class _Seen(NamedTuple):
    """What is kept of one scenario."""

    maps: dict[str, Floats]
    structures: dict[str, Any]
    of_terms: list[dict[int, Floats]]  # for each row of weights, by a term's number: its quantity
    histograms: Histograms


def score_plan(
    case: Case,
    spec: ResolvedSpec,
    method: str | None,
    weights: Floats,
    nominal: Channels | None = None,
    workers: Workers = SERIAL,
    monitor: Monitor | None = None,
) -> Scores:
    """Of the first row of `weights`; `F_optimized` is F of the last row.

    `nominal` are their channels in the nominal scenario, if those are known already.
    """
    terms, shown = terms_for(spec, method), shown_quantities(spec, case.influence.has_let)
    counted = {i: term for i, term in enumerate(terms) if term.weight > 0 and not term.skipped}
    verdicts = [Verdict(goal, spec) for goal in spec.goals]
    judged = [own for own in verdicts if not own.goal.skipped and own.goal.quantity in shown]
    spreads = [{i: Spread(partial(_term_value, term, spec)) for i, term in counted.items()} for _ in weights]

    def take(seen: _Seen) -> dict[str, Any]:
        for verdict in judged:
            verdict.add(seen.maps[verdict.goal.quantity][spec.structures[verdict.goal.structure]])
        for own, quantities in zip(spreads, seen.of_terms, strict=False):
            for i, q in quantities.items():
                own[i].add(q)
        return seen.structures

    channels = nominal or exact_channels(case, case.influence, spec, weights, workers)
    first = _see(case, spec, case.influence, channels, counted)
    structures, maps, more, bands = take(first), first.maps, {}, Bands()
    if spec.scenarios:
        over, robust = OverScenarios(spec, maps), {i: term for i, term in counted.items() if term.robust}
        kept = spread_quantities(spec) | {own.goal.quantity for own in judged}

        def see(influence: Influence, workers: Workers) -> _Seen:
            channels = exact_channels(case, influence, spec, weights if robust else weights[:1], workers)
            seen = _see(case, spec, influence, channels, robust)
            needed = {name: own for name, own in seen.maps.items() if name in kept}
            return seen._replace(maps=needed, histograms=over.histograms(seen.maps))

        if monitor and spec.errors:
            monitor.stage(f"Judging the plan under {len(spec.scenarios)} errors of {spec.errors}")
        jobs, by_scenario = [(own, partial(see, own)) for own in spec.scenarios.values()], {}
        for name, seen in zip(spec.scenarios, each_scenario(jobs, workers), strict=True):
            by_scenario[name] = {"structures": take(seen)}
            over.add(seen.maps, seen.histograms)
        maps, bands = maps | over.maps, over.bands
        more = {"robust": over.metrics(case), "scenarios": by_scenario}

    delivered, optimized = (_over_scenarios(terms, spec, spreads[row]) for row in (0, -1))
    on_dose = np.array([term.quantity == "dose" for term in terms], dtype=bool)
    f_d, f_l = float(delivered[on_dose].sum()), float(delivered[~on_dose].sum())
    a_fraction = delivered_weights(case, weights[0])
    metrics = {
        "F": f_d + f_l,
        "F_d": f_d,
        "F_L": f_l,
        "F_optimized": float(optimized[on_dose].sum()) + float(optimized[~on_dose].sum()),
        "terms": delivered.tolist(),
        "term_labels": [_label(term) for term in terms],
        **whole_plan_metrics(case, spec, maps, structures),
        "spots": _spot_counts(spec, a_fraction),
        "delivery": delivery_metrics(case, a_fraction),
        "structures": structures,
        "goals": [goal_row(own.goal, spec, own if own in judged else None) for own in verdicts],
        "errors_command": errors_command(case),
    }
    return Scores(
        metrics | more, {name: own.reshape(case.grid.shape_zyx) for name, own in maps.items()}, bands
    )


def _see(
    case: Case, spec: ResolvedSpec, influence: Influence, channels: Channels, terms: Mapping[int, Term]
) -> _Seen:
    by_row = [{name: field[row] for name, field in channels.items()} for row in range(len(channels["d"]))]
    maps = quantity_maps(spec, by_row[0], influence)
    structures = {
        name: structure_metrics(spec, voxels, case.grid.voxel_cc, maps, by_row[0])
        for name, voxels in spec.structures.items()
        if influence.filled is None or influence.filled.ravel()[voxels].all()
    }
    of_terms = [{i: _term_quantity(term, spec, own) for i, term in terms.items()} for own in by_row]
    return _Seen(maps, structures, of_terms, {})


def _spot_counts(spec: ResolvedSpec, weights: Floats) -> dict[str, int]:
    used = weights > 0
    counts = {
        "total": len(weights),
        "used": int(used.sum()),
        "below_minimum": int(np.sum(used & (weights < spec.min_weight * (1 - _WEIGHT_TOLERANCE)))),
    }
    if np.isfinite(spec.max_weight).any():
        counts["above_maximum"] = int(np.sum(weights > spec.max_weight * (1 + _WEIGHT_TOLERANCE)))
    return counts


def _term_quantity(term: Term, spec: ResolvedSpec, channels: Channels) -> Floats:
    voxels, quantity = spec.structures[term.structure], QUANTITIES[term.quantity]
    return quantity.formula(spec, voxels, *(channels[name][voxels] for name in quantity.channels))[0]


def _term_value(term: Term, spec: ResolvedSpec, q: Floats) -> float:
    return least_squares_at(term, q, spec).value(q)


def _over_scenarios(terms: Sequence[Term], spec: ResolvedSpec, spreads: Mapping[int, Spread]) -> Floats:
    """Each term's part of F."""
    parts, robust = np.zeros(len(terms)), [i for i, own in spreads.items() if len(own.each) > 1]
    parts[list(spreads)] = [own.each[0] for own in spreads.values()]
    if spec.robust_mode == "voxelwise":
        parts[robust] = [spreads[i].voxelwise(TERM_TYPES[terms[i].type].side, terms[i].value) for i in robust]
    elif robust:
        values = np.array([spreads[i].each for i in robust])
        parts[robust] = values @ scenario_shares(spec, values.sum(axis=0))
    return parts


def _label(term: Term) -> str:
    words = [
        term.structure,
        term.quantity,
        term.type,
        f"{term.value:g}",
        QUANTITIES[term.quantity].unit,
    ]
    if term.volume is not None:
        words.append(f"at {100 * term.volume:.3g}%")
    return " ".join(words + ["(robust)"] * term.robust + ["(skipped)"] * term.skipped)
