"""``Recorder``, the middleware that records each node."""

import pytest

from amrita_trio import Node, NodeCompose, WorkflowInterpreter
from amrita_trio.testing import Recorder


async def test_a_recorder_has_the_name_address_and_result_of_each_node_and_runs_its_inner():
    async def five():
        return 5

    async def fail():
        raise KeyError

    async def double(pc):
        assert recorder.records[-1].result is None
        return 2 * await pc.call_node()

    recorder = Recorder(inner=double)
    graph = NodeCompose(Node(five), NodeCompose(Node(fail)))
    with pytest.raises(KeyError) as caught:
        await WorkflowInterpreter(graph, middleware=recorder).run()
    first, second = recorder.records
    assert recorder.names == ["five", "fail"]
    assert (first.address, first.result.value) == ((0,), 10)
    assert (second.address, second.result.error) == ((1, 0), caught.value)


async def test_a_recorder_without_an_inner_calls_the_node_itself(log):
    recorder = Recorder()
    await WorkflowInterpreter(log.node("a", 5), middleware=recorder).run()
    assert [record.result.value for record in recorder.records] == [5]


def test_two_recorders_are_two_even_while_they_are_empty():
    assert len({Recorder(), Recorder()}) == 2
