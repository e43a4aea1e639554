"""The values of ``on_error=``, which says what an error does when nothing will take it."""

from __future__ import annotations

from typing import Literal, get_args

OnError = Literal["unwind", "hold"]
_CHOICES = get_args(OnError)


def check_on_error(on_error: OnError) -> OnError:
    """Returns its argument, or raises ``ValueError`` if that is not one of the choices."""
    if on_error not in _CHOICES:
        raise ValueError(
            "on_error must be 'unwind', to run the FINALLYs when a run fails, or 'hold', to keep "
            f"the run at the step that failed; not {on_error!r}"
        )
    return on_error
