"""A series of programs that depends only on a seed and the features.

Hypothesis only draws here. The programs are run after it has returned, so that the search can stop
at any moment, and nothing that the user's code does can change what is drawn next.
"""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

import hypothesis
from hypothesis.configuration import set_hypothesis_home_dir
from hypothesis.strategies import SearchStrategy

from .._programs.program import Program
from .._programs.strategies import programs
from .dense import dense_programs

# The first batches are small, so that a short search is not kept waiting. Later ones are larger,
# because Hypothesis begins each batch with its simplest programs.
_FIRST_BATCH_SIZES = (10, 20, 40)
_BATCH_SIZE = 80
_PROVIDER = "hypothesis.internal.conjecture.providers.HypothesisProvider"


class _BatchAbandoned(BaseException):
    """Hypothesis would take an ``Exception`` for a failure, and try to explain it."""


def generate(
    seed: int, keywords: Mapping[str, Any], must_stop: Callable[[], bool]
) -> Iterator[Program]:
    """Programs with these keywords of ``programs``, and dense ones. One may come several times.

    The series ends if ``must_stop()`` is true while Hypothesis is at work.
    """
    strategy = programs(**keywords)
    dense = dense_programs(seed, contexts=keywords.get("contexts", False))
    sizes = itertools.chain(_FIRST_BATCH_SIZES, itertools.repeat(_BATCH_SIZE))
    for number, size in enumerate(sizes):
        try:
            batch = _draw_batch(strategy, f"{seed}/{number}", size, must_stop)
        except _BatchAbandoned:
            return
        for program in batch:
            yield program
            # A dense program takes half as long to make and run, so both kinds get equal time.
            yield from itertools.islice(dense, 2)


def _draw_batch(
    strategy: SearchStrategy[Program], seed: str, size: int, must_stop: Callable[[], bool]
) -> list[Program]:
    batch = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        hypothesis.settings.get_profile("default"),  # The user's module may load another.
        max_examples=size,
        phases=[hypothesis.Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(strategy)
    def collect(program: Program) -> None:
        if must_stop():
            raise _BatchAbandoned
        batch.append(program)

    with _storage_elsewhere(), _without_constants():
        collect()
    return batch


@contextmanager
def _storage_elsewhere() -> Iterator[None]:
    """Even without a database, Hypothesis may keep caches in a folder in the current one."""
    with tempfile.TemporaryDirectory() as folder:
        set_hypothesis_home_dir(folder)
        try:
            yield
        finally:
            set_hypothesis_home_dir(None)


@contextmanager
def _without_constants() -> Iterator[None]:
    """Keep Hypothesis from drawing the numbers that it finds in the source of imported modules.

    With those, a seed would give other programs once the user had mended their code. No setting
    turns this off, so a private method is replaced. If that has gone, Hypothesis is left as it is.
    ``test_internals.py`` notices when that matters.
    """

    def no_constant(*arguments: object, **keywords: object) -> None:
        return None

    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):
            stack.enter_context(mock.patch(f"{_PROVIDER}._maybe_draw_constant", no_constant))
        yield
