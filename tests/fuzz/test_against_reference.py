"""Generated programs on amrita-sense 0.3.2, within the subset where it is sound.

That subset has single nodes as bodies and callees, a last CATCH that takes everything, no jump
out of a body or callee, and only addresses that exist.
"""

import asyncio
import itertools

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from amrita_trio.testing import Program, World, predict
from amrita_trio.testing._programs.builder import WorkflowBuilder
from amrita_trio.testing._programs.syntax import (
    IfItem,
    InstructionItem,
    LoopItem,
    NodeItem,
    SequenceItem,
    TryItem,
)
from conformance.adapter import Reference

FAILURES = [("raise", "ValueError"), ("raise", "KeyError")]


@st.composite
def sound_programs(draw):
    names = (f"n{number}" for number in itertools.count())
    size = draw(st.integers(2, 8))
    # Every even index has a plain node, and can be a target. The odd ones hold the rest.
    targets = [(index,) for index in range(0, 2 * size + 1, 2)]

    def pick(options):
        return draw(st.sampled_from(options))

    def leaf(*effects):
        return NodeItem(next(names), pick(["async", "inline", "threaded"]), pick([(), *effects]))

    def condition():
        return NodeItem(next(names), answers=pick([(True,), (False,), (False, True, True)]))

    def item(here):
        (target,) = pick(targets)
        moves = [
            ("jump_to", (target,)),
            ("jump_far_ptr", (target,)),
            ("jump_near", target),
            ("jump_to_top", target),
            ("jump_offset", target - here),
            ("jump_offset_top", target - here),
            ("jump_offset_far", (target - here,)),
            ("call_sub", (target,)),
            ("call_near", target),
            ("call_offset", target - here),
            ("call_offset_far", (target - here,)),
        ]
        kinds = {
            "move": lambda: NodeItem(next(names), effect=pick(moves)),
            "fail": lambda: leaf(*FAILURES, ("interrupt",)),
            "goto": lambda: InstructionItem("GOTO", (pick([t for t in targets if t[0] > here]),)),
            "call": lambda: InstructionItem("CALL", ((target,),), by_alias=True),
            "if": lambda: IfItem(((condition(), leaf()), (condition(), leaf())), leaf()),
            "loop": lambda: LoopItem(condition(), leaf(("break",)), pick([True, False])),
            "try": lambda: TryItem(
                leaf(*FAILURES), (("KeyError", leaf()), ("Exception", leaf())), leaf(), leaf()
            ),
        }
        return kinds[pick([*kinds, "move", "try"])]()

    return Program(SequenceItem(tuple(item(n) if n % 2 else leaf() for n in range(2 * size + 1))))


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore::DeprecationWarning:amrita_sense")
@given(sound_programs())
def test_the_reference_does_the_same(program):
    library = Reference()
    world = World()
    graph = WorkflowBuilder(library).graph(program.body).render()
    pc = library.WorkflowInterpreter(graph, extra_args=(world,))
    errors = []
    try:
        asyncio.run(pc.run())
    except (ValueError, KeyError) as error:
        errors = [type(error).__name__]
    finally:  # The reference leaves these open, which warns.
        pc.object_io._send_stream.close()
        pc.object_io._receive_stream.close()
    ours = trio.run(program.observe)
    assert ours == predict(program)
    assert (ours.trace, ours.errors) == (world.trace, errors)
