"""Ways to steer the state tracker in a test. This has to load without hypothesis or pydantic."""

import pytest

from amrita_trio.durable._state.tracking import shortcuts, tuning


@pytest.fixture(params=["shortcuts", "fallback"])
def with_and_without_shortcuts(request, monkeypatch):
    """Runs a test twice, the second time as on a Python whose internals the tracker cannot use."""
    if request.param == "fallback":
        monkeypatch.setattr(shortcuts, "addresses", shortcuts.portable_addresses)
        monkeypatch.setattr(shortcuts, "USES_COLLECTOR", False)
        monkeypatch.delattr(shortcuts, "referents")


def use_small_parts(monkeypatch, **other_sizes):
    """Gives even a small state a tall tree of parts, and lets a pass pause after every chunk."""
    sizes = {
        "CHUNK_MIN": 30,
        "CHUNK_SPREAD": 60,
        "CHUNK_MAX": 200,
        "GROUP_SPREAD": 2,
        "MAX_INLINE_KEYS": 2,
        "LEAST_WORK": 1,
    }
    for name, size in (sizes | other_sizes).items():
        monkeypatch.setattr(tuning, name, size)
