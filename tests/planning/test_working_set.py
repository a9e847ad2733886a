"""Optimising under computed errors, on a coarse phantom with a working set made small to match."""

import numpy as np
import pytest

import letplan
from letplan.planning import watching, working_set

ERRORS = {"setup_mm": 3, "range_percent": 3.5}
LOOSE = ["goals.2.max=112%", "goals.3.max=115%"]  # for spots this far apart


class Stages(letplan.Monitor):
    def __init__(self, stop_at=None):
        self.seen, self.stop_at = [], stop_at

    def stage(self, text):
        self.seen.append(text)

    def should_stop(self):
        return self.stop_at is not None and any(text.startswith(self.stop_at) for text in self.seen)

    def sets(self):
        return [int(text.split()[1].replace(",", "")) for text in self.seen if text.startswith("Computing")]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("robust") / "brain.h5"
    return letplan.phantom("brain", path, grid_mm=7, spot_mm=8, no_matrices=True, **ERRORS)


@pytest.fixture(autouse=True)
def small_working_set(monkeypatch):
    monkeypatch.setattr(working_set, "LEAST_WORKING_SET", 100)


def planned(case, *overrides, **keys):
    return letplan.optimize(case, "brain-robust.yaml", overrides=[*LOOSE, *overrides], threads=1, **keys)


def enforced_met(plan):
    return [row["met"] for row in plan.metrics["goals"] if row["enforce"]]


def test_the_working_set_meets_the_goals_at_nearly_the_f_of_all_spots(case, monkeypatch):
    plan = planned(case, monitor=(stages := Stages()))
    monkeypatch.setattr(working_set, "LEAST_WORKING_SET", case.n_spots)
    whole = planned(case)
    assert stages.sets()[0] < 0.7 * case.n_spots and all(enforced_met(plan) + enforced_met(whole))
    assert plan.metrics["F"] < 1.05 * whole.metrics["F"]
    assert plan.metrics["robust"]["voxelwise_min"]["structures"]["CTV"]["D98"] >= 57
    assert plan.weights[plan.weights > 0].min() >= 5 and not any(
        "placed" in n for n in plan.metrics["notices"]
    )


def test_voxels_that_were_not_watched_join_when_they_break_a_limit(case, monkeypatch):
    monkeypatch.setattr(watching, "_NEAR", 1.5)
    monkeypatch.setattr(watching, "_NEAR_BESIDE", 1.5)
    plan = planned(case, "goals.3={structure: Healthy, metric: max, max: 106%, robust: true, enforce: true}")
    assert all(enforced_met(plan)) and plan.metrics["robust"]["voxelwise_max"]["hot_spot"]["max_dose"] < 63.7


def test_limits_of_delivery_normalisation_and_priorities_hold(case):
    impossible = (
        "goals.3={structure: CTV1cm, metric: mean, max: 20%, robust: true, enforce: true, priority: 3}"
    )
    plan = planned(case, "delivery.max_layers=30", "delivery.max_beams=3", "normalize=D50", impossible)
    assert enforced_met(plan) == [True, True, True, False]
    assert plan.metrics["delivery"]["layers"] <= 30 and plan.metrics["delivery"]["beams"] <= 3
    assert plan.metrics["structures"]["CTV"]["D50"] == pytest.approx(60, rel=1e-4)


@pytest.mark.parametrize(("mode", "method"), [("expected", "icr"), ("worst", "fast"), ("voxelwise", "fast")])
def test_each_mode_makes_terms_robust_on_computed_errors(case, mode, method):
    def worst_d98(robust):
        terms = [
            {"structure": "CTV", "type": "l2", "value": 60, "weight": 1, "robust": robust},
            {"structure": "Body", "type": "l2", "value": 0, "weight": 0.3},
        ]
        spec = {"prescription": {"target": "CTV", "dose": 60, "fractions": 30}, "objectives": terms}
        spec |= {"robust": {"mode": mode, "setup_mm": 5}, "normalize": "D50"}
        scenarios = letplan.optimize(case, spec, method=method, iterations=30).metrics["scenarios"]
        return min(own["structures"]["CTV"]["D98"] for own in scenarios.values())

    assert worst_d98(True) > worst_d98(False) + 1


def test_an_interrupted_search_gives_a_deliverable_plan_without_computing_every_error(case):
    plan = planned(case, monitor=(stages := Stages(stop_at="Choosing")))
    assert plan.interrupted and not stages.sets() and np.all((plan.weights == 0) | (plan.weights >= 5))


def test_spots_placed_for_smaller_errors_get_a_notice(case):
    plan = planned(case, "robust.setup_mm=0", "robust.range_percent=6", iterations=2)
    assert any("were placed for 3 mm and 3.5%. Wider" in text for text in plan.metrics["notices"])
