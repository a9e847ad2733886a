"""Times the three commands from a CT to an exported plan (docs/performance.md).

Run nothing else meanwhile.
"""

from functools import partial
from pathlib import Path

from reproduce_paper import find_patient
from studies import add_comparison, make_case, print_columns, run_script, site_parser, write_spec
from timing import compile_kernels, in_turns, python, run

COMMANDS = ("build", "optimize", "export")
STAGES = {
    "compile": "loading the kernels",
    "load": "tracing and dose",
    "prepare": "packing",
    "solve": "solving, and the delivered dose",
}


def route(site: str, patient: Path | None, spec: Path, source: Path | None) -> dict[str, float]:
    """The other version stores its matrices, since not every one can do without."""
    case, plan = (spec.parent / f"{name}{'-other' * bool(source)}" for name in ("case.h5", "plan"))
    case.unlink(missing_ok=True)
    usages = [
        make_case(site, patient, case, *(() if source else ("--no-matrices",)), source=source),
        run("optimize", case, "--config", spec, "--method", "fast-let", "--json", "-o", plan, source=source),
        run("export", plan, "--format", "dicom", "-o", spec.parent / "dicom", source=source),
    ]
    if source:
        case.unlink()
    metrics = usages[1].figures
    return {name: own.wall_s for name, own in zip(COMMANDS, usages, strict=True)} | {
        **{stage: metrics["seconds"][stage] for stage in STAGES},
        "all": sum(own.wall_s for own in usages),
        "peak_gb": max(own.peak_gb for own in usages),
        "F": metrics["F"],
    }


def main() -> None:
    parser = site_parser(__doc__, "results/bench-route")
    add_comparison(parser)
    arguments, columns = parser.parse_args(), {}
    compile_kernels(arguments.output, sources := dict.fromkeys((arguments.against, None)))
    for site in arguments.sites:
        patient, spec = (
            find_patient(arguments.patients, site, ct=True),
            write_spec(site, arguments.output / site),
        )
        found = in_turns(
            {own: partial(route, site, patient, spec, own) for own in sources}, arguments.repeats
        )
        own, engine = (
            found[None],
            python(Path(__file__).with_name("bench_kernels.py"), spec.with_name("case.h5")),
        )
        columns[site] = {
            **{f"`{name}`, s": f"{own[name]:.1f}" for name in COMMANDS},
            "all three, s": f"{own['all']:.1f}",
            **{f"in `optimize`: {label}, s": f"{own[stage]:.1f}" for stage, label in STAGES.items()},
            "peak memory, GB": f"{own['peak_gb']:.2f}",
            "F, in 1e-3": f"{1e3 * own['F']:.3f}",
            "the engine, ns a voxel": f"{engine.figures['engine_ns']:.1f}",
            "its share of the arithmetic": f"{engine.figures['arithmetic_share']:.0%}",
        }
        if other := arguments.against and found[arguments.against]:
            columns[site]["the other version, s"] = " + ".join(f"{other[name]:.1f}" for name in COMMANDS)
            for key, label in (("all", "time"), ("peak_gb", "memory"), ("F", "F")):
                columns[site][f"{label}, as a share of its"] = f"{own[key] / other[key]:.3f}"
    print_columns("From the CT to an exported plan", columns)


if __name__ == "__main__":
    run_script(main)
