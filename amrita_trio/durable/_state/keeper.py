"""The user's state: what of it has to be written, and how it comes back.

The root of format 2 is ``{"types": <text>, "value": <data>}``. The data is that of ``_values``,
except that the body of a large value is kept in parts. "types" sums up the annotations at the time,
or is the key of a part that does.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import cattrs
import trio

from ..._values import plain
from ..._values._decoder import Decoder
from ..._values._encoder import Encoder
from ..._values._hints import is_typed_dict
from ..._values._refusal import NO_STACK, Refusal
from ...exceptions import SnapshotError
from .annotations import check_annotations, named_in
from .converter import ConvertingCatalog, explain, labels_within
from .parts import PREFIX, Joiner, key_of
from .tracking.tracker import Tracker

S = TypeVar("S")
_SCAN_SECONDS = 0.004
_LONG_SUMMARY = 300  # The annotations of an API client's models can name hundreds of classes.


class StateKeeper(Generic[S]):
    def __init__(
        self, state: S, converter: cattrs.BaseConverter | None, *, typed_dict: type | None = None
    ) -> None:
        if typed_dict is not None and not (is_typed_dict(typed_dict) and isinstance(state, dict)):
            raise TypeError(f"state must be a dict of the TypedDict {typed_dict!r}")
        self._set_up(typed_dict or type(state), converter, state)
        self.begin_with(state)

    @classmethod
    def of_class(cls, kind: type[S], converter: cattrs.BaseConverter | None) -> StateKeeper[S]:
        """It has no state until ``begin_with`` or a ``load``."""
        keeper = cls.__new__(cls)
        keeper._set_up(kind, converter, kind)
        return keeper

    def _set_up(self, kind: type, converter: cattrs.BaseConverter | None, given: object) -> None:
        self._catalog, self._class = ConvertingCatalog(converter), kind
        if not (is_typed_dict(kind) or self._catalog.is_record(kind)):
            raise TypeError(
                "state must be of a dataclass, an attrs class, a pydantic model or a TypedDict, "
                f"not {given!r:.200}"
            )
        self._types = self._summary = check_annotations(given, kind, self._catalog)
        if len(self._summary) > _LONG_SUMMARY:
            self._types = key_of(self._summary)

    def begin_with(self, state: S) -> None:
        if type(state) is not self._class and not (
            is_typed_dict(self._class) and isinstance(state, dict)
        ):
            raise TypeError(
                f"the state must be a {self._class.__name__}, and is a {type(state).__name__}"
            )
        self._start(state, Tracker(self._catalog, ()))

    def _start(self, state: S, tracker: Tracker) -> None:
        if self._types != self._summary:
            tracker.pin(self._types, self._summary)
        self.state, self._tracker = state, tracker
        self._subject = self._catalog.as_root(state, self._class)

    def load(self, root: Any, parts: Mapping[str, str]) -> S:
        """Take up a stored state. The next ``drain`` gives only what differs from it."""
        types, data = _open(root)
        tracker = Tracker(self._catalog, [key for key in parts if key.startswith(PREFIX)])
        loader = _Loader(self._catalog, Joiner(parts), tracker)
        if types != self._types:
            loader.was_annotated = named_in(parts.get(types, types))
        failure = f"the stored state does not fit {self._class.__name__}"
        state: S = loader.decode(data, failure, self._class)
        if not issubclass(type(state), dict if is_typed_dict(self._class) else self._class):
            raise SnapshotError(
                f"{failure}: it is a {type(state).__name__}. Pass the state that the run began with"
            )
        self._start(state, tracker)
        return self.state

    def load_format_1(self, data: Any) -> S:
        try:
            state: Any = self._catalog.converter.structure(data, self._class)
        except Exception as error:
            raise SnapshotError(
                f"the stored state does not fit {self._class.__name__}: {explain(error)}. "
                "Give a new field a default, and keep old fields"
            ) from error
        self._start(state, Tracker(self._catalog, ()))
        return self.state

    def scan(self, seconds: float) -> bool:
        """Whether this call has seen the whole state. If not, the next goes on with the work.

        Only encoding is put off. Looking over what has not changed is never cut short, since a
        pass has to fit into one call in the end.
        """
        try:
            return self._tracker.scan(self._subject, seconds)
        except RecursionError:
            problem, cause = f"it {NO_STACK}", None
        except Refusal as refusal:
            problem, cause = refusal.explain(), refusal.__cause__
        raise SnapshotError(f"the {self._class.__name__} cannot be saved: {problem}") from cause

    async def scan_in_slices(self) -> None:
        """Only a whole pass counts, so the slices grow in the end, however the state changes."""
        for turn in itertools.count():
            if self.scan(_SCAN_SECONDS * (1 + turn / 100)):
                return
            await trio.lowlevel.checkpoint()

    def drain(self) -> tuple[str, dict[str, str | None]]:
        """The root as of the last whole scan, and the parts to write or, for None, to remove."""
        text, parts = self._tracker.drain()
        return f'{{"types":"{self._types}","value":{text}}}', parts

    def encode(self, value: Any, what: str) -> Any:
        """Objects that were in the state at the last scan get labels, which the next one saves."""
        if not self._tracker.has_scanned:
            with contextlib.suppress(SnapshotError):  # The caller's own scan says what is wrong.
                while not self.scan(float("inf")):
                    pass
        return _Labeller(self._catalog, self._tracker).encode(value, what)

    def decode(self, data: Any, what: str) -> Any:
        decoder = Decoder(self._catalog)
        decoder.labelled = self._tracker.labels.objects
        return decoder.decode(data, f"{what} cannot be loaded")


def plain_state(root: Any, parts: Mapping[str, str]) -> Any:
    return plain(_open(root)[1], Joiner(parts))


def _open(root: Any) -> tuple[str, Any]:
    if not (isinstance(root, dict) and isinstance(root.get("types"), str) and "value" in root):
        raise SnapshotError("the stored state is damaged; restore a backup, or delete the run")
    return root["types"], root["value"]


class _Labeller(Encoder):
    def __init__(self, catalog: ConvertingCatalog, tracker: Tracker) -> None:
        super().__init__(catalog)
        self._labels = tracker.labels

    def label(self, value: Any) -> str | None:
        return self._labels.give(value)


class _Loader(Decoder):
    """Tells the tracker what it needs to write a loaded state just as it was stored."""

    def __init__(self, catalog: ConvertingCatalog, joiner: Joiner, tracker: Tracker) -> None:
        super().__init__(catalog, joiner)
        self.labelled = tracker.labels.objects
        self._tracker = tracker

    def built(self, value: Any, head: dict[str, Any], body: Any) -> None:
        if "id" in head:
            self._tracker.labels.adopt(head["id"], value)
        if head["$"] == "converted":
            for label, item in labels_within(value, body, self):
                self._tracker.labels.adopt(label, item)
        elif isinstance(value, set | frozenset) and type(head["v"]) is dict:
            self._tracker.expect_order(value, body)
