"""Outcome models as figures, terms and goals, against formulas written out here."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from letplan import InputError, evaluate, optimize, phantom
from letplan.analysis.evaluator import score_plan
from letplan.model.matrix import Influence
from tests.problems import at_volume, dense_quantity, problem_of, spec_of
from tests.tiny import SPEC, dense, tiny_case

CASE = tiny_case(60, shifts={"a": (0, 0, 0.4), "b": (0, 0.4, -0.3)})
MATRICES = [dense(own) for own in (CASE.influence, *CASE.scenarios.values())]
KEYS = {"prescription": SPEC["prescription"] | {"rbe": 1.1}, "rbe_model": {"name": "wedenberg"}}
KEYS |= {"normalize": "none", "min_spot_protons": 0, "let_objectives": []}
PLAIN = spec_of(CASE, **KEYS)
X = np.random.default_rng(1).uniform(4, 17, CASE.n_spots)
CENTRES = np.indices(CASE.grid.shape_zyx).reshape(3, -1).T * CASE.grid.spacing_xyz_mm[::-1]
NEAR_CORD = np.linalg.norm(CENTRES[:, None] - CENTRES[PLAIN.structures["Cord"]], axis=2).min(axis=1) <= 4
HEALTHY = ~CASE.structures["CTV"].mask.ravel()
OUTCOMES = {
    "lkb": {
        "structure": "Ring",
        "td50": "65 Gy",
        "m": 0.2,
        "n": 0.16,
        "quantity": "rbe_dose",
        "alpha_beta": 2,
    },
    **{
        name: {
            "intercept": -4,
            "predictors": [
                {"structure": "Cord", "metric": "mean", "power": 0.5, "coefficient": 0.3},
                {"structure": "Ring", "metric": metric, "quantity": "bio_dose", "coefficient": 0.02},
            ],
        }
        for name, metric in (("logistic", "D10"), ("logistic of means", "mean"))
    },
    "polo": {"structure": "Healthy", "ventricles": "Cord"},
}


def probability(model, x, scenarios=(0,)):
    """Of the voxel-wise maximum over these scenarios."""

    def highest(quantity, structure):
        each = [dense_quantity(quantity, PLAIN, MATRICES[own], x) for own in scenarios]
        return np.max(each, axis=0)[PLAIN.structures[structure]]

    if model == "lkb":
        q = highest("rbe_dose", "Ring")
        eud = np.mean((q * (q / 30 + 2) / 4) ** (1 / 0.16)) ** 0.16
        return 0.5 * math.erfc(-(eud - 65) / (0.2 * 65) / math.sqrt(2))
    if model != "polo":
        ring = highest("bio_dose", "Ring")
        score = -4 + 0.3 * highest("dose", "Cord").mean() ** 0.5
        score += 0.02 * (at_volume(ring, 0.1) if model == "logistic" else ring.mean())
        return 1 / (1 + math.exp(-score))
    return -math.expm1(60 / 1.08 * np.log1p(-np.max([polo_map(x, own) for own in scenarios], axis=0)).sum())


def polo_map(x, scenario=0):
    d, k = (30 * (matrix @ x) for matrix in MATRICES[scenario])
    return (HEALTHY & (d >= 2)) / (1 + np.exp(26.3 - 0.19 * d - 0.018 * k - 1.19 * NEAR_CORD))


def keys_for(model, **more):
    return KEYS | {"outcomes": [{"name": "Risk", "model": model.split()[0], **OUTCOMES[model]}], **more}


@pytest.mark.parametrize("model", OUTCOMES)
def test_the_probability_its_worst_and_its_goal_are_the_formulas(model):
    goals = [{"outcome": "risk", "max": "5%"}, {"outcome": "Risk", "max": "5%", "robust": True}]
    spec = spec_of(CASE, **keys_for(model, goals=goals, robust={"mode": "voxelwise"}))
    metrics, maps, _ = score_plan(CASE, spec, None, X[None])
    each = [probability(model, X, [own]) for own in range(3)]
    assert 1e-4 < each[0] < 0.99 and metrics["outcomes"]["Risk"]["probability"] == pytest.approx(
        each[0], rel=1e-6
    )
    assert metrics["outcomes"]["Risk"]["worst"] == pytest.approx(max(each), rel=1e-6)
    values = [100 * each[0], 100 * probability(model, X, range(3))]
    assert [row["value"] for row in metrics["goals"]] == pytest.approx(values, rel=1e-6)
    assert ("polo" in maps) == (model == "polo")
    np.testing.assert_allclose(maps.get("polo", polo_map(X)).ravel(), polo_map(X), rtol=1e-5)


@pytest.mark.parametrize("model", ["lkb", "logistic of means", "polo"])
@pytest.mark.parametrize("mode", [None, "expected", "worst", "voxelwise"])
def test_a_term_and_its_gradient(model, mode):
    def f(x):
        if mode in (None, "voxelwise"):
            return -2 * math.log1p(-probability(model, x, range(3 if mode else 1)))
        each = [-2 * math.log1p(-probability(model, x, [own])) for own in range(3)]
        return max(each) if mode == "worst" else np.mean(each)

    keys = keys_for(model, objectives=[{"outcome": "Risk", "weight": 2, "robust": bool(mode)}])
    problem = problem_of(CASE, **keys, **({"robust": {"mode": mode}} if mode else {}))
    (score, gradient), step = problem.score_and_gradient(X), np.random.default_rng(2).random(len(X)) * 1e-5
    metrics = score_plan(CASE, problem.spec, None, X[None]).metrics
    assert (metrics["F_L"], metrics["F_d"]) == pytest.approx((f(X), 0), rel=1e-6)
    assert pytest.approx(f(X), rel=2e-3) == score.F
    assert gradient @ step == pytest.approx((f(X + step) - f(X - step)) / 2, rel=3e-3)


@pytest.mark.parametrize("metric", ["V30Gy", "D20", "max"])
def test_the_smooth_stand_in_for_a_predictor_has_its_own_gradient(metric):
    predictor = {"structure": "Healthy", "metric": metric, "coefficient": 0.03}
    outcomes = [{"name": "Risk", "model": "logistic", "intercept": -2, "predictors": [predictor]}]
    (outcome,) = spec_of(CASE, outcomes=outcomes).outcomes
    q, step = np.random.default_rng(0).uniform([[0], [-1e-6]], [[60], [1e-6]], (2, outcome.sizes[0]))
    (smooth, gradient), (up, down) = (
        outcome.hazard(q, True),
        (outcome.hazard(q + s, True)[0] for s in (step, -step)),
    )
    assert smooth == pytest.approx(outcome.hazard(q)[0], abs=0.03 * 1.5)  # three widths of its sigmoid
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-4)


SQUARES = [SPEC["objectives"][0], {"structure": "Healthy", "type": "l2", "value": 0, "weight": 0.01}]


def squares(x):
    dose = dense_quantity("dose", PLAIN, MATRICES[0], x) / 60
    return np.mean((dose[PLAIN.structures["CTV"]] - 1) ** 2) + 0.01 * np.mean(
        dose[PLAIN.structures["Healthy"]] ** 2
    )


@pytest.mark.parametrize("model", ["lkb", "logistic", "polo"])
def test_fast_reaches_scipys_optimum_with_a_term_and_with_a_goal(model):
    free = optimize(CASE, SPEC | keys_for(model, objectives=SQUARES), method="fast")
    before = free.metrics["outcomes"]["Risk"]["probability"]
    weight, limit = free.metrics["F"] / before, round(0.6 * before, 6)
    settings = {
        "method": "SLSQP",
        "bounds": [(0, None)] * CASE.n_spots,
        "options": {"maxiter": 80, "ftol": 1e-9},
    }
    terms = [*SQUARES, {"outcome": "Risk", "weight": weight}]
    plan = optimize(CASE, SPEC | keys_for(model, objectives=terms), method="fast")
    best = minimize(
        lambda x: 1e4 * (squares(x) - weight * math.log1p(-probability(model, x))), free.weights, **settings
    )
    slack = 1.02 if model == "logistic" else 1.01  # its D10 has kinks, and local minima
    assert (
        plan.metrics["F"] < slack * 1e-4 * best.fun
        and plan.metrics["outcomes"]["Risk"]["probability"] < before
    )

    goals = [{"outcome": "Risk", "max": f"{100 * limit}%", "enforce": True}]
    plan = optimize(CASE, SPEC | keys_for(model, objectives=SQUARES, goals=goals), method="fast")
    under = {"type": "ineq", "fun": lambda x: math.log(limit / probability(model, x))}
    best = minimize(lambda x: 1e4 * squares(x), free.weights, constraints=under, **settings)
    assert probability(model, plan.weights) <= 1.001 * limit and plan.metrics["F"] < 1.02e-4 * best.fun


@pytest.mark.parametrize("mode", ["expected", "worst", "voxelwise"])
def test_a_robust_goal_is_met_from_a_start_where_the_probability_is_flat(mode):
    outcomes = [{"name": "Risk", "model": "lkb", "structure": "Ring", "td50": 30, "m": 0.05, "n": 0.5}]
    goal = {"outcome": "Risk", "max": "5%", "robust": True}
    keys = SPEC | KEYS | {"outcomes": outcomes, "objectives": SQUARES, "robust": {"mode": mode}}
    free, plan = (
        optimize(CASE, keys | {"goals": [goal | {"enforce": on}]}, method="fast") for on in (False, True)
    )
    assert free.metrics["goals"][0]["value"] > 99.99 and 4.5 < plan.metrics["goals"][0]["value"] <= 5.005


def test_an_outcome_gives_way_to_a_goal_before_it():
    goals = [
        {"outcome": "Risk", "max": "0.001%", "enforce": True, "priority": 2},
        {"structure": "CTV", "metric": "D98", "min": "95%", "enforce": True},
    ]
    rows = optimize(CASE, SPEC | keys_for("logistic", goals=goals), method="fast").metrics["goals"]
    assert [row["met"] for row in rows] == [False, True] and "CTV D98" in rows[0]["reason"]


def test_a_robust_goal_on_polo_is_met_under_computed_errors(tmp_path):
    case = phantom("brain", tmp_path / "b.h5", grid_mm=7, spot_mm=9, no_matrices=True, setup_mm=3)
    changes = [
        "goals.2.max=112%",
        "goals.3.max=115%",
        "outcomes.0={name: L, model: polo, structure: Healthy}",
    ]
    free = optimize(
        case, "brain-robust.yaml", method="fast", overrides=[*changes, "goals.6={outcome: L, max: 1%}"]
    )
    limit = round(0.6 * free.metrics["goals"][6]["voxelwise"], 4)
    goal = f"goals.6={{outcome: L, max: {limit}%, robust: true, enforce: true}}"
    plan = optimize(case, "brain-robust.yaml", method="fast", overrides=[*changes, goal])
    assert plan.metrics["status"] == "converged" and plan.metrics["goals"][6]["value"] > 0.95 * limit
    assert any("has no `ventricles`" in text for text in plan.metrics["notices"])


def test_a_stored_spec_with_outcomes_scores_again_and_only_icr_refuses_the_term():
    keys = SPEC | keys_for("logistic", let_objectives=[{"outcome": "Risk", "weight": 0.01}])
    plan = optimize(CASE, keys, method="qn-let", iterations=5)
    assert evaluate(CASE, plan).metrics["outcomes"] == plan.metrics["outcomes"]
    assert optimize(CASE, keys, method="icr", iterations=2).metrics["outcomes"]["Risk"]["probability"] > 0
    with pytest.raises(InputError, match="outcome 'Risk', which the method icr-let cannot"):
        optimize(CASE, keys, method="icr-let")


@pytest.mark.parametrize(
    ("model", "override", "words"),
    [
        ("lkb", "outcomes.0.structure=Brain", r"no structure 'Brain'"),
        ("lkb", "outcomes.0.m=14", r"'14' is not a number from 0\.01 to 2"),
        ("lkb", "outcomes.0.quantity=let", "on a dose in Gy"),
        ("lkb", "outcomes.0.model=lbk", "no model 'lbk'. Did you mean 'lkb'"),
        ("lkb", "rbe_model=null", "rbe_model"),
        ("logistic", "outcomes.0.predictors.1.metric=D900cc", "larger than 'Ring'"),
        ("polo", "outcomes.0.td50=3", "unknown key 'td50'"),
        ("polo", "outcomes.1={name: risk, model: polo, structure: Cord}", "name of another outcome"),
        ("polo", "goals.0={outcome: Rsik, max: 5%}", "no outcome 'Rsik'. Did you mean 'Risk'"),
        ("polo", "goals.0={outcome: Risk, max: 0.05}", "such as 5%"),
    ],
)
def test_faults_are_named(model, override, words):
    with pytest.raises(InputError, match=words):
        optimize(CASE, SPEC | keys_for(model), overrides=[override])


def test_polo_needs_let_and_an_optional_outcome_is_skipped_with_its_goal():
    case = replace(CASE, influence=Influence(CASE.influence.dose), scenarios={})
    with pytest.raises(InputError, match=r"'Risk' \(polo\) needs LET"):
        spec_of(case, **keys_for("polo"))
    outcomes = [{"name": "Risk", "model": "polo", "structure": "Brain", "optional": True}]
    spec = spec_of(CASE, outcomes=outcomes, goals=[{"outcome": "Risk", "max": "5%", "enforce": True}])
    assert spec.goals[0].skipped and "is optional and is skipped" in spec.notices[0]
    assert score_plan(CASE, spec, None, X[None]).metrics["goals"][0]["value"] is None
