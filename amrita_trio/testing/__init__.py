"""Tools for fuzzing workflows, middleware and instructions. Needs the ``testing`` extra."""

try:
    from ._operator import Action, Operator, operator_actions
except ModuleNotFoundError as error:  # pragma: no cover
    raise ImportError(
        'amrita_trio.testing needs hypothesis: install "amrita-trio[testing]"'
    ) from error

from ._model import predict
from ._program import Outcome, Program
from ._recorder import Record, Recorder
from ._strategies import programs
from ._world import World

__all__ = [
    "Action",
    "Operator",
    "Outcome",
    "Program",
    "Record",
    "Recorder",
    "World",
    "operator_actions",
    "predict",
    "programs",
]
