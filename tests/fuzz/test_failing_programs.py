"""Generated programs that are held, or that start again, against the model."""

import json
from collections import defaultdict

from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from amrita_trio import DO, FUN_BLOCK, NOP, Node, Try, WorkflowInterpreter
from amrita_trio.testing import Outcome, Program, World, predict, programs
from amrita_trio.testing._programs.prediction import run_model
from tests.support.generated_programs import VALUES, noting_keys

from .lives import quietly

MORE = settings(max_examples=settings().max_examples * 2)
PROGRAMS = programs(size=12, resumable=True, into=True, contexts=True, **VALUES)


class Glitch(Exception):
    """An error that the test puts in, and that no generated program catches."""


def failures_of(program):
    return run_model(program).failures


@MORE
@given(PROGRAMS)
@example(
    Program.parse(
        "Try(Try(n0('raise', 'ValueError', 'KeyError'))"
        ".CATCH(ValueError, n1('raise', 'KeyError'))).CATCH(Exception, n2)"
    )
)
async def test_a_run_holds_at_the_first_error_that_nothing_would_take(program):
    hold = failures_of(program).hold
    expected = predict(program)
    outcome = await program.observe(on_error="hold")
    if hold is None:
        assert outcome == expected
    elif hold.is_certain:
        assert (outcome.trace, outcome.errors) == (expected.trace[: hold.trace_length], hold.kinds)
    else:
        assert outcome.trace[: hold.trace_length] == expected.trace[: hold.trace_length]


@MORE
@given(PROGRAMS)
async def test_to_be_held_at_every_step_changes_nothing(program):
    failures = failures_of(program)
    assume(failures.hold is None)
    todo = set(failures.harmless_failures())

    class Failing(set):
        """Step keys, as for ``noting_keys``. Each step in ``todo`` fails once here."""

        def add(self, step):
            super().add(step)
            trace_length, _ = step
            if trace_length in todo:
                todo.remove(trace_length)
                raise Glitch

    keys = Failing()
    world = World()
    options = {"extra_args": [world], "exception_ignored": (Glitch,), "on_error": "hold"}
    pc = WorkflowInterpreter(program.build(noting_keys(keys)), **options)
    for _ in range(len(todo)):
        await quietly(pc.run)
        assert isinstance(pc.get_exception(), Glitch)
    await quietly(pc.run)
    assert Outcome.of(pc, world) == predict(program)
    assert len(keys) == len({step for step, _ in keys}) == len({key for _, key in keys})


@MORE
@given(PROGRAMS, st.booleans(), st.booleans())
async def test_which_keys_a_restart_gives_again(program, resumable, restoring):
    keys = set()
    world = World()

    async def fail():
        raise Glitch

    child = FUN_BLOCK(program.build(noting_keys(keys)), resumable=resumable)
    graph = Try(Try(child).CATCH(Exception, NOP) >> Node(fail)).FINALLY(NOP)
    # The loop takes a stray BreakLoop.
    pc = WorkflowInterpreter(DO(graph).WHILE(Node(bool)), extra_args=[world])
    await quietly(pc.run)
    assume(isinstance(pc.get_exception(), Glitch))
    first = dict(keys)
    keys.clear()
    world.__init__()
    if restoring:
        snapshot = json.loads(json.dumps(pc.snapshot()))
        pc = WorkflowInterpreter(pc.get_graph(), extra_args=[world])
        pc.restore(snapshot)
    await quietly(pc.run)
    second = dict(keys)

    failures = failures_of(program)
    for index, verdict in failures.keys_after_a_restart().items():
        if verdict == "old":
            assert second[index] == first[index]
        else:
            assert second[index] not in first.values()
    sites_by_key = defaultdict(set)
    for index, (address, surroundings) in failures.steps.items():
        for key in first[index], second[index]:
            sites_by_key[key].add((surroundings.path, address))
    assert all(len(found) == 1 for found in sites_by_key.values())
