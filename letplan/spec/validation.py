"""Building blocks for checking a typed document with pydantic, where every value may come as text."""

from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from letplan.model.errors import InputError, suggest
from letplan.spec.places import Keys, Places, fold
from letplan.spec.units import describe, parse_amount

_FLAGS = dict.fromkeys(("true", "yes", "y", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "off", "0"), False
)
_MESSAGES_SHOWN = 5


class Misfit(ValueError):
    """A fault that lies at `keys`, counted from the section that is being checked."""

    def __init__(self, problem: str, *keys: str | int) -> None:
        super().__init__(problem)
        self.keys: Keys = keys


def number(unit: str = "", *, positive: bool = False, signed: bool = False) -> BeforeValidator:
    expected = "a number" + (f" in {unit}" if unit else "")
    expected += " above 0" if positive else "" if signed else " that is 0 or more"

    def read(given: object) -> float:
        value = parse_amount(given, ("", unit), expected, signed=signed).value
        if positive and value < 1e-15:
            raise ValueError(f"'{given}' is not {expected}.")
        return value

    return BeforeValidator(read)


def count(most: int) -> BeforeValidator:
    expected = f"a whole number from 1 to {most:,}"

    def read(given: object) -> int:
        value = parse_amount(given, ("",), expected).value
        if not value.is_integer() or not 1 <= value <= most:
            raise ValueError(f"'{given}' is not {expected}.")
        return int(value)

    return BeforeValidator(read)


def per_axis(read: Callable[[object], float]) -> BeforeValidator:
    """One number for all axes, or a list of three."""

    def sizes(given: object) -> float | list[float]:
        if not isinstance(given, list):
            return read(given)
        if len(given) != 3:
            raise ValueError("give one number, or three for x, y and z, as in [3, 3, 5].")
        return [read(size) for size in given]

    return BeforeValidator(sizes)


def choice(what: str, options: Iterable[str]) -> BeforeValidator:
    def read(given: object) -> str:
        text = _name(given)
        if text.lower() not in options:
            raise ValueError(f"there is no {what} '{text}'. {suggest(text, options)}")
        return text.lower()

    return BeforeValidator(read)


def _name(given: object) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | float) or not str(given).strip():
        raise ValueError(f"{describe(given)} is not a name.")
    return str(given).strip()


def _flag(given: object) -> bool:
    if str(given).strip().lower() not in _FLAGS:
        raise ValueError(f"{describe(given)} is neither true nor false.")
    return _FLAGS[str(given).strip().lower()]


def _one_or_more(given: object) -> object:
    if given is None or given == []:
        raise ValueError("this needs at least one name.")
    return given if isinstance(given, list) else [given]


def _no_key_twice(given: object) -> object:
    if isinstance(given, dict):
        seen: dict[str, str] = {}
        for key in given:
            if seen.setdefault(fold(key), key) != key:
                raise Misfit(f"'{key}' is given twice: letter case does not count. Remove one.", key)
    return given


Name = Annotated[str, BeforeValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(_one_or_more)]
Flag = Annotated[bool, BeforeValidator(_flag)]
DISTINCT_KEYS = BeforeValidator(_no_key_twice)


class Section(BaseModel):
    """A set of known keys, in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        fields = cls.model_fields
        if not isinstance(given, dict):
            raise ValueError(
                f"expected `key: value` pairs ({', '.join(fields)}), but found {describe(given)}."
            )
        _no_key_twice(given)
        values = {}
        for key, value in given.items():
            if fold(key) not in fields:
                hint = "Put a space after the colon." if ":" in key else suggest(key, fields)
                raise Misfit(f"unknown key '{key}'. {hint}", key)
            # Leaving a list or section empty is leaving it out. An empty number must not become a default.
            field = fields[fold(key)]
            if value is not None:
                values[fold(key)] = value
            elif field.default is not None and field.default_factory is None:
                raise Misfit(f"'{key}' has no value. Give one.", key)
        return values


_SectionT = TypeVar("_SectionT", bound=Section)


def validate(section: type[_SectionT], data: object, places: Places) -> _SectionT:
    """The checked section, or an InputError with a line for each of its first few faults."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        faults = error.errors()
        lines = [_message(fault, places) for fault in faults[:_MESSAGES_SHOWN]]
        if len(faults) > _MESSAGES_SHOWN:
            lines.append(f"There are {len(faults) - _MESSAGES_SHOWN} more faults.")
        raise InputError("\n".join(lines)) from None


def _message(fault: Mapping[str, Any], places: Places) -> str:
    keys = tuple(key for key in fault["loc"] if key != "[key]")
    if cause := fault.get("ctx", {}).get("error"):
        return f"{places.of(*keys, *getattr(cause, 'keys', ()))}: {cause}"
    if fault["type"] == "missing":
        return f"{places.of(*keys[:-1])}: the key '{keys[-1]}' is missing. Add it."
    need = {"list_type": "a list, with `- ` before each item", "dict_type": "`name: value` pairs"}
    if fault["type"] in need:
        return f"{places.of(*keys)}: expected {need[fault['type']]}, but found {describe(fault['input'])}."
    return f"{places.of(*keys)}: {fault['msg']}."
