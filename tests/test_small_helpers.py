"""Checks of arguments, the wording of messages, and iteration over either kind of iterable."""

import runpy
import sys
from contextlib import aclosing
from functools import partial
from math import nan
from types import SimpleNamespace

import attrs
import pytest

from amrita_trio import observers
from amrita_trio._traceparent import current_traceparent
from amrita_trio._util import (
    also_named,
    check_count,
    check_error_types,
    check_seconds,
    did_you_mean,
    iterate,
    name_of,
    shown,
    written,
)
from amrita_trio.types import PointerVector, Wait


@pytest.mark.parametrize(
    ("check", "value", "error"),
    [
        (check_seconds, True, TypeError),
        (check_seconds, "1", TypeError),
        (check_seconds, -0.5, ValueError),
        (check_seconds, nan, ValueError),
        (check_count, True, TypeError),
        (check_count, 1.0, TypeError),
        (check_count, 0, ValueError),
        (check_error_types, int, TypeError),
        (check_error_types, (OSError, OSError()), TypeError),
    ],
)
def test_a_bad_argument_is_refused_by_name(check, value, error):
    with pytest.raises(error, match="the argument"):
        check("the argument", value)


def test_the_smallest_good_arguments_are_accepted():
    assert check_seconds("", 0) == 0
    assert check_count("", 1) == 1
    assert check_error_types("", OSError) == (OSError,)
    assert check_error_types("", [OSError, KeyError]) == (OSError, KeyError)


def test_a_function_with_other_keywords_keeps_its_name_and_its_other_arguments():
    @also_named(theirs="ours", old="new")
    def function(**keywords):
        return keywords

    assert function(theirs=1, other=2) == {"ours": 1, "other": 2}
    assert name_of(partial(function)) == "function"


def test_a_hint_names_the_closest_name_or_else_says_what_it_is_given():
    assert did_you_mean("chrage", ["charged", "charge"], "no") == "did you mean 'charge'?"
    assert did_you_mean("refund", ["charge"], "no") == "no"


def test_a_call_is_written_as_its_author_would():
    call = written("RETRY", len, on=(OSError,), also=(KeyError, 3), none=(), delay=None, limit=0)
    assert call == "RETRY(len, on=OSError, also=(KeyError, 3), none=(), limit=0)"


@pytest.mark.parametrize("name", ["two\nlines", 7])
def test_a_name_that_cannot_be_printed_gives_way_to_the_repr(name):
    value = SimpleNamespace(__name__=name)
    assert shown(value) == repr(value)


async def test_closing_an_iteration_closes_a_sync_generator_behind_it(log):
    def numbers():
        try:
            yield from (None, 1)
        finally:
            log.append("closed")

    source = numbers()
    async with aclosing(iterate(source)) as items:
        assert await anext(items) is None
    assert log == ["closed"]


def test_without_opentelemetry_there_is_no_traceparent(monkeypatch):
    monkeypatch.delitem(sys.modules, "opentelemetry.trace", raising=False)
    assert current_traceparent() is None


def test_the_package_runs_as_a_program_but_not_when_it_is_imported(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["amrita_trio", "--help"])
    monkeypatch.delitem(sys.modules, "amrita_trio.__main__", raising=False)
    for name in ("amrita_trio.__main__", "__a_tool__"):
        runpy.run_module("amrita_trio", run_name=name)
    assert capsys.readouterr().out == ""
    with pytest.raises(SystemExit):
        runpy.run_module("amrita_trio", run_name="__main__")
    assert "usage" in capsys.readouterr().out


RECORDS = [getattr(observers, name) for name in observers.__all__ if name != "Observer"]


@pytest.mark.parametrize("kind", [*RECORDS, Wait])
def test_one_observer_cannot_change_a_record_that_the_next_gets(kind):
    names = [field.name for field in attrs.fields(kind)]
    record = kind(**{name: name for name in names})
    assert set(kind.__annotations__) <= set(names)
    for name in names:
        with pytest.raises(AttributeError):
            setattr(record, name, None)


def test_an_offset_of_a_deep_vector_moves_only_its_last_index():
    assert list(PointerVector([5, 6, 7]).offset(3)) == [5, 6, 10]
    assert list(PointerVector([5, 6, 7]).near_to(3)) == [5, 6, 3]
    assert list(PointerVector([5, 6, 7]) - [5, 7]) == [0]
    assert list(PointerVector([5]) + [3, 2]) == [8, 2]  # noqa: RUF005 - this adds vectors
