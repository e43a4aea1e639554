"""Back ends that are amrita_trio with one fault each, to show that every claim can fail.

A fault stands in for one name, and gets what it replaces as its first argument. Its own name is
that of its back end: `python -m conformance --backend conformance.broken:reverses_operands`.
"""

import importlib
import inspect
import pkgutil
from functools import cache

import amrita_trio

from ..adapter import Ours

PC = amrita_trio.WorkflowInterpreter
_BACKENDS = {}


def _replace(owner, name, fault):
    real = getattr(Ours() if issubclass(owner, Ours) else owner, name)
    if isinstance(real, property):
        new = property(lambda self: fault(real.fget(self), self), real.fset)
    elif issubclass(owner, Ours):
        new = staticmethod(lambda *args, **kwargs: fault(real, *args, **kwargs))
    else:

        def new(*args, **kwargs):
            return fault(real, *args, **kwargs)

        if inspect.iscoroutinefunction(real):

            async def new(*args, **kwargs):
                return await fault(real, *args, **kwargs)

    setattr(owner, name, new)


def _register(name, claim_ids, prepare, verdict="fails"):
    assert name not in _BACKENDS, name
    body = {"claims": claim_ids.split(), "verdict": verdict, "prepare": classmethod(prepare)}
    _BACKENDS[name] = type(name, (Ours,), body)


def breaks(claim_ids, name, of=PC, verdict="fails"):
    """Replace a method or property of a class, or with of=None one of the library's callables."""

    def register(fault):
        _register(fault.__name__, claim_ids, lambda b: _replace(of or b, name, fault), verdict)
        return fault

    return register


def swaps(claim_ids, name):
    """Replace one of the library's names with what the function gives."""

    def register(make):
        _register(make.__name__, claim_ids, lambda b: setattr(b, name, make()))
        return make

    return register


def ignores(claim_ids, name, option, of=PC):
    """A callable that takes an option and forgets it."""

    def fault(real, *args, **kwargs):
        return real(*args, **{key: value for key, value in kwargs.items() if key != option})

    fault.__name__ = f"{name.strip('_').lower()}_ignores_{option}"
    breaks(claim_ids, name, of)(fault)


@cache
def backends():
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return _BACKENDS


def __getattr__(name):
    if name.startswith("_") or name not in backends():
        raise AttributeError(name)
    return backends()[name]
