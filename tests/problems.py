"""Packed problems of the tiny case, and the same objective written out densely from its definition."""

import math

import numpy as np

from letplan.formats.native.spec_file import load_spec
from letplan.objective.matrix_cache import MatrixCache, RequiredRows
from letplan.spec.resolve import resolve
from tests.tiny import SPEC, dense


def spec_of(case, **keys):
    return resolve(load_spec(SPEC | keys), case)


def problem_of(case, **keys):
    spec = spec_of(case, **keys)
    return MatrixCache(case).problem(RequiredRows(spec, spec.all_terms, spec.enforced_goals))


def rbe(model, dose, let, r):
    """The published formulas, for the dose of one fraction."""
    top, bottom = {
        "mcnamara": (0.99064 + 0.35605 * let / r, 1.1012 - 0.0038703 * np.sqrt(r) * let),
        "wedenberg": (1 + 0.434 * let / r, 1),
        "carabe": (0.843 + 0.154 * 2.686 * let / r, 1.09 + 0.006 * 2.686 * let / r),
    }[model]
    return (np.sqrt(r**2 + 4 * r * dose * top + 4 * dose**2 * bottom**2) - r) / (2 * dose)


def dense_quantity(name, spec, matrices, x):
    a, c = matrices
    n = spec.fractions
    d, k = n * (a @ x), n * (c @ x)
    let = k / np.maximum(d, spec.dose_floor_gy)
    if name == "rbe_dose":
        return d * rbe(spec.rbe_model, np.maximum(d, 1e-9) / n, let, spec.alpha_beta_gy)
    if name == "dirty_dose":
        return n * (a * (c > spec.dirty_threshold_kev_per_um * a)) @ x
    return {"dose": spec.rbe * d, "let": let, "let_dose": 0.04 * k, "bio_dose": d + 0.04 * k}[name]


def at_volume(q, share):
    return np.sort(q)[::-1][max(1, math.ceil(share * len(q) - 1e-9)) - 1]


def dense_term(term, spec, matrices, x):
    q = dense_quantity(term.quantity, spec, matrices, x)[spec.structures[term.structure]]
    v = term.value
    if term.type == "l2":
        value = np.mean((q - v) ** 2)
    elif term.type == "mean_abs":
        value = abs(q.mean() - v) * (1 if term.quantity == "let" else spec.prescription_gy)
    elif term.type.startswith("dvh"):
        dp = at_volume(q, term.volume)
        inside = (q > v) & (q <= dp) if term.type == "dvh_max" else (q >= dp) & (q < v)
        value = np.sum((q[inside] - v) ** 2) / len(q)
    else:
        mean = np.mean(q**term.a) ** (1 / term.a) if term.type.startswith("eud") else q.mean()
        value = max(0, mean - v if term.type.endswith("max") else v - mean) ** 2
    return term.weight * value / (1 if term.quantity == "let" else spec.prescription_gy) ** 2


def dense_f(case, spec):
    """F as a function of the weights."""
    scenarios = [dense(influence) for influence in (case.influence, *case.scenarios.values())]
    terms = spec.all_terms

    def f(x):
        total = sum(dense_term(t, spec, scenarios[0], x) for t in terms if not t.robust)
        sums = [sum(dense_term(t, spec, s, x) for t in terms if t.robust) for s in scenarios]
        return total + (max(sums) if spec.robust_mode == "worst" else np.mean(sums))

    return f


def least_squares(case, spec):
    """M and b with F = |M x - b|^2, for a spec of `l2` terms on linear quantities."""
    matrices, rows, references = dense(case.influence), [], []
    for term in spec.all_terms:
        voxels = spec.structures[term.structure]
        root = math.sqrt(term.weight / len(voxels)) / spec.prescription_gy
        rows.append(root * dense_quantity(term.quantity, spec, matrices, np.eye(case.n_spots))[voxels])
        references.append(np.full(len(voxels), root * term.value))
    return np.vstack(rows), np.concatenate(references)


QUADRATIC = {
    "objectives": [
        {"structure": "CTV", "type": "l2", "value": "100%", "weight": 1},
        {"structure": "Healthy", "type": "l2", "value": 0, "weight": 0.2},
    ],
    "let_objectives": [
        {"structure": "Ring", "quantity": "bio_dose", "type": "l2", "value": 0, "weight": 0.02}
    ],
    "normalize": "none",
}
