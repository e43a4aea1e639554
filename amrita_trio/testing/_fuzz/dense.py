"""Programs that are little else than jumps, calls and returns.

The programs of ``programs()`` spread themselves over every instruction. Few of them have two
addresses on the return stack when they come to a RET, so they miss bugs that these find at once.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from typing import Any

import attrs

from .._programs.generator import ProgramFeatures, ProgramGenerator, _DrawItem
from .._programs.program import Program

_SIZE = 30
_LENGTHS = (8, 16)


def dense_programs(seed: int, contexts: bool) -> Iterator[Program]:
    """An endless series. Other features would only thin the jumps out again."""
    all_off: dict[str, Any] = dict.fromkeys(attrs.fields_dict(ProgramFeatures), False)
    features = attrs.evolve(ProgramFeatures(**all_off), providers=(), contexts=contexts)
    source = random.Random(f"{seed}/dense")
    while True:
        generator = _DenseGenerator(source.randint, _SIZE, features)
        yield Program(generator.graph(lengths=_LENGTHS))


class _DenseGenerator(ProgramGenerator):
    def _list_simple_forms(self) -> list[_DrawItem]:
        forms = super()._list_simple_forms()
        forms += [self._transfer] * 28
        forms += [self._node_with_effect] * 4
        if self._features.contexts:
            forms += [self._context_switch] * 8
        return forms
