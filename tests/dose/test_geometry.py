import numpy as np
import pytest

from letplan.dose.geometry import aim_beams, cut_faces_notices
from letplan.model.case import Patient, Structure
from letplan.model.grid import Grid


@pytest.mark.parametrize("role", ["oar", "body"])
def test_a_structure_round_the_whole_ct_is_no_cut_through_the_patient(role):
    """A column of lung runs through every slice, with air all round it."""
    trunk, target = np.zeros((2, 9, 12, 12), dtype=bool)
    trunk[:, 3:9, 3:9] = target[4, 5:7, 5:7] = True
    hu = np.where(trunk, -820, -990)
    structures = {"CTV": Structure("target", target), "All": Structure(role, np.ones_like(trunk))}
    if role == "oar":
        structures["Body"] = Structure("body", trunk)
        hu[:, -1] = 200  # the couch
    patient = Patient("", Grid(trunk.shape, (4, 4, 4), (0, 0, 0)), hu, structures)
    beams = aim_beams(np.array([[0.0, 0], [90, 0], [180, 0], [90, 90]]), target, patient)
    (notice,) = cut_faces_notices(patient, target, beams)
    assert "gantry 90, couch 90 enters through an end" in notice
