"""Robust plans with and without their LET term: figures, time and memory (docs/robustness.md).

Run nothing else meanwhile. Needs 12 GB of memory.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from reproduce_paper import find_patient
from studies import make_case, print_columns, run_script, site_parser
from timing import compile_kernels, run

import letplan
from letplan.dose.on_demand import influences_under
from letplan.kernels.exact import exact_products
from letplan.model.scenarios import CLINICAL_ERRORS, Scenario
from letplan.objective.terms import dose_at_volume

ERRORS = ("--setup-mm", CLINICAL_ERRORS.setup_xyz_mm[0], "--range-percent", CLINICAL_ERRORS.range_percent)


def metrics_of(result: Path) -> dict[str, Any]:
    return json.loads((result / "metrics.json").read_text())


def nominal_figures(metrics: dict[str, Any]) -> list[float]:
    """In Gy: the target's D98 and D2, the ring's mean LET x dose and biological dose, the body's mean."""
    target, ring, body = (metrics["structures"][name] for name in ("CTV", "CTV1cm", "Body"))
    return [target["D98"], target["D2"], ring["mean_let_dose"], ring["mean_bio_dose"], body["mean_dose"]]


def random_d98_gy(result: Path) -> float:
    """Of the voxel-wise minimum under a dozen other errors, evenly within the same bounds."""
    plan, random = letplan.read_plan(result), np.random.default_rng(0)
    shifts = random.normal(size=(12, 3))
    shifts *= (ERRORS[1] * random.random(12) ** (1 / 3) / np.linalg.norm(shifts, axis=1))[:, None]
    factors = 1 + random.uniform(-1, 1, 12) * ERRORS[3] / 100
    errors = [Scenario(str(i), tuple(shifts[i]), factors[i]) for i in range(12)]
    prescription, target = plan.spec["prescription"], plan.case.structures["CTV"].mask.ravel()
    doses = [
        exact_products(own, plan.grid, plan.weights, ["d"])["d"][target]
        for own in influences_under(plan.case, errors).values()
    ]
    return dose_at_volume(np.min(doses, axis=0), 0.98) * prescription["fractions"] * prescription["rbe"]


def site_figures(site: str, patient: Path | None, folder: Path, against: Path | None, protons: float) -> dict:
    case, plain = folder / f"{site}.h5", folder / f"{site}-plain.h5"
    built, column = make_case(site, patient, case, *ERRORS, "--no-matrices"), {}
    results = [folder / f"{site}-{method}" for method in ("fast-let", "fast")]
    usages = [
        run("optimize", case, "--config", f"{site}-robust.yaml", "--method", method, "-o", result)
        for method, result in zip(("fast-let", "fast"), results, strict=True)
    ]
    before = [
        make_case(site, patient, plain, source=against),
        run("optimize", plain, "--config", f"{site}-bio.yaml", "-o", folder / f"{site}-bio", source=against),
    ]
    plain.unlink()
    plans = [metrics_of(result) for result in results]

    def add(label: str, values_gy: Any, digits: int = 1) -> None:
        shares = (100 * value / plans[0]["prescription"]["dose_gy"] for value in values_gy)
        column[label] = "{:.{digits}f} ({:.{digits}f})".format(*shares, digits=digits)

    for end, structure, key in (
        ("min", "CTV", "D98"),
        ("min", "CTV", "near_min_dose"),
        ("max", "CTV", "D2"),
        ("max", "Body", "near_max_dose"),
    ):
        add(
            f"voxel-wise {end}: {structure} {key}",
            (p["robust"][f"voxelwise_{end}"]["structures"][structure][key] for p in plans),
        )
    add("voxel-wise min under 12 random errors: CTV D98", map(random_d98_gy, results))
    labels = ("CTV D98", "CTV D2", "ring let_dose", "ring bio_dose", "body's mean")
    for label, *values_gy in zip(labels, *map(nominal_figures, plans), strict=True):
        add(f"nominal: {label}", values_gy, 2)
    for result in results if protons else ():
        run(
            "recompute",
            result,
            "--engine",
            "mcsquare",
            "--protons",
            protons,
            "--no-report",
            "-o",
            f"{result}-mc",
        )
    if protons:
        simulated = [metrics_of(Path(f"{result}-mc")) for result in results]
        for label, *values_gy in zip(labels, *map(nominal_figures, simulated), strict=True):
            add(f"MCsquare: {label}", values_gy, 2)
        column["MCsquare: noise, %"] = f"{simulated[0]['uncertainty_percent']:.1f}"
    seconds, plain_s = built.wall_s + usages[0].wall_s, sum(own.wall_s for own in before)
    return column | {
        "goals met": "{} ({})".format(*(p["status"] != "goals not met" for p in plans)),
        "spots used": f"{plans[0]['spots']['used']:,} of {plans[0]['spots']['total']:,}",
        "case, MB": f"{case.stat().st_size / 1e6:.0f}",
        "build and optimize, s": f"{seconds:.0f} ({built.wall_s + usages[1].wall_s:.0f})",
        "peak memory, GB": "{:.1f} ({:.1f})".format(*(max(built.peak_gb, own.peak_gb) for own in usages)),
        "times a plain build and SITE-bio.yaml": f"{seconds / plain_s:.1f}",
    }


def main() -> None:
    parser = site_parser(__doc__, "results/bench-robust")
    add = parser.add_argument
    add("--against", type=Path, metavar="CLONE", help="take the plain build and plan from this other version")
    add("--protons", type=float, default=0, help="also recompute each plan in MCsquare, with this many")
    arguments = parser.parse_args()
    folder, against = arguments.output.absolute(), arguments.against
    compile_kernels(folder, {None, against})
    columns = {}
    for site in arguments.sites:
        patient = find_patient(arguments.patients, site)
        columns[site] = site_figures(site, patient and patient.absolute(), folder, against, arguments.protons)
    print_columns("Robust plans, in percent of the prescription (in brackets, with no LET term)", columns)


if __name__ == "__main__":
    run_script(main)
