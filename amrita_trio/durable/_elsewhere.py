"""A user's function that a client passes to its store, and that has to run on the user's side."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import attrs


@attrs.frozen
class Elsewhere:
    """``function``, and ``run``, which has a function called where this one belongs."""

    function: Callable[[Any], object]
    run: Callable[[Callable[[], object]], Awaitable[object]]

    def __call__(self, argument: object) -> Awaitable[object]:
        return self.run(partial(self.function, argument))


def elsewhere(function: Any, run: Callable[[Callable[[], object]], Awaitable[object]]) -> Any:
    """What is not callable is left as it is, for the store to judge."""
    return Elsewhere(function, run) if callable(function) else function


async def call_where_it_belongs(function: Callable[[Any], object], argument: object) -> Any:
    """Gives what the user's function has returned, even if that is a coroutine."""
    if isinstance(function, Elsewhere):
        return await function(argument)
    return function(argument)
