import pytest

from letplan.patient.roles import role_by_name


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("ptv_70", "target"),
        ("CTV ring", "oar"),
        *((name, "oar") for name in ("CTV_Ring", "PTVRING", "ptv70ring2", "PTVHDRing", "PTV_5mmring")),
        *((name, "oar") for name in ("PTV_outerring", "GTV (rings)", "CT vessels")),
        *((name, "target") for name in ("CTV_Orofaringe", "PTVLARINGE", "ctv nerve-sparing", "GTV_R_Ing")),
        *((name, "target") for name in ("CTV_Ringknorpel", "PTV_upper_inguinal", "_CTV1")),
        ("Lung-GTV", "oar"),
        ("Outer contour", "body"),
        ("Body-PTV", "oar"),
    ],
)
def test_role_by_name(name, role):
    assert role_by_name(name) == role
