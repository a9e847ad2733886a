"""The mode `voxelwise` on stored scenarios, against dense formulas and SciPy's solvers."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize

from letplan import InputError, optimize
from letplan.analysis.evaluator import score_plan
from tests.problems import at_volume, dense_quantity, problem_of, spec_of
from tests.tiny import SPEC, dense, tiny_case

CASE = tiny_case(40, shifts={"a": (0, 0, 0.4), "b": (0, 0.3, -0.4), "c": (0.3, -0.3, 0)})
MATRICES = [dense(own) for own in (CASE.influence, *CASE.scenarios.values())]
FREE = {"robust": {"mode": "voxelwise"}, "normalize": "none", "min_spot_protons": 0, "let_objectives": []}
X = np.random.default_rng(1).uniform(5, 30, CASE.n_spots)


def term(structure, kind, value, weight=1, **more):
    return {"structure": structure, "type": kind, "value": value, "weight": weight, **more}


def goal(structure, metric, **limit):
    return {"structure": structure, "metric": metric, "robust": True, "enforce": True, **limit}


def rows(structure):
    """Scenarios x voxels x spots, for the whole course."""
    return np.array([30 * a[spec_of(CASE).structures[structure]] for a, _ in MATRICES])


@pytest.mark.parametrize("quantity", ["dose", "let", "bio_dose", "rbe_dose"])
@pytest.mark.parametrize(
    ("kind", "more", "formula"),
    [
        ("l2", {}, lambda q, v: np.mean(((q - v) ** 2).max(axis=0))),
        ("dvh_max", {"volume": "0%"}, lambda q, v: np.mean(np.maximum(q.max(axis=0) - v, 0) ** 2)),
        ("dvh_min", {"volume": "100%"}, lambda q, v: np.mean(np.minimum(q.min(axis=0) - v, 0) ** 2)),
        ("mean_max", {}, lambda q, v: (q.max(axis=0).mean() - v) ** 2),
        ("eud_min", {"a": -4}, lambda q, v: (np.mean(q.min(axis=0) ** -4) ** -0.25 - v) ** 2),
    ],
)
def test_a_term_and_its_gradient_are_those_of_the_voxel_wise_map(quantity, kind, more, formula):
    keys = FREE | {"rbe_model": {"name": "mcnamara"}}
    spec = spec_of(CASE, **keys)

    def values(x):
        return np.array([dense_quantity(quantity, spec, own, x)[spec.structures["CTV"]] for own in MATRICES])

    def f(x):
        return formula(values(x), level) / (1 if quantity == "let" else 60) ** 2

    level = float(values(X).mean())
    keys["objectives"] = [term("CTV", kind, level, quantity=quantity, robust=True, **more)]
    problem, step = problem_of(CASE, **keys), np.random.default_rng(2).normal(size=len(X)) * 1e-5
    score, gradient = problem.score_and_gradient(X)
    assert score_plan(CASE, problem.spec, None, X[None]).metrics["F"] == pytest.approx(f(X), rel=1e-6)
    assert pytest.approx(f(X), rel=1e-3) == score.F
    assert gradient @ step == pytest.approx((f(X + step) - f(X - step)) / 2, rel=2e-3)


def test_voxel_wise_squares_reach_the_minimum_of_their_epigraph_form():
    target, healthy = rows("CTV"), rows("Healthy")[0]
    (n_scenarios, n, n_spots), spread = target.shape, np.tile(np.eye(target.shape[1]), (4, 1))
    curvature = np.zeros((n_spots + n, n_spots + n))
    curvature[:n_spots, :n_spots] = 0.05 * healthy.T @ healthy / len(healthy)
    curvature[n_spots:, n_spots:] = np.eye(n) / n
    flat = target.reshape(n_scenarios * n, n_spots)
    best = minimize(
        lambda z: (z @ curvature @ z, 2 * curvature @ z),
        np.append(X, np.full(n, 60.0)),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * (n_spots + n),
        constraints=[
            LinearConstraint(np.hstack([flat, -spread]), ub=60),
            LinearConstraint(np.hstack([flat, spread]), lb=60),
        ],
        options={"maxiter": 500},
    )
    terms = [term("CTV", "l2", 60, robust=True), term("Healthy", "l2", 0, 0.05)]
    found = optimize(CASE, SPEC | FREE | {"objectives": terms}, method="fast").metrics["F"]
    assert best.success and found == pytest.approx(best.fun / 60**2, rel=0.01)


def test_voxel_wise_goals_on_the_extremes_and_on_a_mean_reach_a_linear_programmes_optimum():
    target, cord, ring = rows("CTV").reshape(-1, CASE.n_spots), rows("Cord"), rows("Ring")[0].mean(axis=0)
    n, top_gy = cord.shape[1], 200

    def least(cord_gy):
        """With a variable for each voxel of the cord that lies above its dose in every scenario."""
        none = np.zeros((len(target), n))
        upper = [[-target, none], [target, none], [np.vstack(cord), -np.tile(np.eye(n), (4, 1))]]
        upper.append([np.zeros((1, CASE.n_spots)), np.full((1, n), 1 / n)])
        limits = np.repeat([-50, top_gy, 0, cord_gy], [len(target), len(target), 4 * n, 1])
        return linprog(np.append(ring, np.zeros(n)), np.block(upper), limits)

    cord_gy = 0.7 * (cord @ least(1e3).x[: CASE.n_spots]).max(axis=0).mean()
    goals = [goal("CTV", "min", min=50), goal("CTV", "max", max=top_gy), goal("Cord", "mean", max=cord_gy)]
    keys = {"objectives": [term("Ring", "mean_max", 0)], "goals": goals}
    plan = optimize(CASE, SPEC | FREE | keys, method="fast")
    assert all(row["met"] for row in plan.metrics["goals"]) and least(cord_gy).fun > 1.02 * least(1e3).fun
    assert ring @ plan.weights == pytest.approx(least(cord_gy).fun, rel=0.01)


def test_a_goal_on_dp_spares_the_same_voxels_in_every_scenario():
    goals = [goal("CTV", "D80", min=57), goal("CTV", "V70Gy", max="60%")]
    keys = {"objectives": [term("Body", "l2", 0)], "goals": goals}

    def d80_of_minimum(mode):
        plan = optimize(CASE, SPEC | FREE | keys | {"robust": {"mode": mode}}, method="fast")
        assert all(row["met"] for row in plan.metrics["goals"])
        return at_volume((rows("CTV") @ plan.weights).min(axis=0), 0.8)

    assert d80_of_minimum("worst") < 56 < 57 * 0.999 < d80_of_minimum("voxelwise") < 57.3


def test_the_papers_methods_refuse_the_mode_by_name():
    terms = [term("CTV", "l2", 60, robust=True)]
    with pytest.raises(InputError, match=r"icr does not do 'robust\.mode: voxelwise'"):
        optimize(CASE, SPEC | FREE | {"objectives": terms}, method="icr")
