"""Turning whatever a library raises on a damaged file into a message."""

from collections.abc import Iterator
from contextlib import contextmanager

from letplan.model.errors import InputError, LetplanError


@contextmanager
def damaged_as(place: object, what: str) -> Iterator[None]:
    """Wrap only the reading of a file: parsers report damage with every kind of exception."""
    try:
        yield
    except LetplanError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{place} cannot be read as a {what} ({cause}). "
            "It may be damaged or cut off: save or copy it again."
        ) from error
