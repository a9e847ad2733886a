"""The private elements in our RT Ion Plans. All hold text; other programs pass over them."""

from pydicom import Dataset

_GROUP, _CREATOR = 0x300B, "letplan"

CASE_FINGERPRINT = 0x01  # in the plan
PROTONS_PER_MU = 0x02  # in the first control point of a layer in MU
CASE_RECIPE = 0x03  # in the plan


def write(dataset: Dataset, element: int, text: str) -> None:
    dataset.private_block(_GROUP, _CREATOR, create=True).add_new(element, "LO", text)


def read(dataset: Dataset, element: int) -> str | None:
    try:
        value = dataset.get_private_item(_GROUP, element, _CREATOR).value
    except KeyError:
        return None
    return (value.decode() if isinstance(value, bytes) else str(value)).strip(" \0")
