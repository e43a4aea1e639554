"""How a ``Node`` is called and bound, and that its overloads tell editors the truth."""

import inspect
from typing import get_overloads

import pytest

from amrita_trio import Node
from tests.support.common import run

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


@pytest.mark.parametrize("is_async", [False, True])
async def test_a_pre_check_runs_before_a_function_of_either_kind(log, is_async):
    class Checked(Node):
        def _pre_check(self, pointer):
            log.append("check")

    async def in_trio():
        log.append("work")

    await run(Checked(in_trio if is_async else lambda: log.append("work")))
    assert log.text == "check work"


def test_a_node_is_bound_only_if_it_is_a_method_that_takes_its_instance():
    class Steps:
        kept = Node(work)

        @Node
        @staticmethod
        def static():
            pass

        @Node
        def method(self):
            return self

    steps = Steps()
    assert steps.kept is vars(Steps)["kept"]
    assert steps.static is vars(Steps)["static"]
    assert Steps.method is vars(Steps)["method"]
    assert steps.method() is steps
