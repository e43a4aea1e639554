"""Which arguments go by name only, and what can be called on an instance as well as its class."""

import pytest

from amrita_trio import MatcherFactory, Node, SuspendObjectStream, WorkflowInterpreter, on_event
from amrita_trio.hook.event import BaseEvent, ConstructableEvent


class Ping(BaseEvent):
    def get_event_type(self):
        return "ping"


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("interrupt", ("message", 5)),
        ("terminate", (True, 5)),
        ("terminate_all", (True, False, 5)),
        ("terminate_all_forks", (True, False, 5)),
        ("restore", ({}, "follow")),
        ("send", ("name", "value", "key")),
        ("run", ("status",)),
    ],
)
def test_an_option_of_an_interpreter_is_not_taken_by_position(log, method, arguments):
    with pytest.raises(TypeError, match="positional argument"):
        getattr(WorkflowInterpreter(log.node("node")), method)(*arguments)


def test_an_option_of_a_constructor_is_not_taken_by_position(log):
    with pytest.raises(TypeError, match="positional argument"):
        WorkflowInterpreter(log.node("node"), None, (KeyError,))
    with pytest.raises(TypeError, match="positional argument"):
        SuspendObjectStream(1, 1, None, None, "wait")
    assert SuspendObjectStream(1, None).discard() == 0


@pytest.mark.parametrize(
    ("method", "where"),
    [("call_sub", [0]), ("call_near", 0), ("call_offset", 0), ("call_offset_far", [0])],
)
async def test_an_operand_may_have_the_name_of_a_parameter_of_the_call(method, where):
    async def callee(self, addr, offset):
        return self, addr, offset

    call = getattr(WorkflowInterpreter(Node(callee)), method)
    assert await call(where, self=1, addr=2, offset=3) == (1, 2, 3)


async def test_the_decorators_of_a_stream_can_be_reached_through_an_instance():
    stream = SuspendObjectStream()

    async def func(stream):
        return "value"

    assert await stream.suspend(func)(stream) == "value"
    assert await stream.suspend_with_tag("tag")(func)(stream) == "value"


def test_markup_can_be_reached_through_an_instance(log):
    pc = WorkflowInterpreter(log.node("node"))
    assert pc.markup(lambda self, value: value)(pc, value=7) == 7
    assert pc.jump_marked


async def test_an_event_can_be_triggered_through_an_instance_of_the_factory(log):
    @on_event("ping").handle()
    async def handler(event: Ping):
        log.append(event.event_type)

    await MatcherFactory().trigger_event(Ping())
    assert log == ["ping"]


def test_an_event_class_that_is_not_complete_cannot_be_made():
    class WithoutConstructor(Ping, ConstructableEvent):
        pass

    with pytest.raises(TypeError, match="get_event_type"):
        BaseEvent()
    with pytest.raises(TypeError, match="constructor"):
        WithoutConstructor()
