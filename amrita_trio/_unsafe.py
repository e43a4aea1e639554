"""Process-wide switches, kept for programs ported from AmritaSense."""

from __future__ import annotations

__all__ = ["__flags__"]


class _Flags:
    """Each flag can be set once, and should be before the first run."""

    FORCE_NOT_WRAP_TO_ASYNC = False
    DISABLE_EXC_IGNORED = False
    NO_DEPENDENCY_META_CACHE = False
    NO_SHARED_MIDDLEWARE = False
    ALLOW_CALL_NODECOMPOSE = False  # Without effect: a container can always be called.

    def __setattr__(self, name: str, value: bool) -> None:
        known = [flag for flag in vars(_Flags) if flag.isupper()]
        if name not in known:
            raise AttributeError(f"there is no flag {name!r}; the flags are {', '.join(known)}")
        if name in vars(self):
            raise RuntimeError(f"{name} is already set; set each flag once, at start-up")
        super().__setattr__(name, value)


__flags__ = _Flags()
