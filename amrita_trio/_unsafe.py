"""Process-wide switches, kept for programs ported from AmritaSense."""

from __future__ import annotations

__all__ = ["__flags__"]

_MAY_BE_SET_AGAIN = ("WORKFLOW_DI_NO_CACHE", "WORKFLOW_DI_PRELOAD_BATCH")


class _Switches:
    """Each flag can be set once, and should be before the first run.

    The class holds the defaults, and the instance holds the flags that have been set.
    """

    FORCE_NOT_WRAP_TO_ASYNC = False
    DISABLE_EXC_IGNORED = False
    NO_DEPENDENCY_META_CACHE = False
    NO_SHARED_MIDDLEWARE = False
    ALLOW_CALL_NODECOMPOSE = False  # This has no effect: a container can always be called.
    # These only tune AmritaSense, and are without effect.
    SQUASHED_LOOP = False
    WORKFLOW_DI_NO_CACHE = False
    WORKFLOW_DI_PRELOAD_CACHE = False
    WORKFLOW_DI_PRELOAD_BATCH = 10

    def __setattr__(self, name: str, value: int) -> None:
        known = [flag for flag in vars(_Switches) if flag.isupper()]
        if name not in known:
            raise AttributeError(f"there is no flag {name!r}; the flags are {', '.join(known)}")
        if name in vars(self) and name not in _MAY_BE_SET_AGAIN:
            raise RuntimeError(f"{name} is already set; set each flag once, at start-up")
        super().__setattr__(name, value)


__flags__ = _Switches()
