"""Terms and goals on each beam's own dose, and holding a single-field plan."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from letplan import InputError, evaluate, optimize
from tests.problems import at_volume, problem_of, spec_of
from tests.tiny import SPEC, dense, tiny_case

CASE = tiny_case(200)
SHIFTED = tiny_case(60, shifts={"a": (0, 0, 0.4), "b": (0, 0.3, -0.4)})
TARGET = spec_of(CASE).structures["CTV"]
EVEN = {"structure": "CTV", "type": "l2", "value": "100%", "weight": 1, "beam": "each"}
SPARING = {"structure": "Healthy", "type": "l2", "value": 0, "weight": 0.02}
FREE = SPEC | {"objectives": [EVEN, SPARING], "normalize": "none", "min_spot_protons": 0}


def beam_doses(case, weights, influence=None):
    a = 30 * dense(influence or case.influence)[0][TARGET]
    return np.array([a @ (weights * (case.spots.beam == beam)) for beam in (0, 1)])


@pytest.mark.parametrize(("method", "slack"), [("fast", 0.005), ("icr", 0.2), ("qn", 0.2)])
def test_a_term_on_each_beam_reaches_the_least_squares_optimum(method, slack):
    a, healthy = 30 * dense(CASE.influence)[0], spec_of(CASE).structures["Healthy"]
    rows = [a[TARGET] * (CASE.spots.beam == beam) / np.sqrt(2 * len(TARGET)) for beam in (0, 1)]
    aims = np.append(np.full(2 * len(TARGET), 30 / np.sqrt(2 * len(TARGET))), np.zeros(len(healthy)))
    best = nnls(np.vstack([*rows, a[healthy] * np.sqrt(0.02 / len(healthy))]), aims, maxiter=10_000)[1] ** 2
    found = optimize(CASE, FREE, method=method).metrics["F"] * 60**2
    assert best * (1 - 1e-6) <= found < best * (1 + slack)


@pytest.mark.parametrize("mode", ["expected", "worst", "voxelwise"])
def test_under_errors_the_term_is_the_mean_of_the_beams_and_the_goal_their_worst(mode, tmp_path):
    goal = {"structure": "CTV", "metric": "D90", "min": "90%", "beam": "each", "robust": True}
    keys = FREE | {"objectives": [EVEN | {"robust": True}], "let_objectives": [], "goals": [goal]}
    keys["robust"], x = {"mode": mode}, np.random.default_rng(0).uniform(5, 20, 60)
    doses = np.array(
        [beam_doses(SHIFTED, x, own) for own in (SHIFTED.influence, *SHIFTED.scenarios.values())]
    )
    squares, d90 = (doses - 30) ** 2 / 60**2, np.apply_along_axis(at_volume, 2, doses, 0.9)
    term, value = {
        "expected": (squares.mean(), d90.mean(axis=0).min()),
        "worst": (squares.mean(axis=(1, 2)).max(), d90.min()),
        "voxelwise": (squares.max(axis=0).mean(), min(at_volume(own, 0.9) for own in doses.min(axis=0))),
    }[mode]
    np.save(tmp_path / "x.npy", x)
    metrics = evaluate(SHIFTED, tmp_path / "x.npy", keys).metrics
    assert (metrics["F"], metrics["goals"][0]["value"]) == pytest.approx((term, value), rel=1e-6)
    assert (
        metrics["goals"][0]["min"] == 27
        and pytest.approx(term, rel=1e-3) == problem_of(SHIFTED, **keys).score(x).F
    )


def test_an_enforced_goal_holds_for_each_beam():
    goal = {"structure": "CTV", "metric": "D98", "min": "90%", "beam": "each", "enforce": True}
    plain, plan = (optimize(CASE, SPEC | {"goals": goals}, method="fast") for goals in ([], [goal]))
    coldest = [min(at_volume(own, 0.98) for own in beam_doses(CASE, p.weights)) for p in (plain, plan)]
    assert coldest[0] < 25 < 27 * 0.999 < coldest[1] == pytest.approx(plan.metrics["goals"][0]["value"])


def test_a_single_field_plan_with_unequal_beams_is_held_as_one_unless_let_go():
    terms = [EVEN | {"beam": 0, "value": 40}, EVEN | {"beam": 1, "value": 20}, SPARING]
    lowering = [{"structure": "Ring", "quantity": "let_dose", "type": "l2", "value": 0, "weight": 1}]
    first = optimize(CASE, FREE | {"objectives": terms}, method="fast")
    before = beam_doses(CASE, first.weights)
    assert first.metrics["by_beam"]["CTV"]["single_field"]
    assert [row["D2"] for row in first.metrics["by_beam"]["CTV"]["beams"]] == pytest.approx(
        before.max(axis=1)
    )

    def worsening(**keys):
        spec = SPEC | {"let_objectives": lowering, "normalize": "none", "min_spot_protons": 0}
        plan = optimize(CASE, spec, start=first, hold="3%", **keys)
        after = beam_doses(CASE, plan.weights)
        changes = before.min(axis=1) - after.min(axis=1), after.max(axis=1) - before.max(axis=1)
        assert any("single-field in CTV" in text for text in plan.metrics["notices"])
        return (changes / before.mean(axis=1)).max(), plan.metrics["F_L"]

    (held, held_f), (free, free_f) = worsening(), worsening(multi_field=True)
    assert 0.025 < held <= 0.03 + 1e-6 and free > 0.1 and free_f < held_f


@pytest.mark.parametrize(
    ("case", "keys", "words"),
    [
        (replace(CASE, spots=None), {}, "no table of spots"),
        (CASE, {"delivery": {"max_beams": 1}}, "max_beams turns some off"),
        (CASE, {"objectives": [EVEN | {"beam": 2}]}, "the beams are 0, 1"),
        (CASE, {"objectives": [EVEN | {"beam": "all"}]}, "neither `each` nor the number"),
    ],
)
def test_a_beam_that_cannot_be_meant_is_refused(case, keys, words):
    with pytest.raises(InputError, match=rf"objectives\.0\.beam.*{words}"):
        optimize(case, FREE | keys, method="fast")
