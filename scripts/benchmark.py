"""Measures the methods against pyRadPlan's optimiser, and the products against SciPy's (docs/performance.md).

Run nothing else meanwhile.
"""

import importlib.util
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from studies import (
    SITES,
    TG119,
    add_comparison,
    print_columns,
    run_script,
    site_cases,
    site_parser,
    working_s,
    write_spec,
)
from timing import compile_kernels, in_turns, python, run

import letplan
from letplan.solvers.min_weight import round_to_minimum

HERE = Path(__file__).parent
UNNORMALISED = ("--method", "fast-let", "--set", "normalize=none")
NONE, D95 = "`fast-let`, `normalize: none`", "`fast-let`, D95"
COMPARED = {NONE: UNNORMALISED, D95: ("--method", "fast-let"), "`icr-let`": ("--method", "icr-let")}


def optimize(
    case: Path, spec: Path, name: str, *flags: object, source: Path | None = None
) -> dict[str, float]:
    output = ("-o", spec.parent / name, "--json")
    found = run("optimize", case, "--config", spec, *output, *flags, source=source, cached=case).figures
    kept = {key: found[key] for key in ("F", "F_optimized", "wall_s", "peak_gb")}
    return kept | found["seconds"] | {"working_s": working_s(found)}


def peer_run(case: Path, spec: Path) -> dict[str, Any]:
    """pyRadPlan's run, and our evaluator's F for its weights, as they are and rounded by Eq. 14."""
    path = spec.parent / "pyradplan.npy"
    found = python(HERE / "bench_pyradplan.py", case, spec, path, cached=case).figures
    found["unrounded_F"] = letplan.evaluate(case, path, spec).metrics["F"]
    np.save(path, round_to_minimum(np.load(path), 5e6 / letplan.read_case(case).protons_per_unit))
    return found | {"F": letplan.evaluate(case, path, spec).metrics["F"]}


def measure(case: Path, spec: Path, with_peer: bool, against: Path | None, repeats: int) -> dict[str, Any]:
    jobs = {
        (label, source): partial(
            optimize, case, spec, f"{number}{'-other' * bool(source)}", *flags, source=source
        )
        for number, (label, flags) in enumerate(COMPARED.items())
        for source in dict.fromkeys((against, None))
    }
    compared = in_turns(jobs, repeats)
    others = {
        "`qn-let`": ("--method", "qn-let"),
        f"{D95}, again `--from` itself": (*COMPARED[D95], "--from", spec.parent / "1"),
        "`fast-let`, `none`, a minimum of 2e8 protons": (*UNNORMALISED, "--set", "min_spot_protons=2e8"),
    }
    runs = {label: compared[label, None] for label in COMPARED}
    return {
        "runs": runs | {label: optimize(case, spec, "more", *flags) for label, flags in others.items()},
        "other": {label: compared[label, against] for label in COMPARED} if against else {},
        "kernels": python(HERE / "bench_kernels.py", case, cached=case).figures,
        "peer": peer_run(case, spec) if with_peer else None,
        "case_gb": case.stat().st_size / 1e9,
    }


def tables(runs: Any, other: Any, kernels: Any, peer: Any, case_gb: float) -> dict[str, dict[str, str]]:
    def seconds(value: float) -> str:
        return f"{value:.1f}" + (f" (1/{peer['seconds'] / value:.0f})" if peer else "")

    def quality(label: str, own: dict[str, float]) -> str:
        return f"{1e3 * own['F_optimized']:.2f} -> " * ("fast" not in label) + f"{1e3 * own['F']:.3f}"

    whole = "the whole command of `normalize: none`"
    found = {
        "Seconds": {label: seconds(own["working_s"]) for label, own in runs.items()}
        | {whole: seconds(runs[NONE]["wall_s"])},
        "F, in 1e-3": {label: quality(label, own) for label, own in runs.items()},
        "Peak memory, GB": {
            "the case file": f"{case_gb:.2f}",
            "letplan, the highest of any run": f"{max(own['peak_gb'] for own in runs.values()):.2f}",
        },
        "Products": {
            "spots": f"{kernels['spots']:,}",
            "non-zeros of A, millions": f"{kernels['nnz'] / 1e6:.0f}",
            "SciPy, ms": f"{kernels['scipy_ms']:.0f}",
            "letplan, ms": f"{kernels['letplan_ms']:.0f}",
            "relative difference": f"{kernels['difference']:.0e}",
            "letplan's share of the memory bandwidth": f"{kernels['bandwidth_share']:.0%}",
        },
    }
    if other:
        found["Times as fast as the other version, and its F in 1e-3"] = {
            label: f"{own['working_s'] / runs[label]['working_s']:.2f}; {quality(label, own)}"
            for label, own in other.items()
        } | {whole: f"{other[NONE]['wall_s'] / runs[NONE]['wall_s']:.2f}"}
    if peer:
        found["Seconds"]["pyRadPlan"] = f"{peer['seconds']:.0f}"
        found["F, in 1e-3"]["pyRadPlan, rounded by Eq. 14"] = f"{1e3 * peer['F']:.3f}"
        found["F, in 1e-3"]["pyRadPlan, unrounded (by its own sum)"] = (
            f"{1e3 * peer['unrounded_F']:.3f} ({1e3 * peer['own_F']:.3f})"
        )
        found["Peak memory, GB"]["pyRadPlan"] = f"{peer['peak_gb']:.2f}"
    return found


def main() -> None:
    parser = site_parser(__doc__, "results/bench", (*SITES, TG119))
    parser.add_argument("--no-pyradplan", action="store_true", help="leave out the slow comparison")
    add_comparison(parser)
    arguments = parser.parse_args()
    if not arguments.no_pyradplan and importlib.util.find_spec("pyRadPlan") is None:
        raise letplan.InputError('pyRadPlan is missing: pip install ".[dose]", or add --no-pyradplan.')
    cases, figures = site_cases(arguments), {}
    compile_kernels(arguments.output, {None, arguments.against})
    for site, case in cases.items():
        spec = write_spec(site, arguments.output / site)
        found = measure(case, spec, not arguments.no_pyradplan, arguments.against, arguments.repeats)
        (spec.parent / "figures.json").write_text(json.dumps(found))
        figures[site] = tables(**found)
    for title in figures[site]:
        print_columns(title, {site: own[title] for site, own in figures.items()})


if __name__ == "__main__":
    run_script(main)
