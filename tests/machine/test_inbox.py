"""Matching signals with waits, where a wait is listed in more than one inbox."""

from trio.testing import wait_all_tasks_blocked

from amrita_trio import WAIT, Node, WorkflowInterpreter


async def test_a_fork_that_has_given_its_parents_signal_back_can_take_one_of_its_own(nursery):
    forks = []

    async def start_fork(pc: WorkflowInterpreter):
        forks.append(pc.start_fork(WAIT("go")))

    parent = WorkflowInterpreter(Node(start_fork) >> WAIT("next") >> WAIT("go") >> WAIT("end"))
    await nursery.start(parent.run)
    await wait_all_tasks_blocked()
    [fork] = forks

    # The fork reserves this signal, and is stopped before it can take it. So the parent does.
    parent.send("go")
    await fork.terminate()
    parent.send("next")
    await wait_all_tasks_blocked()
    assert [wait.name for wait in parent.waits] == ["end"]

    await nursery.start(fork.run)
    await wait_all_tasks_blocked()
    fork.send("go")
    await wait_all_tasks_blocked()
    assert fork.waits == []
    assert fork.ending.kind == "finished"
