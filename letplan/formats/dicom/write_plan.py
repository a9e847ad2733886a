"""A plan's spots as an RT Ion Plan."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTIonPlanStorage, RTStructureSetStorage, generate_uid

from letplan.analysis.key_figures import prescribed_gy
from letplan.formats.dicom import original, private
from letplan.formats.dicom.dose_references import prescription_near, read_dose_references
from letplan.formats.dicom.files import number
from letplan.formats.dicom.mu_table import MuTable
from letplan.formats.dicom.study import DicomStudy, item, reference
from letplan.formats.dicom.values import decimal, line
from letplan.formats.dicom.write_beam import BeamWriter
from letplan.formats.spot_matching import geometry_of, spot_keys
from letplan.model.about import DISCLAIMER
from letplan.model.arguments import argument
from letplan.model.case import Case
from letplan.model.errors import InputError
from letplan.model.plan import Plan


def ion_plan(plan: Plan, case: Case, study: DicomStudy, table: MuTable | None) -> Dataset:
    """A new, unapproved plan, without the spots and beams that have no weight.

    It is in MU if `table` or the case's machine has them, unless the clinic's own plan counted protons.
    """
    spots, beams = geometry_of(
        case,
        "it cannot give an RT Ion Plan, to which every RT Dose must refer too. Export with "
        f"{argument('format', 'nifti')} or matrad, or make the case again with its spots and beams.",
    )
    if not plan.weights.any():
        raise InputError(
            "Every weight of the plan is 0, so it cannot give an RT Ion Plan. Optimise it first."
        )
    label = " ".join(filter(None, ("letplan", plan.method)))
    dataset = study.new_object(RTIonPlanStorage, "RTPLAN", label)
    now = datetime.now()
    dataset.RTPlanLabel = line(label, 16)
    dataset.RTPlanName = line(f"{case.name} {plan.method or ''}", 64)
    dataset.RTPlanDescription = DISCLAIMER + (" The optimisation was interrupted." * plan.interrupted)
    dataset.RTPlanDate, dataset.RTPlanTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    dataset.PlanIntent = "RESEARCH"
    dataset.ApprovalStatus = "UNAPPROVED"
    dataset.RTPlanGeometry = "PATIENT"
    dataset.ReferencedStructureSetSequence = [reference(RTStructureSetStorage, study.structure_set_uid)]
    dataset.PatientSetupSequence = [
        item(PatientSetupNumber=1, PatientPosition=beams.patient_position, SetupTechnique="ISOCENTRIC")
    ]
    kept = original.kept_plan(case) or {}
    private.write(dataset, private.CASE_FINGERPRINT, plan.case_fingerprint)
    if plan.case_recipe:
        private.write(dataset, private.CASE_RECIPE, plan.case_recipe)

    keys, weights, numbers = spot_keys(spots), plan.weights.astype(float), original.beam_numbers(case)
    machine = case.machine if table is None or table.machine is None else table.machine
    dataset.IonBeamSequence = []
    for beam in np.unique(spots.beam[weights > 0]).tolist():
        own, was = spots.beam == beam, kept["beams"][beam] if kept else {}
        unit = table or (MuTable.of(machine) if was.get("in_mu", True) else None)
        writer = BeamWriter(beams, beam, machine, unit, was)
        dataset.IonBeamSequence.append(
            writer.item(numbers[beam], keys[own], weights[own], plan.protons_per_unit)
        )
    dataset.FractionGroupSequence = [
        item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=int(plan.metrics["prescription"]["fractions"]),
            NumberOfBeams=len(dataset.IonBeamSequence),
            NumberOfBrachyApplicationSetups=0,
            # With the two totals equal, a spot's weight is its meterset.
            ReferencedBeamSequence=[
                item(ReferencedBeamNumber=each.BeamNumber, BeamMeterset=each.FinalCumulativeMetersetWeight)
                for each in dataset.IonBeamSequence
            ],
        )
    ]
    dataset.update(original.restored(kept.get("elements", {})))
    dataset.FractionGroupSequence[0].update(original.restored(kept.get("group", {})))
    dataset.PatientSetupSequence[0].update(original.restored(kept.get("setup", {})))
    _add_targets(dataset, prescribed_gy(plan.metrics))
    return dataset


def _add_targets(dataset: Dataset, doses_gy: Mapping[str, float]) -> None:
    """A dose reference for each target whose dose the original plan does not prescribe already."""
    group = dataset.FractionGroupSequence[0]
    stated = read_dose_references(dataset, group)
    for target, dose_gy in doses_gy.items():
        if prescription_near(stated, dose_gy) is None:
            references = dataset.setdefault("DoseReferenceSequence", []).value
            key = 1 + max((int(number(each, "DoseReferenceNumber", 0)) for each in references), default=0)
            references.append(
                item(
                    DoseReferenceNumber=key,
                    DoseReferenceUID=generate_uid(),
                    DoseReferenceStructureType="SITE",
                    DoseReferenceDescription=line(target, 64),
                    DoseReferenceType="TARGET",
                    TargetPrescriptionDose=decimal(dose_gy),
                )
            )
            links = group.setdefault("ReferencedDoseReferenceSequence", []).value
            links.append(item(ReferencedDoseReferenceNumber=key))
