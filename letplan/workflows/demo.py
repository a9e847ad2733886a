"""A first plan, with no data at hand."""

from pathlib import Path
from typing import Any

from letplan.formats.native.spec_file import packaged_specs
from letplan.model.monitor import Monitor
from letplan.model.plan import Plan
from letplan.model.scenarios import CLINICAL_ERRORS
from letplan.system.atomic import atomic_folder
from letplan.workflows.errors import error_overrides
from letplan.workflows.phantom import phantom
from letplan.workflows.request import checked_request
from letplan.workflows.study import STUDY, Trial, plans_of, run_trials

_SITE = "lung"
_SPECS = {
    "icr": "lung.yaml",
    "icr-let": "lung.yaml",
    "fast": "lung-robust.yaml",
    "fast-let": "lung-robust.yaml",
}
_SETUP_MM, _RANGE_PERCENT = CLINICAL_ERRORS.setup_xyz_mm, CLINICAL_ERRORS.range_percent
_COARSE = {"grid_mm": 4.0, "spot_mm": 6.0}  # for half the wait


def demo(
    output: str | Path, *, threads: int | None = None, force: bool = False, monitor: Monitor | None = None
) -> dict[str, Plan]:
    """Optimise a phantom as the paper does and robustly, each with and without LET terms, and judge all four
    under errors. `output` gets the case and a comparison.
    """
    monitor, specs = monitor or Monitor(), packaged_specs()
    alike = ["prescription.rbe=1.1", *error_overrides(_SETUP_MM, _RANGE_PERCENT)]
    with atomic_folder(output, force, STUDY) as folder:
        monitor.stage(f"Making the {_SITE} phantom")
        sizes: dict[str, Any] = {"setup_mm": _SETUP_MM, "range_percent": _RANGE_PERCENT, **_COARSE}
        case = phantom(_SITE, folder / "phantom.h5", no_matrices=True, **sizes)
        trials = [
            Trial(method, checked_request(case, specs[name], method=method, overrides=alike))
            for method, name in _SPECS.items()
        ]
        outcome = run_trials(case, trials, folder, threads, monitor)
    return plans_of(outcome, output)
