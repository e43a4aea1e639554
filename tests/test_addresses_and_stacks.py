"""``PointerVector`` and ``Stack``, member by member."""

import pytest

from amrita_trio import PointerVector, Stack
from tests.support.exact import raises_exactly


def stack_of(*items, capacity=10):
    stack = Stack(capacity)
    for item in items:
        stack.push(item)
    return stack


def test_a_vector_begins_at_the_first_address():
    assert PointerVector().base_addr == [0]
    assert PointerVector([]).base_addr == []


@pytest.mark.parametrize(
    ("method", "argument", "expected"),
    [
        ("offset", 3, [2, 5, 10]),
        ("offset", -3, [2, 5, 4]),
        ("near_to", 3, [2, 5, 3]),
        ("far_to", [9], [9]),
        ("offset_far", [3], [5, 5, 7]),
        ("offset_far", [0, 1, 1, 4], [2, 6, 8, 4]),
        ("offset_far", [0, -5], [2, 0, 7]),
        ("offset_far", [0, -6], [2]),
        ("offset_far", [-3], []),
    ],
)
def test_a_move_changes_the_vector_in_place_and_gives_it(method, argument, expected):
    vector = PointerVector([2, 5, 7])
    assert getattr(vector, method)(argument) is vector
    assert vector.base_addr == expected


def test_arithmetic_and_copying_leave_the_vector_alone():
    vector = PointerVector([5, 7])
    assert (vector + PointerVector([3, 1])).base_addr == [8, 8]
    assert (vector - PointerVector([3, 1])).base_addr == [2, 6]
    vector.copy().clear()
    assert vector.base_addr == [5, 7]


def test_vectors_are_equal_only_if_all_their_indices_are():
    vector = PointerVector([1, 2])
    others = [[1, 1], [1, 2], [1, 3], [1], [1, 2, 0]]
    assert [other for other in others if PointerVector(other) == vector] == [[1, 2]]


@pytest.mark.parametrize(("arguments", "capacity"), [((), 1024), ((0,), 0), ((300,), 300)])
def test_a_stack_takes_exactly_its_capacity(arguments, capacity):
    stack = Stack(*arguments)
    for item in range(capacity):
        stack.push(item)
    message = f"the stack is full at {capacity} items; pop some or resize it"
    with raises_exactly(OverflowError, message):
        stack.push("one more")
    assert stack.stack == list(range(capacity))


@pytest.mark.parametrize("capacity", [0, 1, 2])
def test_a_stack_that_is_made_smaller_keeps_its_items_and_takes_no_more(capacity):
    stack = stack_of("a", "b")
    stack.resize(capacity)
    with pytest.raises(OverflowError):
        stack.push("c")
    assert list(stack) == ["a", "b"]


@pytest.mark.parametrize("set_capacity", [Stack, Stack().resize], ids=["new", "resized"])
def test_a_capacity_cannot_be_negative(set_capacity):
    with raises_exactly(ValueError, "a stack's capacity must be at least 0, not -1"):
        set_capacity(-1)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_discard_removes_an_item_from_any_level(size):
    items = [[number] for number in range(size)]
    for unwanted in items:
        stack = stack_of(*items)
        stack.discard(unwanted)
        assert stack.stack == [item for item in items if item is not unwanted]


@pytest.mark.parametrize("size", [0, 1, 3])
def test_discard_leaves_an_item_that_is_only_equal(size):
    stack = stack_of(*[[7] for _ in range(size)])
    stack.discard([7])
    assert stack.stack == [[7]] * size


def test_discard_removes_only_the_topmost_of_an_item_that_was_pushed_twice():
    twice = ["twice"]
    stack = stack_of(twice, "between", twice, "top")
    stack.discard(twice)
    assert stack.stack == [twice, "between", "top"]


def test_a_copy_of_a_stack_has_its_capacity_and_a_list_of_its_own():
    stack = stack_of("a", capacity=2)
    copy = stack.copy()
    copy.push("b")
    with pytest.raises(OverflowError):
        copy.push("c")
    assert (repr(stack), repr(copy)) == ("Stack(['a'])", "Stack(['a', 'b'])")
