"""What we write, other programs read."""

import importlib.util
import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from letplan.model.case import Spots
from tests.formats.dicom import scanner
from tests.formats.dicom.clinic import protons_per_mu, write_machine
from tests.formats.dicom.test_ion_plan import CASE, WEIGHTS, delivered, write

SHIFTED = replace(
    CASE,
    beams=replace(
        CASE.beams, source_distance_mm=np.full((2, 2), 2300.0), range_shifter_mm=np.array([40.0, 0])
    ),
)
ROWS = np.column_stack(
    [CASE.spots.beam, CASE.spots.energy_mev, CASE.spots.x_mm, CASE.spots.y_mm, WEIGHTS * 1e6]
)
EXPECTED = sorted(ROWS[WEIGHTS > 0].tolist())


OPENTPS = """
import json, sys
from opentps.core.io.dicomIO import readDicomPlan
beams = [beam for path in sys.argv[1:] for beam in readDicomPlan(path).beams]
print(json.dumps([
    [(beam.gantryAngle - 90) / 180, float(layer.nominalEnergy), *map(float, spot)]
    for beam in beams for layer in beam.layers for spot in zip(layer.spotX, layer.spotY, layer.spotMUs)
]))
"""


@pytest.mark.engines
def test_opentps_finds_the_spots(tmp_path):
    """Its release 2.0.0 reads only the last beam of any plan, and only if that has a range shifter."""
    if importlib.util.find_spec("opentps") is None:
        pytest.skip("opentps-core is not installed")
    case = replace(CASE, beams=replace(CASE.beams, range_shifter_mm=np.array([40.0, 25])))
    paths = [
        write(tmp_path, case, WEIGHTS * (CASE.spots.beam == beam)).rename(tmp_path / str(beam))
        for beam in (0, 1)
    ]
    # Importing it makes a folder in the user's home, and takes over the logging.
    home = dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path))
    run = subprocess.run(
        [sys.executable, "-c", OPENTPS, *paths], env=os.environ | home, capture_output=True, text=True
    )
    if "ModuleNotFoundError" in run.stderr:
        pytest.skip(f"OpenTPS lacks one of its requirements: {run.stderr.splitlines()[-1]}")
    assert run.returncode == 0, run.stderr
    np.testing.assert_allclose(sorted(json.loads(run.stdout.splitlines()[-1])), EXPECTED, rtol=2e-7)


def test_matrads_rules_find_the_spots_and_the_shifter(tmp_path):
    """matRad_importDicomSteeringParticles.m takes weights for protons, and needs all that is read here."""
    path, rows = write(tmp_path, SHIFTED), []
    beams = pydicom.dcmread(path).IonBeamSequence
    for index, beam in enumerate(beams):
        assert (
            beam.VirtualSourceAxisDistances == [2300, 2300]
            and beam.IonControlPointSequence[0].SnoutPosition > 0
        )
        for point in (each for each in beam.IonControlPointSequence if np.sum(each.ScanSpotMetersetWeights)):
            (fwhm_mm,) = set(point.ScanningSpotSize)
            assert fwhm_mm > 0
            spots = zip(
                np.reshape(point.ScanSpotPositionMap, (-1, 2)), point.ScanSpotMetersetWeights, strict=True
            )
            rows += [[index, point.NominalBeamEnergy, *xy, weight] for xy, weight in spots]
    np.testing.assert_allclose(sorted(rows), EXPECTED, rtol=2e-7)
    assert [beam.NumberOfRangeShifters for beam in beams] == [1, 0]
    (setting,) = beams[0].IonControlPointSequence[0].RangeShifterSettingsSequence
    assert setting.ReferencedRangeShifterNumber == beams[0].RangeShifterSequence[0].RangeShifterNumber
    assert setting.RangeShifterWaterEquivalentThickness == 40 and setting.IsocenterToRangeShifterDistance > 0
    scanner.assert_valid([path])


@pytest.mark.parametrize("name", ["machine.yaml", "beam.csv"])
def test_a_machine_file_gives_mu_and_spot_sizes(tmp_path, name):
    write_machine(tmp_path)
    path = write(tmp_path, table=tmp_path / name)
    rows = delivered(path)
    rows[:, 4] *= protons_per_mu(rows[:, 1])
    np.testing.assert_allclose(sorted(rows.tolist()), EXPECTED, rtol=2e-7)
    point = pydicom.dcmread(path).IonBeamSequence[0].IonControlPointSequence[0]
    assert point.ScanningSpotSize[0] == pytest.approx(2.355 * np.hypot(4, 0.4), rel=1e-3)


def test_spots_are_scanned_to_and_fro(tmp_path):
    y_mm, x_mm = 5.0 * np.array(np.divmod(np.random.default_rng(0).permutation(60), 10))
    case = replace(CASE, spots=Spots(np.zeros(60, dtype=int), np.full(60, 100.0), x_mm, y_mm))
    rows = delivered(write(tmp_path, case, np.ones(60)))
    assert np.hypot(*np.diff(rows[:, 2:4], axis=0).T).tolist() == [5] * 59
