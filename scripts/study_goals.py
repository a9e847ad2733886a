"""Compares ICR-LET with minimising the ring's biological dose under enforced goals (docs/goals.md)."""

from typing import Any

from studies import benchmark_spec, print_columns, run_script, site_cases, site_parser, working_s

import letplan


def site_figures(site: str, case: letplan.Case, folder: Any) -> dict[str, str]:
    def run(name: str, spec: dict[str, Any], method: str, **more: Any) -> dict[str, Any]:
        output = folder / f"{site}-{name}"
        return dict(letplan.optimize(case, spec, method=method, output=output, force=True, **more).metrics)

    spec = benchmark_spec(site)
    icr = run("icr-let", spec, "icr-let")
    target = icr["structures"]["CTV"]
    goals = [
        {"structure": "CTV", "metric": "D98", "min": target["D98"], "enforce": True},
        {"structure": "CTV", "metric": "D2", "max": target["D2"], "enforce": True},
    ]
    term = {"structure": "CTV1cm", "quantity": "bio_dose", "type": "l2", "value": 0, "weight": 0.1}
    bio = spec | {"let_objectives": [term]}
    free, enforced = run("free", bio, "fast-let"), run("enforced", bio | {"goals": goals}, "fast-let")
    dose_only = run("dose-only", spec, "fast")
    held = run("held", spec, "fast-let", start=folder / f"{site}-dose-only", hold="3%")

    def change(before: dict[str, Any], after: dict[str, Any], structure: str, key: str) -> str:
        old, new = (metrics["structures"][structure][key] for metrics in (before, after))
        return f"{old:.2f} -> {new:.2f} ({new / old - 1:+.1%})"

    rows = {"target D98, Gy": ("CTV", "D98"), "target D2, Gy": ("CTV", "D2")}
    rows |= {"ring mean b, Gy": ("CTV1cm", "mean_bio_dose"), "ring mean LET": ("CTV1cm", "mean_let")}
    return {
        **{f"`icr-let` -> enforced: {label}": change(icr, enforced, *row) for label, row in rows.items()},
        "seconds, not enforced -> enforced": f"{working_s(free):.1f} -> {working_s(enforced):.1f}",
        **{f"`fast` -> `--hold 3%`: {label}": change(dose_only, held, *row) for label, row in rows.items()},
        "seconds of `--hold`": f"{working_s(held):.1f}",
        "goals missed": str(sum(not goal["met"] for goal in enforced["goals"] + held["goals"])),
    }


def main() -> None:
    arguments = site_parser(__doc__, "results/goals").parse_args()
    cases = site_cases(arguments)
    figures = {
        site: site_figures(site, letplan.read_case(path), arguments.output) for site, path in cases.items()
    }
    print_columns("Goals", figures)


if __name__ == "__main__":
    run_script(main)
