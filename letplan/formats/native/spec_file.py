"""Finding and reading a spec."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from letplan.formats.native.overrides import apply_override
from letplan.formats.text.yaml_file import load_yaml, plain_data
from letplan.model.arguments import argument
from letplan.model.errors import InputError, suggest
from letplan.spec.places import Places, fold
from letplan.spec.schema import Spec

FROM_PLAN = "from plan"
# Gives the values of these keys of the prescription. In the spec that it is handed they are 1.
FromPlan = Callable[[Spec, Collection[str]], Mapping[str, Any]]


def packaged_specs() -> dict[str, Path]:
    """The specs that come with letplan, by file name."""
    package = Path(__file__).resolve().parents[2]
    # Inside the package in a wheel, beside it in a checkout.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.name: path for path in sorted(folder.glob("*.yaml"))}


def find_spec(name: str | Path) -> Path:
    """The file of that name or else, for a bare name, the packaged spec."""
    path = Path(name)
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if str(name) != path.name:
        problem = "this is a folder, not a spec" if os.path.isdir(path) else "no such file. Check the path"
        raise InputError(f"{name}: {problem}.")
    packaged = packaged_specs()
    if found := packaged.get(path.name.lower()) or packaged.get(f"{path.name.lower()}.yaml"):
        return found
    raise InputError(f"{name}: no such file here, and no packaged spec. {suggest(path.name, packaged)}")


def load_spec(
    source: str | Path | Mapping[str, Any], overrides: Sequence[str] = (), from_plan: FromPlan | None = None
) -> Spec:
    """Read and check a spec. `overrides` are KEY=VALUE texts, applied in order."""
    data, places = spec_data(source)
    if isinstance(data, dict):
        for override in overrides:
            apply_override(data, places, override)
        _take_from_plan(data, places, from_plan)
    return Spec.from_data(data, places)


def spec_data(source: str | Path | Mapping[str, Any]) -> tuple[Any, Places]:
    """What a spec holds, not yet checked."""
    if isinstance(source, Mapping):
        places = Places()
        return plain_data(source, places.label), places
    data, places = load_yaml(find_spec(source))
    if data is None:
        raise InputError(f"{places.label} is empty. A spec needs a prescription and objectives.")
    return data, places


def is_from_plan(value: object) -> bool:
    return fold(str(value)).replace("_", " ") == FROM_PLAN


def _take_from_plan(data: dict[str, Any], places: Places, from_plan: FromPlan | None) -> None:
    """Fill in the dose and the fractions where the spec leaves them to a plan."""
    given = next((value for key, value in data.items() if fold(str(key)) == "prescription"), None)
    if not isinstance(given, dict):
        return
    keys = {
        fold(str(key)): key
        for key, value in given.items()
        if fold(str(key)) in ("dose", "fractions") and is_from_plan(value)
    }
    if not keys:
        return
    if from_plan is None:
        raise places.error(
            ("prescription", min(keys)),
            f"it is '{FROM_PLAN}', but no plan is given. "
            f"Write the value, or name a plan with {argument('start')}.",
        )
    given.update(dict.fromkeys(keys.values(), 1))
    found = from_plan(Spec.from_data(data, places), keys)
    given.update({key: found[name] for name, key in keys.items()})
