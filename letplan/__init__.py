"""Dose and LET optimisation of scanned proton plans. Research software, not a medical device.

The public API is what `__all__` lists; docs/scripting.md describes it. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from letplan.model.about import __version__
from letplan.model.errors import InputError, LetplanError, RunError
from letplan.model.monitor import Monitor

if TYPE_CHECKING:
    from letplan.formats.native.case_file import read_case
    from letplan.formats.native.result import read_plan
    from letplan.model.case import Case
    from letplan.model.plan import Plan
    from letplan.workflows.batch.run import batch
    from letplan.workflows.build import build
    from letplan.workflows.compare import compare
    from letplan.workflows.evaluate import evaluate
    from letplan.workflows.export import export
    from letplan.workflows.importing.import_case import import_case
    from letplan.workflows.inspect import inspect
    from letplan.workflows.optimize import optimize
    from letplan.workflows.phantom import phantom
    from letplan.workflows.recompute import recompute
    from letplan.workflows.replan import replan
    from letplan.workflows.report import write_report
    from letplan.workflows.sweep import sweep

__all__ = [
    "Case",
    "InputError",
    "LetplanError",
    "Monitor",
    "Plan",
    "RunError",
    "__version__",
    "batch",
    "build",
    "compare",
    "evaluate",
    "export",
    "import_case",
    "inspect",
    "optimize",
    "phantom",
    "read_case",
    "read_plan",
    "recompute",
    "replan",
    "sweep",
    "write_report",
]

# Loaded on first use, so that `letplan --help` waits for no numerical library.
_MODULES = {
    "Case": "model.case",
    "Plan": "model.plan",
    "read_case": "formats.native.case_file",
    "read_plan": "formats.native.result",
    "batch": "workflows.batch.run",
    "import_case": "workflows.importing.import_case",
    "write_report": "workflows.report",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'letplan' has no attribute '{name}'")
    return getattr(importlib.import_module(f"letplan.{_MODULES.get(name, f'workflows.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
