"""Text and numbers in the forms that DICOM allows."""

import functools
import unicodedata
from collections.abc import Iterable

from pydicom.valuerep import format_number_as_ds


@functools.lru_cache(2**12)  # the points of contours repeat a few coordinates
def decimal(value: float) -> str:
    """A decimal string, which holds 16 characters at most."""
    return format_number_as_ds(float(value)).removesuffix(".0")


def decimals(values: Iterable[float]) -> list[str]:
    return list(map(decimal, values))


def line(text: str, max_bytes: int) -> str:
    """Text for one value of a string element, where a backslash would start the next value."""
    return paragraph(text.replace("\\", "/"), max_bytes)


def paragraph(text: str, max_bytes: int) -> str:
    """Text with no control characters, cut between two characters so that its UTF-8 fits."""
    printable = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text).strip()
    return printable.encode()[:max_bytes].decode(errors="ignore").rstrip()
