from pathlib import Path

import numpy as np
import pytest

import letplan
from letplan.formats.machine.hu_table import read_hu_table
from tests.machines import HU_TABLE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


@pytest.mark.parametrize(
    "text",
    [
        HU_TABLE,
        HU_TABLE.replace(",", ";").replace(".", ","),
        "# scanner 2\n-1000 0.001\n0 1\n1000 1.5",
        "SPR,HU\n0,-1000\n1,0\n1.5,1000",
    ],
)
def test_an_hu_table_is_linear_between_its_rows(text):
    assert read_hu_table(saved("ct.csv", text)).convert(np.array([0, 500])) == pytest.approx([1, 1.25])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HU_TABLE.replace("1.5", "0.5"), "line 4.*falls"),
        (HU_TABLE.replace("Relative stopping power", "Density (g/cm3)"), "is a density"),
        ("-1000,0.1\n0,100\n1000,150", "unit"),
        ("0,0.001\n1000,1\n2000,1.5", "from air"),
        (HU_TABLE.replace("1.5", "#REF!"), "line 4"),
    ],
)
def test_a_bad_hu_table_is_refused(text, words):
    with pytest.raises(letplan.InputError, match=f"ct.csv.*{words}"):
        read_hu_table(saved("ct.csv", text))
