"""Small reports to test."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
from scipy import sparse

from letplan.analysis.evaluator import score_plan
from letplan.analysis.unprescribed import unprescribed_spec
from letplan.model.case import Structure
from letplan.model.matrix import Influence, SparseMatrix
from letplan.model.plan import Plan
from letplan.report.content import report_of
from letplan.workflows.evaluate import evaluate
from tests.tiny import SPEC, dense, tiny_case

NAMES = ("<b>bold</b></script>", "$x^$", "[red]", "=1+1", "_low", "a/b", "脊髄\x1b")


def scored(case, spec=SPEC, seed=0, method=None) -> Plan:
    """Random weights, scored in memory."""
    weights = np.random.default_rng(seed).uniform(8, 24, case.n_spots)
    given = Plan(method, spec, None, "", case.grid, weights, weights, {}, {})
    plan = evaluate(case, given, spec)
    notices = [text for text in plan.metrics["notices"] if not text.startswith("Warning")]
    return replace(plan, metrics={**plan.metrics, "notices": notices})


def recomputed(case) -> Plan:
    """A plan as `recompute` gives it with no spec. Its reference is 10% hotter, and lacks the last slice."""
    weights = np.random.default_rng(0).uniform(8, 24, case.n_spots)
    spec = unprescribed_spec(case, 30, float((30 * dense(case.influence)[0] @ weights).max()))
    metrics, maps, _ = score_plan(case, spec, None, weights[None])
    maps["reference_dose"], maps["gamma"] = 1.1 * maps["dose"], maps["dose"] / 50
    maps["reference_dose"][-1] = np.nan
    maps |= {f"beam{beam}_dose": share * maps["dose"] for beam, share in enumerate((0.25, 0.75))}
    criteria = [{"dose_percent": 3, "distance_mm": 3, "pass_percent": 61.25}]
    metrics |= {"gamma": {"reference": "RD.dcm", "criteria": criteria}}
    return Plan(None, spec.mapping, None, "", case.grid, weights, weights, maps, metrics)


def report(case, *plans):
    return report_of(plans, [case] * len(plans), [None] * len(plans))


def skip_drawing(monkeypatch):
    """For tests that look at no picture: drawing takes nearly all the time of a report."""
    monkeypatch.setattr("letplan.report.page.render", lambda draw, formats: dict.fromkeys(formats, b""))


def with_odd_names(case):
    organs = dict.fromkeys(NAMES, case.structures["Cord"])
    return replace(case, name="<i>$case$</i>", structures={**case.structures, **organs})


def with_unfilled_rows():
    """Two scenarios that hold all rows but those of the cord."""
    case = tiny_case(shifts={"x+": (0, 0, -1), "z-": (0.5, 0, 0)})
    filled = ~case.structures["Cord"].mask
    return replace(case, scenarios={name: replace(s, filled=filled) for name, s in case.scenarios.items()})


def with_one_hot_voxel(zyx):
    """Every spot gives its dose to one voxel, at 3 keV/um. The target is the whole grid."""
    case = tiny_case()
    dose = np.zeros((case.grid.n_voxels, case.n_spots))
    dose[np.ravel_multi_index(zyx, case.grid.shape_zyx)] = 0.004
    matrices = (SparseMatrix.from_scipy(sparse.csc_array(values)) for values in (dose, 3.0 * (dose > 0)))
    whole = Structure("target", np.ones(case.grid.shape_zyx, dtype=bool))
    spec = {"prescription": SPEC["prescription"], "objectives": SPEC["objectives"][:1]}
    return replace(case, influence=Influence(*matrices), structures={"CTV": whole}), spec


class Page(HTMLParser):
    """The tags of a page, its visible text, and the rows of its tables by section."""

    def __init__(self, content):
        super().__init__()
        self.tags, self.text, self.rows = [], "", {}
        self._section = self._row = None
        self._hidden = False
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._hidden = tag in ("script", "style")
        if tag == "section":
            self._section = self.rows.setdefault(dict(attrs)["id"], [])
        elif tag == "tr":
            self._section.append(row := [])
            self._row = row
        elif tag in ("td", "th"):
            self._row.append("")

    def handle_endtag(self, tag):
        self._hidden = False
        if tag == "tr":
            self._row[:] = [cell.strip() for cell in self._row]
            self._row = None

    def handle_data(self, data):
        if not self._hidden:
            self.text += data
        if self._row:
            self._row[-1] += data

    def row(self, section, heading):
        return next(row[1:] for row in self.rows[section] if row[0] == heading)
