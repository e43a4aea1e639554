"""What editors and type checkers are told about ``Node`` is what it really does."""

import inspect
from typing import get_overloads

import pytest

from amrita_trio import Node

OPTIONS = ["tag", "wrap_to_async", "address_able", "abandon_on_cancel"]


def work():
    pass


def test_every_overload_shows_the_options_of_a_node_with_their_true_defaults():
    node = Node(work)
    defaults = [None, node.wrap_to_async, node.address_able, node.abandon_on_cancel]
    overloads = get_overloads(Node.__init__)
    assert overloads
    for overload in overloads:
        *_, tag, wrap, address, abandon = inspect.signature(overload).parameters.values()
        options = [tag, wrap, address, abandon]
        assert [option.name for option in options] == OPTIONS
        assert [option.default for option in options] == defaults
        assert abandon.kind is inspect.Parameter.KEYWORD_ONLY


def test_abandon_on_cancel_can_only_be_given_by_name():
    with pytest.raises(TypeError, match="positional"):
        Node(work, "tag", True, True, True)
