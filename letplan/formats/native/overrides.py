"""KEY=VALUE: changes to a spec before it is checked."""

from typing import Any

from letplan.formats.text.yaml_file import parse_yaml
from letplan.model.arguments import argument
from letplan.model.errors import InputError
from letplan.spec.places import Keys, Places, fold

# Below these stands a structure's name, which may hold dots, and nothing deeper.
_NAMED_LEAVES = (("aliases",), ("rbe_model", "alpha_beta"))
_LISTS = ("objectives", "let_objectives", "goals", "outcomes")


def apply_override(data: dict[str, Any], places: Places, override: str) -> None:
    """Change `data` in place. The index after a list's last item adds an item."""
    option = argument("overrides", override)
    dotted, equals, text = override.partition("=")
    parts = [part.strip() for part in dotted.split(".")]
    if not equals or not all(parts):
        raise InputError(f"{option}: write KEY=VALUE, as in normalize=none or objectives.0.weight=2.")
    value, _ = parse_yaml(text, option)
    holder: Any = data
    keys: Keys = ()
    made: Keys | None = None
    while True:
        if isinstance(holder, list):
            key: str | int = _index(holder, parts.pop(0), keys, option)
        elif isinstance(holder, dict):
            key, parts = _key(holder, parts, keys)
            holder.setdefault(key, None)
        else:
            raise InputError(
                f"{option}: {'.'.join(map(str, keys))} is one value and has no key '{parts[0]}'."
            )
        keys += (key,)
        if not parts:
            holder[key] = value
            places.set_option(made or keys, option)
            return
        if holder[key] is None:
            holder[key] = [] if holder is data and fold(str(key)) in _LISTS else {}
            made = made or keys
        holder = holder[key]


def _index(items: list[Any], part: str, keys: Keys, option: str) -> int:
    if not part.isdecimal() or len(part) > 9 or int(part) > len(items):
        has = f"{len(items)} items, counted from 0" if items else "no items"
        raise InputError(f"{option}: {'.'.join(map(str, keys))} is a list with {has}; there is no '{part}'.")
    if int(part) == len(items):
        items.append(None)
    return int(part)


def _key(section: dict[str, Any], parts: list[str], keys: Keys) -> tuple[str, list[str]]:
    """The key that the first parts name, and the parts that are left."""
    existing = {fold(key): key for key in section}
    for length in range(len(parts), 0, -1):
        if key := existing.get(fold(".".join(parts[:length]))):
            return key, parts[length:]
    if tuple(fold(str(key)) for key in keys) in _NAMED_LEAVES:
        return ".".join(parts), []
    return parts[0], parts[1:]
