"""Finding faults in workflows, middleware and instructions. Needs the ``testing`` extra."""

try:
    from ._operator import Action, Operator, operator_actions
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError(
        'amrita_trio.testing needs hypothesis: install "amrita-trio[testing]"'
    ) from error

from ._explore.scenario import DurableRun, InjectedError, Signal, Trial
from ._explore.search import Report, explore
from ._explore.state_machine import state_machine
from ._programs.model.evaluator import predict
from ._programs.program import Outcome, Program
from ._programs.strategies import programs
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
