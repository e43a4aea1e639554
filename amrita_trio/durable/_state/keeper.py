"""The user's state: what of it has to be written, and how it comes back.

In format 2, the *root* of a stored state is ``{"types": <text>, "value": <data>}``. The data is as
``_values`` writes it, except that the body of a large value is kept in parts (see ``parts.py``).
"types" is the summary of the annotations at the time of the save (see ``annotations.py``), or the
key of a part that holds the summary. Format 1 was whatever the cattrs converter made of the state.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import cattrs
import trio

from ..._from_json import ReadingRules
from ..._from_json._cattrs import ConverterRules
from ..._values import plain
from ..._values._decoder import Decoder
from ..._values._encoder import Encoder
from ..._values._forms import ObjectReader
from ..._values._hints import is_typed_dict
from ..._values._names import split
from ..._values._refusal import NO_STACK, Refusal
from ...exceptions import SnapshotError
from .annotations import check_annotations, named_in
from .converted import ConvertedForm, explain, labels_within
from .converter import ConvertingCatalog
from .parts import KEY_PREFIX, PartReader, key_of
from .tracking.labels import Labels
from .tracking.tracker import StateTracker

S = TypeVar("S")

# How long a scan may keep Trio's other tasks waiting.
_SCAN_SECONDS = 0.004
# A longer summary becomes a part, so that it is not written again with every root. The annotations
# of an API client's models can name hundreds of classes.
_MAX_INLINE_SUMMARY = 300


class StateKeeper(Generic[S]):
    """Owns the live state of one run, and the tracker that knows what the store has of it.

    A save is one or more calls of ``scan``, until one returns True, and then ``drain``. The keeper
    does no I/O. It assumes that all that it has drained gets written, in that order.

    The state's class is fixed, and is checked when the keeper is made. The state itself is replaced
    by ``begin_with`` or a load, each of which starts a new tracker.
    """

    def __init__(
        self, state: S, converter: cattrs.BaseConverter | None, *, typed_dict: type | None = None
    ) -> None:
        """``typed_dict`` is the class of a state that is a dict, which cannot tell its own."""
        if typed_dict is not None and not (is_typed_dict(typed_dict) and isinstance(state, dict)):
            raise TypeError(f"state must be a dict of the TypedDict {typed_dict!r}")
        self._set_class(typed_dict or type(state), converter, state)
        self.begin_with(state)

    @classmethod
    def of_class(cls, kind: type[S], converter: cattrs.BaseConverter | None) -> StateKeeper[S]:
        """A keeper that has no state until ``begin_with`` or a load gives it one."""
        keeper = cls.__new__(cls)
        keeper._set_class(kind, converter, kind)
        return keeper

    def _set_class(self, kind: type, converter: cattrs.BaseConverter | None, given: object) -> None:
        """``given`` is what the user has passed: a state, or only its class."""
        self._catalog = ConvertingCatalog(converter)
        self._class = kind
        if not (is_typed_dict(kind) or self._catalog.is_record(kind)):
            raise TypeError(
                "state must be of a dataclass, an attrs class, a pydantic model or a TypedDict, "
                f"not {given!r:.200}"
            )
        self._summary = check_annotations(given, kind, self._catalog)
        self._types_entry = self._summary  # What the root has under "types".
        if len(self._summary) > _MAX_INLINE_SUMMARY:
            self._types_entry = key_of(self._summary)

    def reading_rules(self) -> ReadingRules:
        """The rules by which plain JSON is read, with the hooks of the user's converter."""
        if not self._catalog.has_users_converter:
            return ReadingRules()
        return ConverterRules(self._catalog.converter, self._catalog)

    def begin_with(self, state: S) -> None:
        """Take up a state of which nothing is stored yet."""
        self._check_class(state)
        self._set_state(state, StateTracker(self._catalog, ()))

    def replace_with(self, state: S) -> None:
        """Go on with another object as the state. What it shares with the old keeps its label."""
        self._check_class(state)
        self._set_state(state, self._tracker)

    def _check_class(self, state: S) -> None:
        is_wanted_dict = is_typed_dict(self._class) and isinstance(state, dict)
        if type(state) is not self._class and not is_wanted_dict:
            raise TypeError(
                f"the state must be a {self._class.__name__}, and is a {type(state).__name__}"
            )

    def _set_state(self, state: S, tracker: StateTracker) -> None:
        if self._types_entry != self._summary:
            tracker.pin_part(self._types_entry, self._summary)
        self.state = state
        self._tracker = tracker
        self._scanned_value = self._catalog.as_root(state, self._class)

    def load(self, root: Any, parts: Mapping[str, str]) -> S:
        """Take up a stored state, and return it. The next ``drain`` gives only what differs."""
        types_entry, data = _split_root(root)
        stored_keys = [key for key in parts if key.startswith(KEY_PREFIX)]
        tracker = StateTracker(self._catalog, stored_keys)
        decoder = _StateDecoder(self._catalog, PartReader(parts), tracker)
        if types_entry != self._types_entry:
            stored_summary = parts.get(types_entry, types_entry)
            decoder.was_annotated = named_in(stored_summary)
        failure = f"the stored state does not fit {self._class.__name__}"
        state: S = decoder.decode(data, failure, self._class)
        wanted_class = dict if is_typed_dict(self._class) else self._class
        if not issubclass(type(state), wanted_class):
            raise SnapshotError(
                f"{failure}: it is a {type(state).__name__}. Pass the state that the run began with"
            )
        self._set_state(state, tracker)
        return state

    def load_format_1(self, data: Any) -> S:
        """Take up a state that release 1.0.0 stored, and return it. The next save writes it all."""
        try:
            state: S = self._catalog.converter.structure(data, self._class)
        except Exception as error:
            raise SnapshotError(
                f"the stored state does not fit {self._class.__name__}: {explain(error)}. "
                "Give a new field a default, and keep old fields"
            ) from error
        self._set_state(state, StateTracker(self._catalog, ()))
        return state

    def as_format_1(self) -> Any:
        """The state as release 1.0.0 would have stored it."""
        if not self._catalog.suits_format_1(self.state, self._class):
            raise SnapshotError(
                f"the {self._class.__name__} cannot be saved in the format of release 1.0.0, which "
                "this run still has; keep to plain values, or first let the run take a step"
            )
        return self._catalog.converter.unstructure(self.state, self._class)

    def as_data(self) -> Any:
        """The whole state as ``_values`` writes it, in one piece and with no labels."""
        return Encoder(self._catalog).encode(self._scanned_value, f"the {self._class.__name__}")

    @property
    def reader(self) -> ObjectReader:
        """What opens the objects of the state."""
        return ObjectReader(self._catalog)

    @property
    def labels(self) -> set[str]:
        """After a load, the labels of the objects that are in the state."""
        return set(self._tracker.labels.objects)

    def scan(self, seconds: float) -> bool:
        """Look for changes, and encode them for about so many seconds.

        Returns whether this call has seen the whole state. If not, the next goes on with the work.
        Only encoding is put off. Looking over what has not changed is never cut short, since a
        pass has to fit into one call in the end.
        """
        try:
            return self._tracker.scan(self._scanned_value, seconds)
        except RecursionError:
            problem = f"it {NO_STACK}"
            cause = None
        except Refusal as refusal:
            problem = refusal.explain()
            cause = refusal.__cause__
        raise SnapshotError(f"the {self._class.__name__} cannot be saved: {problem}") from cause

    async def scan_in_slices(self) -> None:
        """Scan the whole state, and let other tasks have their turn between the slices.

        Those tasks may keep changing the state, and only a pass without a pause counts. So each
        slice is a little longer than the last, until one is long enough.
        """
        for attempt in itertools.count():
            if self.scan(_SCAN_SECONDS * (1 + attempt / 100)):
                return
            await trio.lowlevel.checkpoint()

    def drain(self) -> tuple[str, dict[str, str | None]]:
        """The root as of the last whole scan, and the parts to write or, for None, to remove."""
        text, parts = self._tracker.drain()
        return f'{{"types":"{self._types_entry}","value":{text}}}', parts

    def encode(self, value: Any, what: str) -> Any:
        """The data for a value that is stored beside the state. ``what`` names it in errors.

        Each object in it that was in the state at the last scan gets a label, which the next scan
        saves with the state.
        """
        if not self._tracker.has_scanned:
            # If the state cannot be saved, the scan of the caller's next save will report that.
            with contextlib.suppress(SnapshotError):
                while not self.scan(math.inf):
                    pass
        return _LabellingEncoder(self._catalog, self._tracker.labels).encode(value, what)

    def decode(self, data: Any, what: str) -> Any:
        """The value that ``encode`` was given, with the state's own object for each label."""
        decoder = Decoder(self._catalog)
        decoder.labelled = self._tracker.labels.objects
        return decoder.decode(data, f"{what} cannot be loaded")


def plain_state(root: Any, parts: Mapping[str, str]) -> Any:
    """A stored state as plain JSON data for people to read. It needs none of its classes."""
    _, data = _split_root(root)
    return plain(data, PartReader(parts).items_of)


def class_name_in(root: Any) -> str | None:
    """The ``__qualname__`` of the class that a stored state had. A plain dict has none."""
    _, data = _split_root(root)
    if not (isinstance(data, dict) and "$" in data and "class" in data):
        return None
    return split(data["class"])[1]


def _split_root(root: Any) -> tuple[str, Any]:
    """The entries "types" and "value" of a stored root."""
    if not (isinstance(root, dict) and isinstance(root.get("types"), str) and "value" in root):
        raise SnapshotError("the stored state is damaged; restore a backup, or delete the run")
    return root["types"], root["value"]


class _LabellingEncoder(Encoder):
    """Gives a label to each object that it writes and that is also in the state."""

    def __init__(self, catalog: ConvertingCatalog, labels: Labels) -> None:
        super().__init__(catalog)
        self._labels = labels

    def label(self, value: Any) -> str | None:
        return self._labels.give(value)


class _StateDecoder(Decoder):
    """Tells a new tracker what it needs in order to write a loaded state just as it was stored.

    That is the label of each object that has one, and the order of each large set.
    """

    def __init__(
        self, catalog: ConvertingCatalog, part_reader: PartReader, tracker: StateTracker
    ) -> None:
        super().__init__(catalog, part_reader.items_of)
        self.labelled = tracker.labels.objects
        self._tracker = tracker

    def built(self, value: Any, head: dict[str, Any], body: Any) -> None:
        if "id" in head:
            self._tracker.labels.adopt(head["id"], value)
        if head["$"] == ConvertedForm.tag:
            for label, item in labels_within(value, body, self):
                self._tracker.labels.adopt(label, item)
        elif isinstance(value, set | frozenset) and type(head["v"]) is dict:
            # The stored body is an index and not a list, so the set is large.
            self._tracker.note_stored_order(value, body)
