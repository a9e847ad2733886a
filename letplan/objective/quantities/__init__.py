"""What can be optimised and mapped in a voxel. Each file here defines one `QUANTITY`."""

from importlib import import_module

from letplan.objective.quantities.quantity import Quantity

_FILES = ("dose", "let", "bio_dose", "let_dose", "rbe_dose", "dirty_dose", "polo_score")

QUANTITIES: dict[str, Quantity] = {name: import_module(f"{__name__}.{name}").QUANTITY for name in _FILES}
NAMED = [name for name, own in QUANTITIES.items() if not own.internal]  # those that a spec may use
