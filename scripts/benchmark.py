"""Measures letplan against pyRadPlan's optimiser and SciPy's products (docs/performance.md).

Each run is a process of its own, with the case file read once beforehand so that the disk is not timed.
Run nothing else meanwhile. Needs Linux or macOS.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from studies import benchmark_spec, print_columns, run_script, site_cases, site_parser, working_s

import letplan
from letplan.solvers.min_weight import round_to_minimum

HERE = Path(__file__).parent
# A child's peak memory starts at its parent's, so a small process in between measures it.
MEASURE = (
    "import resource, subprocess, sys, time; t = time.perf_counter(); done = subprocess.run(sys.argv[1:]);"
    "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss);"
    "sys.exit(done.returncode)"
)
RSS_BYTES = 1 if sys.platform == "darwin" else 1024
UNNORMALISED = ("--method", "fast-let", "--set", "normalize=none")


def measured(case: Path, *arguments: object, **environment: str) -> dict[str, Any]:
    """The JSON that a Python process prints, with its `wall_s` and `peak_gb`."""
    with case.open("rb") as file:
        while file.read(1 << 24):
            pass
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise letplan.RunError(f"{' '.join(command[4:])} failed:\n{done.stderr[-2000:]}")
    printed, usage = done.stdout.rstrip().rsplit("\n", 1)
    wall_s, peak = map(float, usage.split())
    print(f"{wall_s:7.1f} s  {' '.join(command[4:])}", file=sys.stderr, flush=True)
    return json.loads(printed) | {"wall_s": wall_s, "peak_gb": peak * RSS_BYTES / 1e9}


def optimize(case: Path, spec: Path, name: str, *flags: object, **environment: str) -> dict[str, Any]:
    output = ("-o", spec.parent / name, "--force", "--json")
    return measured(case, "-m", "letplan", "optimize", case, "--config", spec, *output, *flags, **environment)


def write_spec(site: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "spec.yaml").write_text(json.dumps(benchmark_spec(site), indent=1))
    return folder / "spec.yaml"


def peer_run(case: Path, spec: Path) -> dict[str, Any]:
    """pyRadPlan's run, and our evaluator's F for its weights, as they are and rounded by Eq. 14."""
    path = spec.parent / "pyradplan.npy"
    run = measured(case, HERE / "bench_pyradplan.py", case, spec, path)
    run["unrounded_F"] = letplan.evaluate(case, path, spec).metrics["F"]
    np.save(path, round_to_minimum(np.load(path), 5e6 / letplan.read_case(case).protons_per_unit))
    return run | {"F": letplan.evaluate(case, path, spec).metrics["F"]}


def site_figures(case: Path, spec: Path, with_peer: bool) -> dict[str, dict[str, str]]:
    kernels = measured(case, HERE / "bench_kernels.py", case)
    peer = peer_run(case, spec) if with_peer else None
    heavier = (*UNNORMALISED, "--set", "let_objectives.1.weight=0.0012")
    runs = {
        "`fast-let`, `normalize: none`": optimize(case, spec, "none", *UNNORMALISED),
        "`fast-let`, D95": optimize(case, spec, "d95", "--method", "fast-let"),
        "`icr-let`": optimize(case, spec, "icr-let", "--method", "icr-let"),
        "`qn-let`": optimize(case, spec, "qn-let", "--method", "qn-let"),
        "LET weight +20%, cold": optimize(case, spec, "cold", *heavier),
        "LET weight +20%, `--from`": optimize(case, spec, "warm", *heavier, "--from", spec.parent / "none"),
    }
    for g in ("2e8", "5e8"):
        runs[f"minimum of {g} protons"] = optimize(
            case, spec, g, *UNNORMALISED, "--set", f"min_spot_protons={g}"
        )
    (spec.parent / "figures.json").write_text(json.dumps({"kernels": kernels, "pyradplan": peer, **runs}))

    def seconds(value: float) -> str:
        return f"{value:.1f}" + (f" (1/{peer['seconds'] / value:.0f})" if peer else "")

    def quality(run: dict[str, Any]) -> str:
        both = run["method"] != "fast-let"
        return f"{1e3 * run['F_optimized']:.2f} -> " * both + f"{1e3 * run['F']:.2f}"

    first = next(iter(runs.values()))
    tables = {
        "Seconds": {label: seconds(working_s(run)) for label, run in runs.items()}
        | {"whole command of the first row": seconds(first["wall_s"])},
        "F, in 1e-3": {label: quality(run) for label, run in runs.items()},
        "Peak memory, GB": {
            "the case file": f"{case.stat().st_size / 1e9:.2f}",
            "letplan, the highest of any run": f"{max(run['peak_gb'] for run in runs.values()):.2f}",
        },
        "Kernels": {
            "spots": f"{kernels['spots']:,}",
            "non-zeros of A, millions": f"{kernels['nnz'] / 1e6:.0f}",
            "SciPy, ms": f"{kernels['scipy_ms']:.0f}",
            "letplan, ms": f"{kernels['letplan_ms']:.0f}",
            "times as fast": f"{kernels['scipy_ms'] / kernels['letplan_ms']:.1f}",
            "relative difference": f"{kernels['difference']:.0e}",
            "memory bandwidth, GB/s": f"{kernels['memory_gb_per_s']:.0f}",
            "the kernels' share of it": f"{kernels['letplan_gb_per_s'] / kernels['memory_gb_per_s']:.0%}",
        },
    }
    if peer:
        tables["Seconds"]["pyRadPlan"] = f"{peer['seconds']:.0f}"
        tables["F, in 1e-3"]["pyRadPlan, rounded by Eq. 14"] = f"{1e3 * peer['F']:.2f}"
        tables["F, in 1e-3"]["pyRadPlan, unrounded (by its own sum)"] = (
            f"{1e3 * peer['unrounded_F']:.2f} ({1e3 * peer['own_F']:.2f})"
        )
        tables["Peak memory, GB"]["pyRadPlan"] = f"{peer['peak_gb']:.2f}"
    return tables


def scaling_figures(folder: Path) -> dict[str, dict[str, str]]:
    """One phantom at three sizes."""
    spec, columns = write_spec("abdomen", folder), {}
    for grid_mm, spot_mm in ((3, 5), (2.3, 4.2), (1.75, 3.3)):
        path = folder / f"abdomen-{grid_mm}mm.h5"
        case = (
            letplan.read_case(path)
            if path.exists()
            else letplan.phantom("abdomen", path, grid_mm=grid_mm, spot_mm=spot_mm)
        )
        column = columns[f"{grid_mm} mm"] = {"non-zeros, millions": f"{case.influence.dose.nnz / 1e6:.0f}"}
        for method in ("fast-let", "icr-let"):
            run = optimize(path, spec, method, "--method", method)
            column[f"`{method}`, ms an iteration"] = (
                f"{1e3 * run['seconds']['solve'] / run['iterations']:.1f}"
            )
            column[f"`{method}`, peak GB"] = f"{run['peak_gb']:.2f}"
    return columns


def main() -> None:
    parser = site_parser(__doc__, "results/bench")
    parser.add_argument("--no-pyradplan", action="store_true", help="leave out the slow comparison")
    parser.add_argument("--no-scaling", action="store_true", help="leave out the phantom at three sizes")
    arguments = parser.parse_args()
    if not arguments.no_pyradplan and importlib.util.find_spec("pyRadPlan") is None:
        raise letplan.InputError('pyRadPlan is missing: pip install ".[dose]", or add --no-pyradplan.')
    cases, started = site_cases(arguments), time.perf_counter()
    specs = {site: write_spec(site, arguments.output / site) for site in cases}

    site = next(iter(cases))
    trial = (cases[site], specs[site], "compile", "--iterations", 1)
    with tempfile.TemporaryDirectory() as empty:
        cold_s, warm_s = (optimize(*trial, NUMBA_CACHE_DIR=empty)["seconds"]["compile"] for _ in range(2))
    optimize(*trial)  # fills the usual cache

    figures = {site: site_figures(cases[site], specs[site], not arguments.no_pyradplan) for site in cases}
    for title in figures[site]:
        print_columns(title, {site: tables[title] for site, tables in figures.items()})
    if not arguments.no_scaling:
        print_columns("Scaling", scaling_figures(arguments.output / "scaling"))
    print(f"\nCompiling the kernels takes {cold_s:.1f} s once, and loading them {warm_s:.1f} s after that.")
    print(f"The benchmark took {(time.perf_counter() - started) / 60:.0f} minutes.")


if __name__ == "__main__":
    run_script(main)
