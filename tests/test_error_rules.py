"""How errors are split, joined and passed on."""

import json
import traceback

import pytest

from amrita_trio._errors import add_note, combine, hide_our_frames, leads_to, merged, reraise, split
from amrita_trio._util import also_named, check_count
from amrita_trio.exceptions import BreakLoop, search_exceptions


def caught(func, *args):
    with pytest.raises(Exception) as raised:
        func(*args)
    raised.value.__traceback__ = raised.value.__traceback__.tb_next
    return raised.value


def frames_of(error):
    return [frame.name for frame in traceback.extract_tb(error.__traceback__)]


def test_splitting_gives_the_leaves_that_match_and_the_rest():
    key = KeyError()
    other = OSError()
    group = ExceptionGroup("", [ExceptionGroup("", [key]), other])
    matched, rest = split(group, (KeyError,))
    assert matched == [key]
    assert rest.exceptions == (other,)
    assert split(group, (TypeError,)) == ([], group)
    assert split(group, (KeyError, OSError)) == ([key, other], None)


def test_a_blocks_own_error_is_bare_and_those_of_tasks_are_one_flat_group():
    own = KeyError()
    other = OSError()
    assert combine(None, []) is None
    assert combine(own, []) is own
    assert combine(None, [other]).exceptions == (other,)
    assert combine(own, [ExceptionGroup("", [other, own])]).exceptions == (own, other)


def test_an_error_that_steers_is_bare_only_while_it_is_alone():
    leave = BreakLoop()
    listed = KeyError()
    assert combine(None, [leave]) is leave
    assert combine(None, [listed], bare=(KeyError,)) is listed
    assert combine(None, [leave, listed], bare=(KeyError,)).exceptions == (leave, listed)


def test_an_exit_goes_first_and_keeps_the_ordinary_errors_as_its_context():
    first = SystemExit()
    ordinary = OSError()
    assert combine(ordinary, [first, KeyboardInterrupt()]) is first
    assert first.__context__.exceptions == (ordinary,)
    alone = SystemExit()
    assert combine(None, [alone]).__context__ is None


def test_merging_wraps_only_several_errors():
    errors = [KeyError(), OSError(), TypeError()]
    assert merged(errors[:1]) is errors[0]
    assert merged(errors[:2]).exceptions == tuple(errors[:2])
    assert merged(errors).exceptions == tuple(errors)


def test_a_stored_error_keeps_its_context_when_it_is_raised_again():
    stored = KeyError()
    stored.__context__ = context = OSError()
    try:
        raise TypeError
    except TypeError:
        assert caught(reraise, stored).__context__ is context


def test_a_note_is_not_repeated():
    error = OSError()
    for note in ("one", "two", "one"):
        add_note(error, note)
    assert error.__notes__ == ["one", "two"]


@pytest.mark.parametrize("link", ["__cause__", "__context__"])
def test_an_error_is_found_through_links_and_members_even_beside_a_cycle(link):
    target = KeyError()
    member = OSError()
    setattr(member, link, target)
    loop = TypeError()
    loop.__context__ = loop
    group = ExceptionGroup("", [member, loop])
    assert leads_to(group, target)
    assert not leads_to(group, KeyError())
    assert not leads_to(target, group)


def test_a_traceback_begins_at_the_first_frame_that_is_not_ours():
    error = caught(also_named()(json.loads), "")
    group = caught(reraise, ExceptionGroup("", [error]))
    assert frames_of(error)[:2] == ["renaming", "loads"]
    hide_our_frames(group)
    assert frames_of(error)[0] == "loads"
    assert frames_of(group) == []


def test_an_error_of_our_own_keeps_its_traceback():
    error = caught(check_count, "size", 0)
    hide_our_frames(error)
    assert frames_of(error) == ["check_count"]


def test_a_search_for_errors_passes_over_what_is_no_error():
    error = OSError()
    assert search_exceptions(["text", b"bytes", 7, None, (error,)]) == [error]
