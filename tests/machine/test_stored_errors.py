"""Which class a stored error gets when it is rebuilt, and what it keeps of itself."""

import json

import pytest

from amrita_trio.machine import _stored_errors
from amrita_trio.machine._stored_errors import load_error, save_error


def stored(error):
    return json.loads(json.dumps(save_error(error)))


@pytest.fixture
def error_class(request):
    """A function that makes classes of one name, which no other test's classes have."""
    name = f"Declined in {request.node.name}"
    return lambda module, base=Exception: type(name, (base,), {"__module__": module})


def without_its_class(error, module):
    """Rebuild the error as if its class were in a module that is not loaded.

    Each test names a module of its own, or it would find the stand-in of an earlier test.
    """
    saved = stored(error)
    saved["classes"][0] = [module, "Outer.Gone"]
    return load_error(saved, ())


@pytest.mark.parametrize("index", [0, 1])
def test_of_two_equal_classes_the_one_that_the_graph_names_is_taken(error_class, index):
    classes = [error_class("shop"), error_class("shop")]
    assert type(load_error(stored(classes[0]()), [classes[index]])) is classes[index]


@pytest.mark.parametrize("module", ["a_shop", "z_shop"])
def test_a_namesake_in_another_module_is_not_taken_even_if_the_graph_names_it(error_class, module):
    own = error_class("shop")
    assert type(load_error(stored(own()), [error_class(module)])) is own


@pytest.mark.parametrize("module", ["Shop", "shop"])
def test_the_stored_module_counts_for_more_than_the_main_module(error_class, monkeypatch, module):
    monkeypatch.setattr(_stored_errors, "main_name", lambda: module)
    in_main = error_class("__main__")
    imported = error_class(module)
    assert type(load_error(stored(imported()), ())) is imported
    assert type(load_error(stored(in_main()), ())) is in_main
    assert type(load_error(stored(imported()), [in_main])) is in_main


@pytest.mark.parametrize(
    ("module", "base", "is_named", "is_taken"),
    [
        ("shop.errors", Exception, True, True),
        ("shop.json", Exception, True, True),
        ("shop.errors", Exception, False, False),
        ("json.decoder", Exception, True, False),
        ("shop.errors", KeyError, True, False),
    ],
)
def test_an_error_from_an_unnamed_main_module_takes_only_the_users_class_that_the_graph_names(
    error_class, module, base, is_named, is_taken
):
    cls = error_class(module, base)
    saved = stored(Exception())
    saved["classes"].insert(0, ["__main__", cls.__qualname__])
    assert isinstance(load_error(saved, [cls] if is_named else []), cls) is is_taken


def test_only_an_error_with_a_class_in_the_main_module_names_that_module(error_class):
    derived = type("Derived", (error_class("__main__"),), {"__module__": "shop"})
    assert "main" in stored(derived())
    assert "main" not in stored(OSError())


def test_a_stand_in_has_the_names_of_the_class_that_is_gone(error_class):
    cls = type(without_its_class(error_class("shop", KeyError)(), "gone"))
    assert (cls.__module__, cls.__qualname__, cls.__name__) == ("gone", "Outer.Gone", "Gone")
    assert cls.__bases__ == (KeyError,)


def test_a_stand_in_keeps_each_of_several_bases_through_a_second_save():
    class Both(KeyError, ArithmeticError):
        pass

    again = load_error(stored(without_its_class(Both("text"), "both")), ())
    assert isinstance(again, KeyError)
    assert isinstance(again, ArithmeticError)
    assert str(again) == "'text'"


def test_a_stand_in_asks_its_base_for_an_attribute_that_was_not_lost():
    class Lenient(Exception):
        def __getattr__(self, name):
            if name.startswith("__"):
                raise AttributeError(name)
            return f"any {name}"

    class Derived(Lenient):
        pass

    error = Derived()
    error.socket = object()
    restored = without_its_class(error, "lenient")
    assert restored.colour == "any colour"
    with pytest.raises(AttributeError, match="'socket' was not saved"):
        _ = restored.socket


@pytest.mark.parametrize("word", ["a", "z"])
def test_an_error_whose_class_would_word_it_differently_keeps_its_text(word):
    class Worded(Exception):
        text = "m"

        def __str__(self):
            return self.text

    saved = stored(Worded())
    Worded.text = word
    restored = load_error(saved, [Worded])
    assert isinstance(restored, Worded)
    assert str(restored) == "m"


def test_a_value_whose_text_cannot_be_had_is_stored_as_the_name_of_its_class():
    class Broken(Exception):
        def __str__(self):
            raise RuntimeError

        __repr__ = __str__

    saved = stored(Broken(Broken()))
    assert (saved["text"], saved["args"]) == ("Broken", ["Broken"])


def test_the_note_on_a_lost_attribute_is_added_once_and_only_to_the_copy():
    error = OSError()
    error.socket = object()
    restored = load_error(stored(error), ())
    assert not hasattr(error, "__notes__")
    restored.socket = object()
    [note] = load_error(stored(restored), ()).__notes__
    assert "'socket' was not saved" in note


def test_notes_that_are_no_list_are_left_as_they_are():
    error = OSError()
    error.__notes__ = "the user's own"
    error.socket = object()
    assert load_error(stored(error), ()).__notes__ == "the user's own"


def test_a_slot_that_holds_none_differs_from_one_that_is_empty():
    class Slotted(Exception):
        __slots__ = ("empty", "none")

    error = Slotted()
    error.none = None
    restored = load_error(stored(error), [Slotted])
    assert restored.none is None
    assert not hasattr(restored, "empty")


def test_an_error_whose_constructor_wants_bytes_is_rebuilt_all_the_same():
    error = UnicodeDecodeError("ascii", b"\xff", 0, 1, "too large")
    restored = load_error(stored(error), ())
    assert isinstance(restored, UnicodeDecodeError)
    assert (str(restored), restored.reason) == (str(error), "too large")
