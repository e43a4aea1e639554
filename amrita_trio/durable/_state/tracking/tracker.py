"""Choosing how each scan encodes the state, and spreading a long scan over several calls."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf
from time import perf_counter
from typing import Any

from ...._values._catalog import Catalog
from ...._values._encoder import OverSizeBudget
from ...._values._refusal import KeptChanging, Refusal
from ..parts import PendingParts, dumps
from . import tuning
from .change_detector import ReadLog, RecordingEncoder
from .chunker import Chunker, Pausable
from .fragments import FragmentCache
from .labels import Labels
from .small_states import SmallStateEncoder


class StateTracker:
    """Owns the encoded text of one state, and knows which of its parts the store lacks.

    The state is in one of three modes, as the table in this package's docstring shows:

    - small and changing, if ``_cache.root`` and ``_small_state_log`` are both None;
    - small and settled, if there is a ``_small_state_log``;
    - large, if there is a ``_cache.root``.

    The text and the parts change together, and only at the end of a pass. So ``drain`` always gives
    a text with exactly the parts that it needs, even after a scan that was refused.
    """

    def __init__(self, catalog: Catalog, stored_keys: Iterable[str]) -> None:
        self.labels = Labels()
        self._pending_parts = PendingParts(stored_keys)
        self._text = ""

        self._small_encoder = SmallStateEncoder(catalog, self.labels)
        self._unchanged_scans = 0  # How many scans in a row have found a small state the same.
        self._small_state_log: ReadLog | None = None

        self._encoder = RecordingEncoder(catalog, self.labels)
        self._cache = FragmentCache(self._encoder, self._pending_parts)
        self._chunker = Chunker(self._encoder, self._cache)
        self._paused_pass: Pausable[None] | None = None
        self._paused_pass_count = 0  # How many have ended since the last complete scan.
        self._is_confirming_refusal = False

    @property
    def has_scanned(self) -> bool:
        return bool(self._text)

    def pin_part(self, key: str, text: str) -> None:
        """Keep a part in the store whatever the state holds."""
        self._pending_parts.retain(key, text)

    def note_stored_order(self, loaded_set: Any, members: list[Any]) -> None:
        """Note the order in which the members of a large set were stored."""
        self._chunker.note_stored_order(loaded_set, members)

    def drain(self) -> tuple[str, dict[str, str | None]]:
        """The state's text, and the changes to its parts since the last ``drain``."""
        assert self._text, "there has been no whole scan"
        return self._text, self._pending_parts.drain()

    def scan(self, state: Any, seconds: float) -> bool:
        """Bring the text up to date. Returns False if that needs another call.

        Raises ``Refusal`` or ``RecursionError`` if the state cannot be saved.
        """
        while True:
            try:
                is_complete = self._scan_small(state) or self._scan_with_logs(state, seconds)
            except (Refusal, RecursionError):
                if self._is_confirming_refusal:
                    self._is_confirming_refusal = False
                    raise
                # The refused value may be an attribute that its record would leave out if it were
                # asked again. So a refusal counts only once every large record has been read
                # afresh, with a trial of each such attribute. That may take several calls.
                self._is_confirming_refusal = True
                self._encoder.assumes_extras_are_savable = False
                self._cache.large_values.clear()
            else:
                if is_complete:
                    self._is_confirming_refusal = False
                return is_complete

    def _scan_small(self, state: Any) -> bool:
        """Try the two quick ways to scan a small state. Returns whether one of them worked."""
        if self._small_state_log is not None:
            if self._small_state_log.is_current(self._encoder):
                return True
            self._small_state_log = None
            self._unchanged_scans = 0
        if self._cache.root is not None or self._paused_pass is not None:
            return False
        if self._unchanged_scans >= tuning.UNCHANGED_SCANS_BEFORE_LOG:
            return False

        encoder = self._small_encoder
        encoder.ids = []
        encoder.budget = tuning.MAX_UNSPLIT
        try:
            text = dumps(encoder.write(state))
        except (Refusal, RecursionError):
            # The state is large, or the recording encoder will say what is wrong with it.
            return False
        if text == self._text:
            self._unchanged_scans += 1
        else:
            self._unchanged_scans = 0
        self._text = text
        self.labels.set_small_state(encoder.ids)
        if self.labels.by_id:
            self.labels.forget_departed()
        return True

    def _scan_with_logs(self, state: Any, seconds: float) -> bool:
        """Finish a paused pass, and then make a new one. Returns whether that needed no pause.

        A pass that was paused has seen the state at different moments, so it never completes a
        scan. It only fills the cache, so that the next pass is quick.
        """
        start = perf_counter()
        deadline = start + seconds
        try:
            if self._paused_pass is not None:
                if not self._advance(self._paused_pass, deadline, least_work=0):
                    return False
                self._paused_pass_count += 1
                # A pass that begins with little time left would only be paused in its turn.
                if perf_counter() > start + seconds / 4:
                    return False
            self._encoder.enclosing.clear()
            is_small = self._cache.root is None and self._encode_unsplit(state)
            if not is_small:
                if self._paused_pass_count >= tuning.MAX_PAUSED_PASSES:
                    deadline = inf
                if not self._advance(self._make_pass(state), deadline, tuning.LEAST_WORK):
                    return False
        except KeptChanging:
            return False
        self._paused_pass_count = 0
        self.labels.forget_departed()
        return True

    def _advance(self, work: Pausable[None], deadline: float, least_work: int) -> bool:
        """Go on with a pass. Returns True if it has ended, and False if it has been paused.

        It is paused once the deadline has passed and ``least_work`` characters have been encoded.
        """
        self._paused_pass = None
        for encoded in work:
            least_work -= encoded
            if least_work <= 0 and perf_counter() > deadline:
                self._paused_pass = work
                return False
        return True

    def _encode_unsplit(self, state: Any) -> bool:
        """Encode the state in one piece, with a log. Returns False if it is too large for that."""
        encoder = self._encoder
        encoder.log = ReadLog()
        encoder.budget = tuning.MAX_UNSPLIT
        try:
            self._text = dumps(encoder.write(state))
        except OverSizeBudget:
            return False
        self._small_state_log = encoder.log.freeze()
        self._cache.set_root(None)
        self.labels.set_small_state(list(self._small_state_log.ids))
        return True

    def _make_pass(self, state: Any) -> Pausable[None]:
        root = yield from self._chunker.start_pass(state)
        # A state counts as small again only at half the limit, so that it does not go to and fro.
        if root.size < tuning.MAX_UNSPLIT // 2 and self._encode_unsplit(state):
            # This pass may have been paused, so it must not let the next scan end at once.
            self._small_state_log = None
            return
        self._cache.set_root(root)
        self.labels.set_small_state([])
        self._chunker.forget_stored_orders()
        self._text = root.text
