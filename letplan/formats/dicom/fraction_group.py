"""What an RT Ion Plan delivers in one fraction: which beams, and to a patient who lies how."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom import Dataset

from letplan.formats.dicom import ion_beam
from letplan.formats.dicom.files import has, number, patient_position, text
from letplan.model.case import Position
from letplan.model.errors import InputError
from letplan.model.monitor import Monitor

_TREATMENT = ("TREATMENT", "CONTINUATION", "")


def only_group(dataset: Dataset, path: Path) -> Dataset:
    if not has(dataset, "IonBeamSequence") or not has(dataset, "FractionGroupSequence"):
        raise ValueError("it has no beams or no fraction group")
    if len(dataset.FractionGroupSequence) > 1:
        raise InputError(f"{path} has several fraction groups. Export each as a plan of its own.")
    if text(dataset, "RTPlanGeometry") == "TREATMENT_DEVICE":
        raise InputError(
            f"{path} is not placed in a patient (RTPlanGeometry is TREATMENT_DEVICE). Give one made on a CT."
        )
    group: Dataset = dataset.FractionGroupSequence[0]
    return group


def treatment_beams(
    dataset: Dataset, group: Dataset, path: Path, monitor: Monitor
) -> list[tuple[int, Dataset, str, float]]:
    """Number, item, place and meterset of each beam that delivers dose."""
    beams = {int(number(beam, "BeamNumber")): beam for beam in dataset.IonBeamSequence}
    uses = {int(number(use, "ReferencedBeamNumber")): use for use in group.ReferencedBeamSequence}
    if len(beams) < len(dataset.IonBeamSequence) or not uses.keys() <= beams.keys():
        raise ValueError("its beams are not those of its fraction group")
    found = []
    for key, beam in beams.items():
        name, kind = text(beam, "BeamName"), text(beam, "TreatmentDeliveryType")
        place = f"{path}, beam {key}" + (f" ('{name}')" if name else "")
        meterset = number(uses[key], "BeamMeterset", np.nan) if key in uses else 0.0
        if kind not in _TREATMENT or meterset == 0:
            if ion_beam.has_spots(beam):
                reason = (
                    "the fraction gives it no meterset" if kind in _TREATMENT else f"it is of type {kind}"
                )
                monitor.notice(f"{place} has spots, but is left out: {reason}.")
        elif not np.isnan(meterset):
            ion_beam.check_beam(beam, place)
            found.append((key, beam, place, meterset))
        elif ion_beam.has_spots(beam) or number(beam, "FinalCumulativeMetersetWeight", 0):
            ion_beam.check_beam(beam, place)
            raise InputError(f"{place} has no BeamMeterset. Calculate the plan's dose, then export it.")
    return found


def patient_setups(dataset: Dataset, beams: Sequence[Dataset]) -> list[Dataset]:
    """Those that the beams refer to, or else all."""
    setups = dataset.get("PatientSetupSequence", ())
    wanted = {number(beam, "ReferencedPatientSetupNumber", -1) for beam in beams}
    return [setup for setup in setups if number(setup, "PatientSetupNumber", -2) in wanted] or list(setups)


def position_of(setups: Sequence[Dataset], path: Path) -> Position | None:
    positions = {position for setup in setups if (position := patient_position(setup, path))}
    if len(positions) > 1:
        raise InputError(
            f"{path} has beams for the patient positions {' and '.join(sorted(positions))}. "
            "Export those of each position as a plan of its own."
        )
    return positions.pop() if positions else None


def boluses_of(beams: Sequence[Dataset], path: Path) -> frozenset[int]:
    found = {
        frozenset(
            int(number(each, "ReferencedROINumber")) for each in beam.get("ReferencedBolusSequence", ())
        )
        for beam in beams
    }
    if len(found) > 1:
        raise InputError(
            f"{path} has a bolus on some of its beams only. Export those beams as a plan of their own."
        )
    return found.pop()
