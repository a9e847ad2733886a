"""Measures the plans of docs/planning.md: the packaged specs, and ICR-LET on equal terms."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from reproduce_paper import names_from
from studies import benchmark_spec, print_columns, run_script, site_cases, site_parser

import letplan

Metrics = Mapping[str, Any]


def extremes(metrics: Metrics) -> str:
    """Cold, hot, outside and the ring's mean biological dose, in percent of the prescription."""
    target, ring = (metrics["structures"][name] for name in ("CTV", metrics["table"]["ring"]))
    doses_gy = (
        target["near_min_dose"],
        target["near_max_dose"],
        metrics["hot_spot"]["dose"],
        ring["mean_bio_dose"],
    )
    return " / ".join(f"{100 * dose_gy / metrics['prescription']['dose_gy']:.1f}" for dose_gy in doses_gy)


def packaged(site: str, case: Path) -> dict[str, str]:
    def plan(kind: str) -> str:
        return extremes(letplan.optimize(case, f"{site}{kind}.yaml").metrics)

    return {"`SITE.yaml`": plan(""), "`SITE-bio.yaml`": plan("-bio")}


def equal_terms(site: str, case: Path) -> dict[str, str]:
    """On a case with error scenarios, ICR-LET's worst D95 is enforced too."""
    spec = benchmark_spec(site)
    icr = letplan.optimize(case, spec, method="icr-let").metrics
    target, healthy = icr["structures"]["CTV"], icr["structures"]["Healthy"]
    goals = [
        {"structure": "CTV", "metric": "D98", "min": target["D98"]},
        {"structure": "CTV", "metric": "D2", "max": target["D2"]},
        {"structure": "CTV", "metric": "min", "min": target["min_dose"]},
        {"structure": "CTV", "metric": "max", "max": target["max_dose"]},
        {"structure": "Healthy", "metric": "max", "max": healthy["max_dose"]},
    ]
    if "scenarios" in icr:
        worst_gy = min(scenario["structures"]["CTV"]["D95"] for scenario in icr["scenarios"].values())
        goals.append({"structure": "CTV", "metric": "D95", "min": worst_gy, "robust": True})
        spec["robust"] = {"mode": "worst"}
    term = {"structure": "CTV1cm", "quantity": "bio_dose", "type": "mean_max", "value": 0, "weight": 1}
    spec |= {"let_objectives": [term], "goals": [goal | {"enforce": True} for goal in goals]}
    ours = letplan.optimize(case, spec, method="fast-let").metrics
    old_gy, new_gy = (metrics["structures"]["CTV1cm"]["mean_bio_dose"] for metrics in (icr, ours))
    return {
        "`icr-let`": extremes(icr),
        "`fast-let`, those limits enforced": extremes(ours),
        "change of ring b": f"{new_gy / old_gy - 1:+.1%}",
        "status": ours["status"],
    }


PARTS: dict[str, Callable[[str, Path], dict[str, str]]] = {
    "packaged": packaged,
    "equal": equal_terms,
}


def main() -> None:
    parser = site_parser(__doc__, "results/goals")
    parser.add_argument("--parts", type=names_from(tuple(PARTS)), default=tuple(PARTS), help=",".join(PARTS))
    arguments = parser.parse_args()
    cases = site_cases(arguments)
    print("Cold / hot / outside / ring b, in percent of the prescription.")
    for part in arguments.parts:
        print_columns(part, {site: PARTS[part](site, case) for site, case in cases.items()})


if __name__ == "__main__":
    run_script(main)
