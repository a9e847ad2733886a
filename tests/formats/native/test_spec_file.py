import json
import random
import re

import pytest

from letplan.formats.native.spec_file import find_spec, load_spec, packaged_specs
from letplan.model.errors import InputError
from letplan.spec.resolve import resolve
from tests.tiny import SPEC, tiny_case

CLEAN = """\
version: 1
prescription: {target: CTV, dose: 60.5 Gy, fractions: 30}
aliases:
  Spine: [Rückenmark, NO, 007, Lung L/R, Cord]
structures:
  Ring0.6: {ring: CTV, mm: 6}
objectives:
  - {structure: CTV, type: dvh_min, value: 100%, volume: 95%, weight: 1e-3}
  - structure: Spine
    type: eud_max
    a: 8
    value: 20.25
    weight: 0.5
goals:
  - {structure: Spine, metric: D0.03cc, max: 45, enforce: true}
rbe_model: {name: mcnamara, alpha_beta: {default: 3, CTV: 10}}
min_spot_protons: 5e6
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "s.yaml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_spec(path, overrides)

    return load


def test_values_get_the_type_of_their_key(load):
    data = load(CLEAN).to_dict()
    assert data["aliases"] == {"Spine": ["Rückenmark", "NO", "007", "Lung L/R", "Cord"]}
    assert (data["min_spot_protons"], data["objectives"][0]["weight"]) == (5e6, 0.001)
    assert data["prescription"] == {"target": "CTV", "dose": 60.5, "fractions": 30, "rbe": 1}
    assert (data["normalize"], data["solver"]["method"]) == ("D95", "icr-let")


def test_the_resolved_spec_loads_again(load):
    spec = load(CLEAN)
    assert load_spec(json.loads(json.dumps(spec.to_dict()))) == spec == load(json.dumps(spec.to_dict()))
    assert load(CLEAN, "objectives.0.weight=2") != spec


VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "stray byte": b"# 3 \xb5m\n" + CLEAN.encode(),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tab indent": CLEAN.replace("  ", "\t"),
    "tab for four": CLEAN.replace("    ", "\t"),
    "tab after dash": CLEAN.replace("  - ", "-\t").replace("    ", "\t"),
    "tab after colon": CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "capitals": re.sub(r"\b[a-z_]+:|dvh_min|true|mcnamara|Gy", lambda m: m[0].upper(), CLEAN),
    "unit spacing": CLEAN.replace("%", " %").replace(" Gy", "Gy"),
    "decimal commas": re.sub(r"(?<!Ring0)\.", ",", CLEAN),
    "quotes": CLEAN.replace("5e6", "'5e6'").replace("NO", "\u201cNO\u201d").replace("007", '"007"'),
    "document marks": f"\n\n# title\n---\n{CLEAN}...\n---\n",
    "empty sections": CLEAN + "let_objectives:\nsolver:\nrobust:\n",
    "merge": CLEAN.replace("{structure: CTV,", "{<<: {structure: CTV, weight: 9},"),
    "anchor": CLEAN.replace("target: CTV", "target: &t CTV").replace("ring: CTV", "ring: *t"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_give_the_same_spec(load, name):
    assert load(VARIANTS[name]) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("objectives", "objectivs", 7, "unknown key 'objectivs'. Did you mean 'objectives'"),
        ("    weight", "    wieght", 13, "Did you mean 'weight'"),
        ("eud_max", "eud_mx", 10, "Did you mean 'eud_max'"),
        ("weight: 0.5", "weight: -0.5", 13, "negative"),
        ("weight: 0.5", "weight: .nan", 13, "not a number"),
        ("weight: 0.5", "weight:", 13, "has no value"),
        ("weight: 1e-3", "weight: 1,500", 8, "ambiguous"),
        ("weight: 1e-3", "weight:1", 8, "space after the colon"),
        ("    weight: 0.5\n", "", 9, "'weight' is missing"),
        ("    a: 8\n", "", 9, "needs the key 'a'"),
        ("a: 8", "a: 0", 11, "exponent"),
        ("volume: 95%", "volume: 95", 8, "lacks its unit"),
        ("dvh_min", "l2", 8, "'volume' belongs to"),
        ("fractions: 30", "fractions: 2.5", 2, "whole number"),
        ("60.5 Gy", "100%", 2, "in Gy"),
        ("ring: CTV, mm: 6", "ring: CTV", 6, "this has: ring"),
        ("Ring0.6", "spine", 6, "an alias too"),
        ("enforce: true", "enforce: maybe", 15, "neither true nor false"),
        ("version: 1", "version: 2\nnew_key: 1", 1, "format version 2.*Upgrade"),
        ("5e6\n", "5e6\nMin_Spot_Protons: 0\n", 18, "given twice, first on line 17"),
        ("mm: 6", "mm: 6, mm: 7", 6, "given twice"),
        ("5e6\n", "5e6\nnormalize:\n", 18, "has no value"),
        ("5e6\n", "5e6\nnormalize: D2cc\n", 18, "no normalisation"),
        ("5e6\n", "5e6\nlet: {dose_floor: 0}\n", 18, "above 0"),
        ("5e6\n", "5e6\nrobust: worst\n", 18, r"pairs \(mode, setup_mm, "),
        ("5e6\n", "5e6\n---\nnormalize: none\n", 19, "second document"),
        ("5e6", "!!python/name:os.getcwd ''", 17, "tag"),
        ("    type", "   type", 10, "not valid YAML"),
        ("a: 8", "a: \x01", 11, "not plain text"),
        ("a: 8", "a: \x80", 11, "character"),
    ],
)
def test_faults_are_named_with_their_line(load, old, new, line, words):
    with pytest.raises(InputError, match=rf"s\.yaml, line {line}\b.*{words}"):
        load(CLEAN.replace(old, new))


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
MERGES = f"a: &a {dict.fromkeys(range(5000), 1)}\nb:\n" + "- <<: *a\n" * 5000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BOMB, "too many values"),
        (MERGES, "too many values"),
        ("a: &a [*a]", "refers to nothing"),
        ("[" * 500_000, "nested too deeply"),
        ("- " * 5000, "nested too deeply"),
        ("#" * 1_000_001, "too large"),
        ("a: " + "x" * 5000, "too long"),
        ("# nothing\n", "is empty"),
        ("- 1", "found a list"),
        ("a:\n  b:\n\tc: 1\n", "line 3: the meaning depends on the width of a tab"),
    ],
    ids=range(10),
)
def test_files_that_are_no_spec(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


def test_a_mapping_is_copied_and_held_to_the_limits():
    assert load_spec(SPEC, ["objectives.0.weight=7"]).objectives[0].weight == 7
    assert SPEC["objectives"][0]["weight"] == 1
    endless = {}
    endless["goals"] = endless
    with pytest.raises(InputError, match="nested too deeply"):
        load_spec(endless)


def test_set(load):
    spec = load(
        CLEAN,
        "normalize=none",
        "Objectives.1.WEIGHT=2,5",
        "objectives.0.value=105%",
        "structures.ring0.6.mm=9",
        "solver.iterations=5",
        "aliases.PTV1.5=[NO, 007]",
        "let_objectives.0={structure: CTV, type: l2, value: 0, weight: 1e-3}",
        "goals=null",
    )
    assert (spec.normalize, spec.solver.iterations, spec.goals) == ("none", 5, [])
    assert (spec.objectives[1].weight, spec.objectives[0].value) == (2.5, "105%")
    assert (spec.structures["Ring0.6"].mm, spec.aliases["PTV1.5"]) == (9, ["NO", "007"])
    assert spec.let_objectives[0].weight == 0.001


def test_set_changes_one_use_of_an_anchor(load):
    text = CLEAN.replace("objectives:", "objectives: &terms") + "let_objectives: *terms\n"
    spec = load(text, "let_objectives.1.weight=4")
    assert (spec.objectives[1].weight, spec.let_objectives[1].weight) == (0.5, 4)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("normalize", "KEY=VALUE"),
        ("normalize=", "has no value"),
        ("normalise=none", "Did you mean 'normalize'"),
        ("solvr.method=qn", "Did you mean 'solver'"),
        ("objectives.5.weight=1", "list with 2 items"),
        ("objectives.-1.weight=1", "list with 2 items"),
        ("objectives.2.weight=1", "is missing"),
        ("objectives.0.weight=-1", "negative"),
        ("objectives.0.type=l2", "'volume' belongs to"),
        ("objectives.0.structure=CVT", "Did you mean 'CTV'"),
        ("min_spot_protons.x=1", "one value"),
        ("goals=[", "not valid YAML"),
    ],
)
def test_a_faulty_set_is_named(load, override, words):
    with pytest.raises(InputError, match=f"overrides=..{re.escape(override)}.*{words}"):
        resolve(load(CLEAN, override), tiny_case(2))


def test_a_bare_name_means_a_packaged_spec_unless_it_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_spec("lung.yaml") == find_spec("lung") == packaged_specs()["lung.yaml"]
    with pytest.raises(InputError, match="no such file"):
        find_spec("./lung.yaml")
    with pytest.raises(InputError, match=r"Did you mean 'lung\.yaml'"):
        find_spec("lungs.yaml")
    (tmp_path / "lung.yaml").touch()
    assert find_spec("lung.yaml").resolve() == tmp_path / "lung.yaml"


def test_damage_gives_a_spec_or_a_message(load):
    rng, case = random.Random(0), tiny_case(2)
    words = re.findall(r"[\w.%]+|\W", CLEAN)
    odd = [*words, "[]", "{}", "~", "&a ", "*a", "<<", "? ", "\t", "1e400", "²", '"\\ud800"', "|", "0", "\0"]
    accepted = 0
    for _ in range(1200):
        damaged, overrides = list(words), []
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(len(damaged))] = rng.choice(odd)
        if rng.random() < 0.3:
            damaged = words
            overrides = [".".join(rng.choices(odd, k=rng.randint(1, 2))) + "=" + rng.choice(odd)]
        try:
            spec = load("".join(damaged), *overrides)
            resolve(spec, case)
        except InputError as error:
            assert re.search(r"s\.yaml, line \d|overrides=", str(error))
        else:
            assert load_spec(spec.to_dict()) == spec
            accepted += 1
    assert accepted > 20
