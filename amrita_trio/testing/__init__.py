"""Finding faults in workflows, middleware and instructions.

There are two tools. ``explore`` and ``state_machine``, in ``_explore/``, inject faults into a
user's workflow. ``programs`` and ``predict``, in ``_programs/``, generate workflows and say what
each should do.

Three names need Hypothesis, which is in the ``testing`` extra. Each is imported when it is first
asked for, so that the others work without it.
"""

import importlib
from typing import TYPE_CHECKING

from ._explore.report import Report
from ._explore.scenario import DurableRun, InjectedError, Signal, Trial
from ._explore.search import explore
from ._operator import Action, Operator
from ._programs.prediction import predict
from ._programs.program import Outcome, Program
from ._programs.world import World
from ._recorder import Record, Recorder

__all__ = [
    "Action",
    "DurableRun",
    "InjectedError",
    "Operator",
    "Outcome",
    "Program",
    "Record",
    "Recorder",
    "Report",
    "Signal",
    "Trial",
    "World",
    "explore",
    "operator_actions",
    "predict",
    "programs",
    "state_machine",
]

if TYPE_CHECKING:
    from ._explore.state_machine import state_machine
    from ._operator_strategy import operator_actions
    from ._programs.strategies import programs
else:
    # Type checkers must not see __getattr__, or they would accept any misspelt name.
    _MODULES_THAT_NEED_HYPOTHESIS = {
        "state_machine": "._explore.state_machine",
        "operator_actions": "._operator_strategy",
        "programs": "._programs.strategies",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES_THAT_NEED_HYPOTHESIS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            module = importlib.import_module(_MODULES_THAT_NEED_HYPOTHESIS[name], __name__)
        except ModuleNotFoundError as error:
            raise ImportError(
                'amrita_trio.testing needs hypothesis: install "amrita-trio[testing]"'
            ) from error
        return getattr(module, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
