"""What the user touches: everything the command does is one call here.

Names are imported on first use, which keeps `queuewright --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from queuewright.studies.api import (
        evaluate,
        figures,
        fit,
        load_result,
        objective,
        optimize,
        plot,
        report,
        sweep,
    )
    from queuewright.studies.catalogue import example, list_examples
    from queuewright.studies.fitting.result import LogFit
    from queuewright.studies.study import Study, load_study
    from queuewright.studies.sweeps.result import SweepResult

__all__ = [
    "LogFit",
    "Study",
    "SweepResult",
    "evaluate",
    "example",
    "figures",
    "fit",
    "list_examples",
    "load_result",
    "load_study",
    "objective",
    "optimize",
    "plot",
    "report",
    "sweep",
]

# The module of each name that is not in `api`.
_HOMES = {
    "LogFit": "fitting.result",
    "Study": "study",
    "SweepResult": "sweeps.result",
    "example": "catalogue",
    "list_examples": "catalogue",
    "load_study": "study",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
