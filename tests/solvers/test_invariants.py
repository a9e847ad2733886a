"""Every method, over random terms, quantities, goals, limits and robust modes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from letplan import optimize
from letplan.objective.quantities import NAMED, QUANTITIES
from letplan.objective.terms import TERM_TYPES
from letplan.solvers.methods import METHODS
from tests.problems import dense_f, spec_of
from tests.tiny import SPEC, tiny_case

CASE = tiny_case(80, shifts={"x+": (0, 0, 0.5), "z-": (-0.4, 0, 0)})
TYPICAL = {"let": 2.5, "let_dose": 4, "dirty_dose": 20}
MODEL = {"rbe_model": {"name": "wedenberg"}}


@st.composite
def terms(draw):
    kind, quantity = draw(st.sampled_from(list(TERM_TYPES))), draw(st.sampled_from(NAMED))
    keys = {
        "volume": st.sampled_from(["0%", "30%", "95%", "100%"]),
        "a": st.sampled_from([-7.5, 0.5, 1, 7.4]),
    }
    term = {"structure": draw(st.sampled_from(["CTV", "Ring", "Cord"])), "type": kind, "quantity": quantity}
    term |= {
        "value": TYPICAL.get(quantity, 40) * draw(st.sampled_from([0, 0.5, 1.3])),
        "robust": draw(st.booleans()),
    }
    term |= {key: draw(values) for key, values in keys.items() if key == TERM_TYPES[kind].key}
    return term | {"weight": 0.003 if quantity == "let" else 0.05}


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if method.adds_let_terms])
@settings(max_examples=15)
@given(st.lists(terms(), min_size=1, max_size=3), st.booleans(), st.sampled_from([0, 5, 12]), st.booleans())
def test_a_plan_is_deliverable_and_scored_by_its_definition(method, more, worst, g, capped):
    mode = "worst" if worst and METHODS[method].worst_case else "expected"
    keys = MODEL | {"let_objectives": more, "robust": {"mode": mode}, "min_spot_protons": g * 1e6}
    keys |= {"max_spot_protons": 25e6} if capped else {}
    plan = optimize(CASE, SPEC | keys, method=method, iterations=60)
    on = plan.weights[plan.weights > 0]
    assert on.min() >= g and on.max() <= (25 if capped else np.inf)
    assert plan.metrics["structures"]["CTV"]["D95"] == pytest.approx(60, rel=1e-4)
    assert np.isfinite(plan.history["F"]).all()
    with np.errstate(divide="ignore"):
        assert plan.metrics["F"] == pytest.approx(
            dense_f(CASE, spec_of(CASE, **keys))(plan.weights), rel=1e-6
        )


@settings(max_examples=25)
@given(
    st.sampled_from(["mean", "max", "min", "D30", "D0.3cc", "DC0.3cc", "V"]),
    st.sampled_from(NAMED),
    st.sampled_from(["CTV", "Ring"]),
    st.sampled_from(["min", "max"]),
    st.sampled_from([None, "expected", "worst", "voxelwise"]),
)
def test_a_goal_that_some_plan_meets_is_met(metric, quantity, structure, side, mode):
    keys = MODEL | ({"robust": {"mode": mode}} if mode else {})
    unit = "%" * (metric == "V")
    metric += f"{TYPICAL.get(quantity, 45)}{QUANTITIES[quantity].unit}" if unit else ""
    goal = {"structure": structure, "quantity": quantity, "metric": metric, "robust": bool(mode)}
    witness = optimize(CASE, SPEC | keys | {"goals": [goal | {side: f"1{unit}"}]}, method="icr", iterations=8)
    limit = witness.metrics["goals"][0]["value"]
    goals = [goal | {side: f"{limit}{unit}", "enforce": True}]
    plan = optimize(CASE, SPEC | keys | {"goals": goals}, method="fast-let")
    assert plan.metrics["goals"][0]["met"]
