"""Targets and doses from an export, on a row of voxels with a made-up dose."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from letplan.formats.dicom.dose_references import DoseReference
from letplan.model.case import Structure
from letplan.model.grid import Grid
from letplan.workflows.planned_targets import PlannedTargets
from tests.tiny import tiny_case

# 71 Gy(RBE) in the boost, 57 round it, and little beyond.
DOSE_GY = np.repeat([71.0, 57.0, 5.0], [30, 50, 20]) / 1.1
SPANS = {"CTV high": 25, "PTV high": 30, "CTV low": 70, "PTV low": 80, "GTV": 10, "Boost": 25}


def planned(names, references, dose_gy=DOSE_GY, types=()):
    def mask(name):
        return (np.arange(100) < SPANS[name] if name in SPANS else np.arange(100) >= 80).reshape(1, 1, 100)

    kept = [asdict(DoseReference("TARGET", "SITE", text, None, gy, roi)) for text, roi, gy in references]
    case = replace(
        tiny_case(),
        grid=Grid((1, 1, 100), (1.0, 1.0, 1.0), (0.0, 0.0, 0.0)),
        structures={name: Structure("target", mask(name)) for name in names},
        provenance={"dicom": {"plan": {"dose_references": kept, "target_types": dict(types)}}},
    )
    return PlannedTargets(case, dose_gy)


ALL = ["PTV low", "CTV low", "PTV high", "CTV high", "GTV", "CTV of another plan"]


@pytest.mark.parametrize(
    ("names", "references", "targets"),
    [
        (ALL, [("", "PTV low", 56), ("", "PTV high", 70)], {"CTV high": 70, "CTV low": 56}),
        (ALL, [("Site 1", None, 70), ("Site 2", None, 56)], {"CTV high": 70, "CTV low": 56}),
        (ALL, [("ptv_high", None, 70)], {"CTV high": 70, "CTV low": None}),
        (["PTV high", "GTV"], [("Site", None, 70)], {"PTV high": 70}),
        (["CTV high"], [], {"CTV high": None}),
        (["CTV high"], [("", "CTV high", 140)], {"CTV high": None}),
        (["CTV high", "PTV high"], [("", "PTV high", 58)], {"CTV high": 58}),
    ],
    ids=["volumes", "sites", "one level stated", "no CTV", "nothing stated", "a longer course", "to the rim"],
)
def test_the_ctvs_get_the_doses_that_the_plan_states(names, references, targets):
    found = planned(names, references)
    assert list(found.to_metrics()["targets"].items()) == list(targets.items())
    assert sorted(found.chosen()) == sorted(targets) and found.rbe == 1.1


def test_a_level_that_is_not_stated_is_the_median_outside_the_boost():
    found = planned(["CTV high", "CTV low"], [], np.repeat([71.0, 57.0, 5.0], [45, 35, 20]) / 1.1)
    masks = {"low": found.masks["CTV low"], "high": (np.arange(100) < 45).reshape(1, 1, 100)}
    assert [(name, own.dose_gy) for name, own in found.levels(masks, 1.1).items()] == [
        ("high", 71),
        ("low", 57),
    ]


def test_nothing_is_chosen_among_several_of_which_the_plan_says_nothing():
    found = planned(ALL, [])
    assert found.chosen() == [] and found.treated == ALL[:-1]


def test_the_structure_set_tells_a_ctv_that_its_name_does_not():
    found = planned(["PTV high", "Boost"], [("", "PTV high", 70)], types={"Boost": "CTV"})
    assert found.chosen() == ["Boost"]


def test_a_prescription_that_the_physical_dose_meets_has_no_rbe():
    found = planned(["CTV high"], [("CTV high", None, 70)], 1.1 * DOSE_GY)
    assert found.to_metrics() == {"dose_gy": 70, "rbe": 1, "targets": {"CTV high": 70}}
