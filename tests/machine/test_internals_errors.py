"""What stored errors assume of CPython's built-in exceptions. An upgrade may break these tests."""

import builtins
import json

import pytest

from amrita_trio.machine._stored_errors import load_error, save_error

# These insist on arguments of their own.
NEED_SPECIAL_ARGUMENTS = (
    BaseExceptionGroup,
    UnicodeDecodeError,
    UnicodeEncodeError,
    UnicodeTranslateError,
)


def rebuilt(error):
    return load_error(json.loads(json.dumps(save_error(error))), preferred=())


def test_each_built_in_error_is_rebuilt_without_a_stand_in():
    classes = [
        value
        for value in vars(builtins).values()
        if isinstance(value, type) and issubclass(value, BaseException)
    ]
    assert len(classes) > 60
    for cls in classes:
        if not issubclass(cls, NEED_SPECIAL_ARGUMENTS):
            error = cls("text")
            restored = rebuilt(error)
            assert (type(restored), str(restored)) == (cls, str(error))


@pytest.mark.parametrize(
    ("error", "field", "value"),
    [
        (OSError(2, "gone", "a.txt"), "filename", "a.txt"),
        (OSError("no number"), "errno", None),
        (ImportError("missing", name="tool"), "name", "tool"),
    ],
)
def test_a_field_that_is_not_among_the_args_is_reached_through_its_descriptor(error, field, value):
    assert field not in vars(error)
    restored = rebuilt(error)
    assert getattr(restored, field) == value
    assert (type(restored), str(restored)) == (type(error), str(error))
