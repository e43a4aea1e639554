"""``generation.py`` replaces a private method of Hypothesis."""

import importlib
import sys

from hypothesis import strategies as st

from amrita_trio.testing._fuzz import generation


def draw_numbers():
    return generation._draw_batch(st.integers(0, 10**4), "seed", 100, lambda: False)


def test_the_numbers_in_the_users_source_do_not_change_what_is_drawn(tmp_path, monkeypatch):
    before = draw_numbers()
    (tmp_path / "limits.py").write_text("LIMITS = [1234, 2345, 3456, 4567]")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("limits")
    try:
        assert draw_numbers() == before
    finally:
        del sys.modules["limits"]


def test_it_draws_all_the_same_if_that_method_has_gone(monkeypatch):
    monkeypatch.setattr(generation, "_PROVIDER", "hypothesis.NoSuchProvider")
    assert len(draw_numbers()) == 100
