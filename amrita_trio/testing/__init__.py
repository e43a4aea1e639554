"""Finding faults in workflows, middleware and instructions. Needs the ``testing`` extra."""

try:
    from ._operator import Action, Operator, operator_actions
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError(
        'amrita_trio.testing needs hypothesis: install "amrita-trio[testing]"'
    ) from error

from ._explore import Report, explore
from ._model import predict
from ._program import Outcome, Program
from ._recorder import Record, Recorder
from ._scenario import DurableRun, InjectedError, Signal, Trial
from ._state_machine import state_machine
from ._strategies import programs
from ._world import World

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
