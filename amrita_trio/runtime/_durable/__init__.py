"""All that ``durable/`` may use of the private parts of ``runtime/`` and ``machine/``.

The two sides meet in three classes, and pass each other nothing but plain data:

    DurableInterpreter   ``durable/`` calls it to restore, run, park and abort a run, and to
                         exchange signals and waits with the run's inbox.
    PositionSink         ``durable/`` implements it. It is given each position as JSON-ready data.
    RunStorage           ``durable/`` implements it. It does all the I/O that a run asks for.

The other names are rules and helpers that have no state of a run in them. A test refuses any
import in ``durable/`` that goes around this module.
"""

from ...machine._admission import Admission, ListedSignal, ListedWait, admit, refusal_of_payload
from ...machine._codec import Position, position_of
from ...machine._new_waits import renew_waits
from ...machine._on_error import OnError, check_on_error
from ...machine._repair_plan import RepairPlan, RepairPlanner, RepairRefusal, UnknownPlace
from ...machine._repeats import FinishedStep, StepHistory, forecast
from ...machine._shape import Shape, shape_of_graph
from ...machine._snapshot import FORMAT, OnChange, check_format, check_on_change
from ...machine._standing import Standing, read_standings, stands_at_children
from .._api.streaming import output_during
from .._containment import contains_exits, is_from_outside, unwrapped
from .inbox_sync import InboxChanges, SentSignal, story_of_sending
from .interpreter import DurableInterpreter, means_parked, upcoming_step
from .positions import PositionSink, digest_of_shape, tag_in_shape
from .saver import RunStorage

__all__ = [  # noqa: RUF022 - grouped by subject
    # Running one run
    "DurableInterpreter",
    "PositionSink",
    "RunStorage",
    "InboxChanges",
    "SentSignal",
    "story_of_sending",
    "means_parked",
    "upcoming_step",
    "output_during",
    # Whether a signal may enter an inbox
    "Admission",
    "ListedSignal",
    "ListedWait",
    "admit",
    "refusal_of_payload",
    # The keywords that a durable run shares with an interpreter
    "OnChange",
    "OnError",
    "check_on_change",
    "check_on_error",
    # Stored shapes and positions
    "FORMAT",
    "Position",
    "Shape",
    "check_format",
    "digest_of_shape",
    "position_of",
    "renew_waits",
    "shape_of_graph",
    "tag_in_shape",
    # What an operator's retry would do, as told by a stored shape and position
    "FinishedStep",
    "RepairPlan",
    "RepairPlanner",
    "RepairRefusal",
    "Standing",
    "StepHistory",
    "UnknownPlace",
    "forecast",
    "read_standings",
    "stands_at_children",
    # Keeping what a node raises within its own run
    "contains_exits",
    "is_from_outside",
    "unwrapped",
]
