"""Applying an operator's ``change`` to the state in a save, for an edit or a fork.

The position is left as it is stored, so this needs neither the run's graph nor its extras. There is
no I/O here. The result is a whole save, which has been loaded again to show that it can be.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import attrs

from .._values._extras import extras_in, is_unknown_to_class
from .._values._hints import fits
from .._values._walk import walk
from ._claim.document import RunDocument
from ._elsewhere import call_where_it_belongs
from ._handle import Stored
from ._state.differences import StateDifference, differences
from ._state.keeper import StateKeeper
from ._state.type_check import WrongValue, new_among, wrong_values
from ._store import RunRefuses
from ._workflow import Workflow, loaded_keeper

S = TypeVar("S")

_MOST_NAMED = 10  # How many fields a message or a record names.


@attrs.frozen
class Revision(Generic[S]):
    """A save with its changed state. ``state`` is what the run's next owner will load."""

    stored: Stored
    state: S
    differences: list[StateDifference]

    @property
    def changed_fields(self) -> str:
        """Only the outermost fields are named, since a dict's keys may be personal data."""
        names = dict.fromkeys(str(each.path[0]) for each in self.differences if each.path)
        return _listed(names, ", ") or "the state"


def check_change(change: object) -> None:
    if not callable(change):
        raise TypeError(
            f"change must be a function that is given the state, not a {type(change).__name__}"
        )


async def revise(
    workflow: Workflow[S], stored: Stored, run_id: str, change: Callable[[S], object]
) -> Revision[S]:
    document = RunDocument(stored, run_id)
    if stored.workflow is None:
        _check_is_the_runs_class(workflow.state, document)
    keeper = loaded_keeper(workflow, stored, run_id)
    # A class may have gained a field whose default is one object for all its instances. After a
    # save and a load each has its own, so that changing one in place changes no other.
    resaved = await _with_state(stored, run_id, keeper)
    if resaved.document != stored.document:
        keeper = loaded_keeper(workflow, resaved, run_id)
    old_data = keeper.as_data()
    old_labels = keeper.labels
    old_wrong_values = wrong_values(keeper.state, workflow.state)

    returned = await _apply(change, keeper, workflow.state)

    found = list(differences(old_data, keeper.as_data()))
    if not found and returned is not None:
        raise TypeError(
            f"change has left the state as it was, and has returned a {type(returned).__name__}; "
            f"change the state in place, or return a new {workflow.state.__name__}"
        )
    _refuse(new_among(wrong_values(keeper.state, workflow.state), old_wrong_values), workflow.state)
    revised = await _with_state(resaved, run_id, keeper)
    reloaded = loaded_keeper(workflow, revised, run_id)
    _check_links(document, old_labels, reloaded.labels)
    return Revision(revised, reloaded.state, found)


def _check_is_the_runs_class(kind: type, document: RunDocument) -> None:
    """No name ties a run of ``run_durable`` to a workflow, and a load forces any class on it."""
    stored_name = document.class_of_state()
    if stored_name not in (None, kind.__qualname__):
        raise RunRefuses(
            f"the state of run {document.run_id!r} is a {stored_name}, and this workflow's is a "
            f"{kind.__qualname__}; pass a Workflow with the run's own class"
        )


async def _with_state(stored: Stored, run_id: str, keeper: StateKeeper[S]) -> Stored:
    document = RunDocument(stored, run_id)
    text = await document.with_state_of(keeper)
    return attrs.evolve(stored, document=text, parts=document.parts)


async def _apply(change: Callable[[S], object], keeper: StateKeeper[S], kind: type[S]) -> object:
    """Call the change, and give the keeper its outcome. Returns any result that is not a state."""
    old_objects = _objects_in(keeper)
    try:
        returned = await call_where_it_belongs(change, keeper.state)
    except Exception as error:
        error.add_note("This was raised by the change to a run's state. Nothing has been saved.")
        raise
    if inspect.isawaitable(returned):
        if inspect.iscoroutine(returned):
            returned.close()  # Python would warn that it was never awaited.
        raise TypeError("change must not be async; fetch what it needs first, and use a plain def")

    new_objects = _objects_in(keeper)
    _refuse(_added_attributes(old_objects, new_objects), kind)
    if returned is keeper.state:
        return None
    # ``pop`` and ``setdefault`` return a part of the state, which may well be of the state's class.
    is_a_part = id(returned) in old_objects or id(returned) in new_objects
    if is_a_part or not fits(type(returned), kind):
        return returned
    keeper.replace_with(returned)
    return None


@attrs.frozen
class _ObjectInState:
    value: Any  # This keeps the object alive, and so its id its own.
    extras: Collection[str]  # The names of its attributes that are not fields.


def _objects_in(keeper: StateKeeper[Any]) -> dict[int, _ObjectInState]:
    """The records and collections in the state, by their id."""
    objects = {}
    for _, value, form, head, body in walk(keeper.state, keeper.reader):
        is_record = form is not None and form.keys_are_attributes
        objects[id(value)] = _ObjectInState(value, extras_in(head, body) if is_record else ())
    return objects


def _added_attributes(
    before: dict[int, _ObjectInState], after: dict[int, _ObjectInState]
) -> list[WrongValue]:
    """A save would keep ``order.adress = ...`` as an extra attribute, which no step would read."""
    added = []
    for object_id in before.keys() & after.keys():
        kind = type(after[object_id].value)
        for name in after[object_id].extras:
            if name not in before[object_id].extras and is_unknown_to_class(kind, name):
                added.append(WrongValue(name, f"is no field of {kind.__name__}", None))
    return added


def _refuse(wrong: list[WrongValue], kind: type) -> None:
    if wrong:
        problems = _listed([str(each) for each in wrong], "; ")
        raise TypeError(f"the changed state does not fit {kind.__name__}: {problems}")


def _listed(texts: Collection[str], separator: str) -> str:
    shown = list(texts)[:_MOST_NAMED]
    if len(texts) > len(shown):
        shown.append(f"and {len(texts) - len(shown)} more")
    return separator.join(shown)


def _check_links(document: RunDocument, old_labels: set[str], new_labels: set[str]) -> None:
    """Refuse a change that has taken an object out of the state while the position holds it.

    The position has a copy of each such object, and a load would fall back on that. The run would
    then work on a value that the operator has replaced, and its edits would miss the state.
    """
    lost_labels = old_labels - new_labels
    if not lost_labels:
        return
    unvisited = document.held_values()
    while unvisited:
        data = unvisited.pop()
        if isinstance(data, list):
            unvisited += data
        elif isinstance(data, dict):
            label = data.get("id") if "$" in data else None
            if label in lost_labels:
                raise RunRefuses(
                    f"the change removes or replaces an object that run {document.run_id!r} is "
                    "working on, such as an item of a MAP that is under way; change its fields in "
                    "place, or fork the run from a step before it took that object"
                )
            # What is within an object of the state is loaded from there, and not from the copy.
            if label not in new_labels:
                unvisited += data.values()
