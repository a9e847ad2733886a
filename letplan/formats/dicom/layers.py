"""The energy layers of an RT Ion Plan, read with no case at hand."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydicom import Dataset
from pydicom.uid import RTIonPlanStorage

from letplan.formats.dicom import private
from letplan.formats.dicom.files import (
    dicom_files,
    has,
    number,
    numbers,
    opened,
    require_class,
    sop_class,
    text,
)
from letplan.model.arrays import Floats
from letplan.model.errors import InputError

# A control point states these only when they change.
_CARRIED = ("NominalBeamEnergy", "GantryAngle", "PatientSupportAngle", "IsocenterPosition")
_DEVICES = ("RangeShifters", "RangeModulators", "Blocks", "Compensators", "Boli", "Wedges")
_TILTS = ("TableTopPitchAngle", "TableTopRollAngle", "GantryPitchAngle", "TableTopEccentricAngle")


@dataclass(frozen=True, eq=False)
class Layer:
    """A control point that delivers something."""

    place: str  # for messages
    beam_number: int
    gantry_deg: float
    couch_deg: float
    isocenter_xyz_mm: Floats
    energy_mev: float
    xy_mm: Floats  # spots x 2
    metersets: Floats  # of each spot in one fraction, over all paintings
    unit: str  # MU, or NP for particles
    protons_per_mu: float | None  # where letplan wrote the plan


@dataclass(frozen=True, eq=False)
class IonPlan:
    path: Path
    layers: tuple[Layer, ...]
    fractions: int | None
    case_fingerprint: str | None  # where letplan wrote the plan
    has_devices: bool  # range shifters, apertures and the like
    contradictions: tuple[str, ...]  # beams whose spot weights do not add up to their total


def read_ion_plan(path: str | Path) -> IonPlan:
    """`path` is the plan's file, or a folder with one plan in it."""
    path = _plan_in(Path(path)) if Path(path).is_dir() else Path(path)
    with opened(path) as dataset:
        require_class(dataset, RTIonPlanStorage, path)
        if not has(dataset, "IonBeamSequence") or not has(dataset, "FractionGroupSequence"):
            raise ValueError("it has no beams or no fraction group")
        if len(dataset.FractionGroupSequence) > 1:
            raise InputError(f"{path} has several fraction groups. Export each as a plan of its own.")
        for setup in dataset.get("PatientSetupSequence", ()):
            if (position := text(setup, "PatientPosition")) not in ("HFS", ""):
                raise InputError(
                    f"{path}: the patient position is {position}, and a case's beams are for HFS. "
                    "Give a plan for a patient head first and supine."
                )
        group = dataset.FractionGroupSequence[0]
        beams = {int(number(beam, "BeamNumber")): beam for beam in dataset.IonBeamSequence}
        uses = {int(number(use, "ReferencedBeamNumber")): use for use in group.ReferencedBeamSequence}
        if len(beams) < len(dataset.IonBeamSequence) or not uses.keys() <= beams.keys():
            raise ValueError("its beams are not those of its fraction group")
        layers, contradictions = [], []
        for key, beam in beams.items():
            if text(beam, "TreatmentDeliveryType") not in ("TREATMENT", "CONTINUATION", ""):
                continue
            name = text(beam, "BeamName")
            place = f"{path}, beam {key}" + (f" ('{name}')" if name else "")
            _check_beam(beam, place)
            if key not in uses or not has(uses[key], "BeamMeterset"):
                raise InputError(f"{place} has no BeamMeterset. Calculate the plan's dose, then export it.")
            meterset, final = number(uses[key], "BeamMeterset"), number(beam, "FinalCumulativeMetersetWeight")
            if meterset == 0:
                continue
            if meterset < 0 or final < 1e-20:
                raise ValueError(f"the meterset of beam {key} is not positive")
            found = list(_layers(beam, place, meterset / final))
            share = sum(layer.metersets.sum() for layer in found) / meterset
            if abs(share - 1) > 1e-3:
                contradictions.append(
                    f"{place}: its spot weights add up to {share * final:g}, but its "
                    f"FinalCumulativeMetersetWeight is {final:g}. Export the plan again."
                )
            layers += found
        fractions = int(number(group, "NumberOfFractionsPlanned", 0)) or None
        fingerprint = private.read(dataset, private.CASE_FINGERPRINT)
        has_devices = any(number(beam, f"NumberOf{kind}", 0) for beam in beams.values() for kind in _DEVICES)
        return IonPlan(path, tuple(layers), fractions, fingerprint, has_devices, tuple(contradictions))


def _plan_in(folder: Path) -> Path:
    plans = []
    for path in dicom_files(folder):
        with opened(path) as dataset:
            plans += [path] * (sop_class(dataset) == RTIonPlanStorage)
    if not plans:
        raise InputError(
            f"{folder} holds no plan.h5 and no RT Ion Plan. Give a result folder or a plan's file."
        )
    if len(plans) > 1:
        raise InputError(f"{folder} holds several RT Ion Plans: {', '.join(map(str, plans))}. Name one.")
    return plans[0]


def _check_beam(beam: Dataset, place: str) -> None:
    if (radiation := text(beam, "RadiationType")) != "PROTON":
        raise InputError(f"{place}: the radiation type is '{radiation}'. Give a proton plan.")
    mode, motion = text(beam, "ScanMode"), text(beam, "ModulatedScanModeType")
    if not mode.startswith("MODULATED") or motion not in ("STATIONARY", "LEAPING", ""):
        raise InputError(
            f"{place}: the scan mode is '{f'{mode} {motion}'.strip()}'. Give a plan of discrete spots."
        )
    if text(beam, "PrimaryDosimeterUnit") not in ("MU", "NP"):
        raise InputError(f"{place}: PrimaryDosimeterUnit is neither MU nor NP. Export it in one of those.")
    if len(beam.IonControlPointSequence) != number(beam, "NumberOfControlPoints"):
        raise ValueError("NumberOfControlPoints is not the number of control points")


def _layers(beam: Dataset, place: str, meterset_per_weight: float) -> Iterator[Layer]:
    state = Dataset()
    for index, point in enumerate(beam.IonControlPointSequence):
        for keyword in _CARRIED:
            if has(point, keyword):
                state[keyword] = point[keyword]
        for keyword in _TILTS:
            if abs((number(point, keyword, 0.0) + 180) % 360 - 180) > 0.01:
                raise InputError(f"{place}: {keyword} is not 0, and a case has no such angle. Set it to 0.")
        if number(point, "NumberOfScanSpotPositions", -1) == 0:
            continue
        count = int(number(point, "NumberOfScanSpotPositions"))
        weights = numbers(point, "ScanSpotMetersetWeights", count)
        if (weights < 0).any():
            raise InputError(f"{place}, control point {index}: a spot weight is negative. Export it again.")
        if weights.any():
            factor = private.read(point, private.PROTONS_PER_MU)
            if factor is not None and not 0 < float(factor) < 1e20:
                raise ValueError(f"it gives {factor} protons per MU")
            yield Layer(
                place=f"{place}, control point {index}",
                beam_number=int(number(beam, "BeamNumber")),
                gantry_deg=number(state, "GantryAngle"),
                couch_deg=number(state, "PatientSupportAngle"),
                isocenter_xyz_mm=numbers(state, "IsocenterPosition", 3),
                energy_mev=number(state, "NominalBeamEnergy"),
                xy_mm=numbers(point, "ScanSpotPositionMap", 2 * count).reshape(-1, 2),
                metersets=weights * meterset_per_weight,
                unit=text(beam, "PrimaryDosimeterUnit"),
                protons_per_mu=None if factor is None else float(factor),
            )
