"""The two ways in which a command fails without a traceback."""

import difflib
from collections.abc import Iterable


class LetplanError(Exception):
    """Base of the errors whose message is written for the user."""

    exit_status = 1


class InputError(LetplanError):
    """Bad input or usage. The message names the file, the place and the fix."""

    exit_status = 2


class RunError(LetplanError):
    """The input was fine, but the run ended with no usable result."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, and lists them."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    choices = f"Choose from: {', '.join(by_folded.values())}."
    return f"Did you mean '{by_folded[nearest[0]]}'? {choices}" if nearest else choices
