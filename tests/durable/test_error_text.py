"""Errors as the text that a store keeps, however odd they are."""

import contextlib

import pytest

from amrita_trio.durable._error_text import as_column_text, summary_of, traceback_of


class Unprintable(Exception):
    def __str__(self):
        raise SystemExit


class Unformattable(Exception):
    @property
    def __cause__(self):
        raise SystemExit("no cause")


def through_plumbing(error):
    """The error, with a frame of ``contextlib`` and one of this file in its traceback."""

    def fail():
        raise error

    with pytest.raises(type(error)), contextlib.ExitStack() as stack:
        stack.callback(fail)
    return error


def test_an_error_whose_message_cannot_be_had_is_only_named():
    assert summary_of(Unprintable()) == "Unprintable"


def test_a_traceback_that_cannot_be_formatted_says_why():
    assert traceback_of(Unformattable("odd")) == (
        "Unformattable: odd\n(its traceback cannot be formatted: SystemExit: no cause)\n"
    )


def test_plumbing_is_left_out_of_every_error_that_is_chained_or_grouped():
    member = through_plumbing(KeyError("member"))
    member.__context__ = through_plumbing(OSError("context"))
    group = ExceptionGroup("group", [member])
    group.__cause__ = through_plumbing(ValueError("cause"))
    text = traceback_of(group)
    assert text.count(", in fail\n") == 3
    assert "contextlib.py" not in text


def test_text_for_a_column_keeps_all_but_nul_and_lone_surrogates():
    assert as_column_text("é😀\0\udc80") == r"é😀\x00\udc80"
