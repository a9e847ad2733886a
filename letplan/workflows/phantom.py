"""Make a case from a built-in phantom."""

from pathlib import Path

from letplan.dose.engines import EngineOptions
from letplan.dose.geometry import aim_beams, beam_angles
from letplan.dose.pencil_engine import PencilEngine
from letplan.model.case import Case
from letplan.model.errors import InputError, suggest
from letplan.model.monitor import Monitor
from letplan.model.scenarios import Errors, SetupMm, Uncertainty
from letplan.patient.phantoms import SITES
from letplan.system.atomic import check_file
from letplan.workflows.assemble import Assembly, check_spacings


def phantom(
    site: str,
    output: str | Path,
    *,
    spot_mm: float = 5.0,
    grid_mm: float = 3.0,
    setup_mm: SetupMm = 0.0,
    range_percent: float = 0.0,
    combined: bool = False,
    all_rows: bool = False,
    no_matrices: bool = False,
    force: bool = False,
    monitor: Monitor | None = None,
) -> Case:
    """Write the case of a synthetic patient (lung, hn, brain or abdomen) to `output`, and open it."""
    monitor = monitor or Monitor()
    name = site.strip().lower()
    if name not in SITES:
        raise InputError(f"There is no phantom '{site}'. {suggest(name, SITES)}")
    check_spacings(spot_mm, grid_mm)
    uncertainty = Uncertainty(Errors.of(setup_mm, range_percent), combined, all_rows, no_matrices)
    check_file(output, force)

    monitor.stage(f"Placing spots in the {name} phantom")
    patient = SITES[name].patient(f"{name} phantom", grid_mm)
    target = patient.structures["CTV"].mask
    job = Assembly(patient, target, PencilEngine(patient, EngineOptions(), monitor), uncertainty, monitor)
    beams = job.engine.equip(aim_beams(beam_angles(SITES[name].gantry_deg, None), target, patient), target)
    return job.write(beams, job.place_spots(beams, spot_mm), Path(output), force)
