"""The locks follow pyproject.toml. If one does not, run `make lock RENEW=`."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def applying(lines):
    parsed = (Requirement(line) for line in lines if not line.startswith(("#", "letplan")))
    return [(canonicalize_name(r.name), r.specifier) for r in parsed if not r.marker or r.marker.evaluate()]


def required(*extras):
    lines = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    return applying(PROJECT["dependencies"] + lines)


def locked(lock):
    text = (ROOT / "locks" / f"{lock}.txt").read_text(encoding="utf-8")
    assert "://" not in text, "a lock must serve any package index"
    return {name: Version(str(pin).removeprefix("==")) for name, pin in applying(text.splitlines())}


@pytest.mark.parametrize(("lock", "extras"), [("test", []), ("lowest", []), ("engines", ["dose"])])
def test_a_lock_pins_every_requirement_within_its_range(lock, extras):
    pins = locked(lock)
    for name, admitted in required("cluster", "test", *extras):
        assert pins[name] in admitted, name


def test_the_lowest_lock_holds_the_lower_bounds():
    pins = locked("lowest")
    for name, admitted in required("cluster"):
        assert [Version(each.version) for each in admitted if each.operator == ">="] == [pins[name]], name
