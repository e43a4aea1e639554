"""What the tasks of a trial have done, in order and in the user's own terms.

    fork     'withdraw' starts, and waits at bank.py:12
    fork #2  'withdraw' starts, and waits at bank.py:12
    fork     'withdraw' ends

Each task is an *actor*, with a name that is the same in every trial that has gone the same way so
far. The switches of a schedule are named after the actors and their positions. Users keep such
schedules in their tests, so the wording of those two must not change.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import sysconfig
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import attrs
import trio
from trio.lowlevel import Task

from ..._nursery import FlatNursery
from ...node.core import Node
from ...observers import Fact, StepEnded, StepStarted
from ...runtime.workflow import WorkflowInterpreter
from .threads import ThreadSerializer

# Of a long story, only so many lines are shown.
_FIRST_LINES = 30
_LAST_LINES = 50
_AT_ITS_START = "at its start"
_OUR_PREFIX = "amrita_trio "  # The names of this package's own tasks begin with this.
# Some of those names end with the ids of interpreters, which differ from run to run.
_IDS = re.compile(r"( [0-9a-f]{8})? of [0-9a-f]{8}$")
_LIBRARY_FOLDERS = tuple(
    str(folder) + os.sep
    for folder in (
        Path(__file__).parents[2],
        Path(trio.__file__).parent,
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("purelib"),
    )
)


@attrs.define(eq=False)
class Actor:
    """One task. ``position`` says where it stands, as in ``before 'ship'``."""

    name: str
    label: str  # For the story: the name, and any name that the user has given to the task.
    position: str = _AT_ITS_START
    nodes: list[Node[Any]] = attrs.Factory(list)  # Those that it is running, innermost last.
    has_run_users_code: bool = False  # Outside any node.


@attrs.define
class _Line:
    """What one actor has done in one turn, in one ``node`` or outside any."""

    time: float
    actor: str
    node: Node[Any] | None
    deeds: list[str]

    def text(self) -> str:
        deeds = self.deeds
        if deeds == ["starts", "ends"]:
            deeds = ["runs"]
        text = deeds[-1]
        if len(deeds) > 1:
            text = f"{', '.join(deeds[:-1])}, and {text}"
        if self.node is None:
            return text
        return f"{self.node.name!r} {text}"


class Interleaving(trio.abc.Instrument):
    """Owns the actors of one trial, and the story of what they have done.

    As an observer it learns of the steps, and as a Trio instrument of the tasks and their waits. It
    writes lines only while ``is_recording``.
    """

    def __init__(self, threads: ThreadSerializer) -> None:
        self.is_recording = False
        self._threads = threads
        self._actors: dict[Task, Actor] = {}
        self._top_task: Task | None = None
        self._name_counts: Counter[tuple[str, Task]] = Counter()  # By name and parent.
        self._lines: list[_Line] = []
        self._open_line: _Line | None = None  # The last line, if it is of the present turn.

    def __str__(self) -> str:
        texts = []
        for text, repeats in itertools.groupby(self._texts()):
            count = len(list(repeats))
            texts.append(text if count == 1 else f"{text} ({count:,} times)")
        left_out = len(texts) - _FIRST_LINES - _LAST_LINES
        if left_out > 1:
            texts[_FIRST_LINES:-_LAST_LINES] = [f"({left_out:,} lines are left out)"]
        return "\n".join(f"  {text}" for text in texts)

    def _texts(self) -> Iterator[str]:
        width = max((len(line.actor) for line in self._lines), default=0)
        time = 0.0
        for line in self._lines:
            if line.time != time:
                time = line.time
                yield f"(at {time:.10g} s)"
            yield f"{line.actor:{width}}  {line.text()}"

    # The actors

    def begin_with(self, task: Task) -> None:
        """Name the task that plays the scenario. All other actors descend from it."""
        self._top_task = task
        self._actors[task] = Actor("the run", "the run")

    def knows(self, task: Task) -> bool:
        """Whether the task is an actor, and not one of Trio's own."""
        return task in self._actors

    def actor_of(self, task: Task) -> Actor:
        return self._actors[task]

    def task_spawned(self, task: Task) -> None:
        if task.parent_nursery is None:
            return
        parent = task.parent_nursery.parent_task
        if parent not in self._actors:
            return
        name = _name_of_task(task)
        self._name_counts[name, parent] += 1
        if self._name_counts[name, parent] > 1:
            name += f" #{self._name_counts[name, parent]}"
        if parent is not self._top_task:
            name += f" in {self._actors[parent].name}"
        label = name
        if not (_has_a_name_of_ours(task) or task.name.endswith(_function_of(task))):
            label += f" ({task.name!r})"
        self._actors[task] = Actor(name, label)
        if task.name.startswith(f"{_OUR_PREFIX}fork ") and trio.lowlevel.in_trio_task():
            self.note(f"makes {name}")

    def note_boundary(self, task: Task, next_node: Node[Any] | None) -> None:
        if next_node is None:
            self._actors[task].position = "between two steps"
        else:
            self._actors[task].position = f"before {next_node.name!r}"

    # The story

    def note(self, deed: str) -> None:
        """Tell what the present task does, in the node that it is running if there is one."""
        actor = self._actors.get(trio.lowlevel.current_task())
        if actor is not None:
            self._add(actor, deed)

    def note_outside_event(self, text: str) -> None:
        """Tell something that no actor has done, such as a fault."""
        if self.is_recording:
            self._start_line(_Line(trio.current_time(), "", None, [text]))

    def observe(self, fact: Fact) -> None:
        if not isinstance(fact, StepStarted | StepEnded):
            return
        actor = self._actors.get(trio.lowlevel.current_task())
        if actor is None:
            return
        if isinstance(fact, StepStarted):
            actor.nodes.append(fact.node)
            actor.position = f"in {fact.node.name!r}"
            self._open_line = None
            self._add(actor, "starts")
        else:
            self._add(actor, _how_it_ended(fact.error))
            actor.nodes.pop()
            actor.position = f"after {fact.node.name!r}"

    def task_exited(self, task: Task) -> None:
        actor = self._actors.get(task)
        if actor is not None and (actor.has_run_users_code or _is_the_users(task)):
            self._add(actor, "ends")

    def after_task_step(self, task: Task) -> None:
        actor = self._actors.get(task)
        if actor is not None:
            if self.is_recording:
                self._note_wait(task, actor)
            if actor.position == _AT_ITS_START:
                actor.position = "after a wait"
        self._open_line = None

    def _note_wait(self, task: Task, actor: Actor) -> None:
        if task in self._threads.tasks_in_threads:
            # Outside a node, the top task uses a thread only to set a durable run up.
            if actor.nodes or task is not self._top_task:
                self._add(actor, "works in a thread")
            return
        place = _where_users_code_waits(self._threads.last_frames)
        if place is None:
            return
        if not actor.nodes:
            actor.has_run_users_code = True
        if self._open_line is None:
            self._add(actor, "starts" if actor.position == _AT_ITS_START else "runs on")
        self._add(actor, f"waits at {place}")

    def _add(self, actor: Actor, deed: str) -> None:
        if not self.is_recording:
            return
        node = actor.nodes[-1] if actor.nodes else None
        line = self._open_line
        if line is not None and line.actor == actor.label and line.node is node:
            line.deeds.append(deed)
        else:
            self._start_line(_Line(trio.current_time(), actor.label, node, [deed]))

    def _start_line(self, line: _Line) -> None:
        self._lines.append(line)
        self._open_line = line


def _is_the_users(task: Task) -> bool:
    return not task.name.startswith(_OUR_PREFIX)


def _has_a_name_of_ours(task: Task) -> bool:
    return task.name.startswith((_OUR_PREFIX, "provider ")) and task.name.isprintable()


def _function_of(task: Task) -> str:
    return str(getattr(task.coro, "__name__", ""))


def _name_of_task(task: Task) -> str:
    """A name that the user has given could have an id in it, so this goes by the function."""
    if _has_a_name_of_ours(task):
        return _IDS.sub("", task.name).removeprefix(_OUR_PREFIX)
    qualified_name = getattr(task.coro, "__qualname__", None)
    if qualified_name == WorkflowInterpreter.run.__qualname__:
        return "interpreter"
    if qualified_name == FlatNursery._supervise.__qualname__:
        return "helper"  # It comes from ``pc.start_soon``.
    return f"task {_function_of(task)!r}"


def _how_it_ended(error: BaseException | None) -> str:
    if error is None:
        return "ends"
    if isinstance(error, trio.Cancelled):
        return "is cancelled"
    if isinstance(error, Exception):
        return f"raises {type(error).__name__}"
    return "is left"  # The run is being stopped, interrupted or parked.


def _where_users_code_waits(frames: list[FrameType]) -> str | None:
    """The file and the line of the innermost ``await`` that is not in a library."""
    for frame in reversed(frames):
        file_name = _users_file_name(frame.f_code.co_filename)
        if file_name is not None:
            return f"{file_name}:{frame.f_lineno}"
    return None


@functools.lru_cache(maxsize=1000)
def _users_file_name(path: str) -> str | None:
    """The file's name as it can be shown, or None for the file of a library."""
    if path.startswith(_LIBRARY_FOLDERS):
        return None
    name = os.path.basename(path)
    return name if name.isprintable() else repr(name)
