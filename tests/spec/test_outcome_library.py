"""The published models: their numbers, how a spec fills them in, and when a plan lies outside them."""

import math
from dataclasses import replace

import numpy as np
import pytest

from letplan import InputError, evaluate
from letplan.formats.native.spec_file import load_spec
from letplan.model.case import Structure
from letplan.spec.outcomes.library import library, organs_of
from tests.problems import spec_of
from tests.report.reports import scored
from tests.stored import run
from tests.tiny import SPEC, tiny_case

CASE = tiny_case()
CLINICAL = SPEC["prescription"] | {"rbe": 1.1}
GLANDS = {"parotid_l": "Cord", "Parotid_R": "Ring", "Submandibulars": "CTV"}
DRY = {"name": "Dry", "model": "Xerostomia-2", "structures": GLANDS, "factors": {"Baseline": "Mild"}}
POLO = {"name": "Lesions", "model": "polo", "structure": "Healthy", "ventricles": "Cord"}


def warnings(outcome, case=CASE, **prescription):
    spec = spec_of(case, outcomes=[outcome], prescription=CLINICAL | prescription)
    return "\n".join(text for text in spec.notices if text.startswith("Warning"))


# Computed with pyCERR at commit 3ecf5d6: `LKBFn`, after `fractionSizeCorrect` where there is an alpha/beta.
@pytest.mark.parametrize(
    ("model", "highest_gy", "by_pycerr"),
    [
        ("brain-necrosis", 70, 0.07409760393735454),
        ("brainstem-necrosis", 70, 0.06466947287379826),
        ("pneumonitis", 50, 0.18498931433431898),
        ("rectal-bleeding", 80, 0.2664784713148085),
    ],
)
def test_lkb_agrees_with_pycerr(model, highest_gy, by_pycerr):
    (outcome,) = spec_of(CASE, outcomes=[{"name": "Risk", "model": model, "structure": "Cord"}]).outcomes
    assert outcome.probability(np.linspace(0, highest_gy, 101)) == pytest.approx(by_pycerr, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "factors", "score"),
    [
        ("xerostomia-2", {"baseline": "mild"}, -2.2951 + 0.0996 * (4 + 5) + 0.0182 * 36 + 0.495),
        ("xerostomia-3", {"baseline": "severe"}, -3.7286 + 0.0855 * (4 + 5) + 0.0156 * 36 + 1.0361),
        (
            "dysphagia-2",
            {"baseline": 2, "site": "larynx"},
            -4.0536 + 0.03 * 16 + 0.0236 * 25 + 0.0095 * 36 + 0.0133 * 49 + 0.9382 - 0.7711,
        ),
        (
            "dysphagia-3",
            {"baseline": 0, "site": "oral_cavity"},
            -7.6174 + 0.0259 * 16 + 0.0203 * 25 + 0.0303 * 36 + 0.0341 * 49,
        ),
    ],
)
def test_the_head_and_neck_models_on_organs_with_the_librarys_names(model, factors, score):
    organs = organs_of(library()[model])
    case = replace(CASE, structures=CASE.structures | dict.fromkeys(organs, CASE.structures["Cord"]))
    (outcome,) = spec_of(case, outcomes=[{"name": "Risk", "model": model, "factors": factors}]).outcomes
    doses_gy = np.repeat([16.0, 25, 36, 49][: len(organs)], outcome.sizes)
    assert [name for name, _ in outcome.inputs] == organs
    assert outcome.probability(doses_gy) == pytest.approx(1 / (1 + math.exp(-score)))


def test_a_result_does_not_change_with_the_library(monkeypatch):
    plan = scored(CASE, SPEC | {"outcomes": [DRY, POLO]})
    assert plan.spec["outcomes"][0]["about"]["factors"] == {"baseline": "mild"}
    assert load_spec(plan.spec).to_dict() == plan.spec
    monkeypatch.delitem(library(), "xerostomia-2")
    monkeypatch.setitem(library(), "polo", {"model": "polo", "about": {"end_point": "another"}})
    assert evaluate(CASE, plan).metrics["outcomes"] == plan.metrics["outcomes"]


def test_every_model_is_listed_with_its_origin():
    said = run("models").stdout
    for name, model in library().items():
        assert {"end_point", "patients", "source", "dose"} <= set(model["about"]) and f"{name}\n" in said
    assert "baseline: none | mild | moderate | severe" in said and "Seppenwoolde" in said


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": "xerostomia"}, r"no model 'xerostomia'. Did you mean 'xerostomia-\d'.*letplan models"),
        ({"factors": {}}, r"outcomes.0.factors\): xerostomia-2 needs the patient's 'baseline'.*none, mild"),
        ({"factors": {"baseline": "mlid"}}, r"factors.baseline\): 'mlid' is no baseline.*mean 'mild'"),
        ({"factors": {"baseline": "mild", "age": 60}}, "has no 'age' among its factors"),
        ({"structures": {"Parotid": "Cord"}}, "has no 'Parotid' among its structures"),
        ({"structures": {}}, r"outcomes.0.structures.Parotid_L\): .* has no structure 'Parotid_L'"),
        ({"structure": "Cord"}, "write only structures: {Parotid_L"),
        ({"intercept": 1}, "unknown key 'intercept'"),
        ({"quantity": "let"}, "on a dose in Gy"),
    ],
)
def test_faults_are_named(change, words):
    with pytest.raises(InputError, match=words):
        spec_of(CASE, outcomes=[DRY | change])


def test_a_plan_outside_the_fit_is_warned_of():
    assert warnings(DRY) == warnings(POLO) == ""
    assert "'Dry' is a model of RBE-weighted dose, and gets physical" in warnings(DRY, rbe=1)
    assert "1.8 to 2.2 Gy(RBE) a fraction, and the plan prescribes 12 a fraction" in warnings(
        DRY, fractions=5
    )
    assert "45 to 60 Gy(RBE) in all, and the plan prescribes 70 in all" in warnings(
        POLO, dose=70, fractions=35
    )
    assert "2.2 a fraction and 66 in all (its physical dose times 1.1)" in warnings(POLO, rbe=1)
    assert "66 in all" in warnings(POLO, others={"Cord": "110%"})
    own = {"name": "Own", "model": "lkb", "structure": "Cord", "td50": 50, "m": 0.2, "n": 0.1}
    assert warnings(own, fractions=5) == ""
    assert "of physical dose, and gets 1.1 times" in warnings(own | {"about": {"dose": "physical"}})


def test_polo_is_for_brain_outside_the_gtv():
    cord = CASE.structures["Cord"].mask
    more = {"GTV 1": Structure("target", cord), "Lung": Structure("oar", ~cord)}
    case = replace(CASE, structures=CASE.structures | more)
    assert "counts 1.68 cc of 'GTV 1'" in warnings(POLO, case)
    assert warnings(POLO | {"structure": "Lung"}, case).count("Warning") == 1
    assert "is 100% bone or air" in warnings(POLO, replace(CASE, ct_hu=CASE.ct_hu - 700))
    large = replace(CASE, grid=replace(CASE.grid, spacing_xyz_mm=(5.0, 20.0, 80.0)))
    assert "'Healthy' has 5,184 cc" in warnings(POLO, large)


def test_an_empty_model_is_asked_for():
    with pytest.raises(InputError, match="an outcome needs a `model`"):
        load_spec(SPEC | {"outcomes": [{"name": "Lesions", "model": None}]})
