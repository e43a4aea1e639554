"""What the generator promises: which programs it makes, and that a seed keeps making the same."""

import functools
import hashlib
import itertools
import random
import re

import attrs
import pytest
import trio
import trio.testing

from amrita_trio.testing import Program, predict
from amrita_trio.testing._programs import syntax
from amrita_trio.testing._programs.generator import (
    SUSPEND_DELAY,
    ProgramFeatures,
    ProgramGenerator,
)
from amrita_trio.testing._programs.prediction import run_model
from tests.support.common import on_virtual_time

FEATURE_SETS = {
    "none": "",
    "providers": "providers events into",
    "contexts": "contexts suspends",
    "delays": "delays suspends resumable",
    "waits": "waits resumable",
    "predictable": "providers events into contexts delays suspends waits resumable",
    "values": "chains binds into contexts suspends",
    "live": "live events",
    "everything": "live providers events into contexts delays suspends waits resumable",
}
PREDICTABLE = [name for name, keywords in FEATURE_SETS.items() if "live" not in keywords]
SEEDS = range(60)


@functools.cache
def generate(feature_set, seed):
    """Returns a program, and the bounds of each integer that was drawn for it."""

    def draw(low, high):
        bounds.append((low, high))
        # Only random() is promised to give the same numbers in every version of Python.
        return low + int(source.random() * (high - low + 1))

    source = random.Random(seed)
    bounds = []
    names = FEATURE_SETS[feature_set].split()
    keywords = {name: name in names for name in attrs.fields_dict(ProgramFeatures)}
    keywords["providers"] = ("plain", "cached", "call", "workflow") if "providers" in names else ()
    generator = ProgramGenerator(draw, 20, ProgramFeatures(**keywords))
    body = generator.graph()
    delay = SUSPEND_DELAY if keywords["delays"] else 0.0
    signals = generator.script() if keywords["waits"] else None
    return Program(body, delay, signals), bounds


def programs_with(feature_set):
    return [generate(feature_set, seed)[0] for seed in SEEDS]


def text_of(feature_set):
    return "\n".join(map(repr, programs_with(feature_set)))


def graphs_in(graph):
    yield graph
    for item in syntax.items_by_address(graph).values():
        if isinstance(item, syntax.ChildrenItem):
            for child_graph in item.graphs:
                yield from graphs_in(child_graph)


def instructions_with(feature_set):
    """Gives each instruction with its address and with the items of its graph."""
    for program in programs_with(feature_set):
        for graph in graphs_in(program.body):
            items = syntax.items_by_address(graph)
            for address, item in items.items():
                if isinstance(item, syntax.InstructionItem):
                    yield item, address, items


# A change of one of these means that users' seeded tests no longer find what they have found.
DIGESTS = {
    "none": "645ceb1e8a999db0",
    "providers": "e74b059996c1055c",
    "contexts": "56398388cfe604eb",
    "delays": "8506551b9835a941",
    "waits": "adb154b81a20dc70",
    "predictable": "d36bb559009afe9b",
    "values": "4374046f49888c02",
    "live": "2a543cff83e84a61",
    "everything": "7209f89f5779eda0",
}


def digest_of(feature_set):
    text = repr([generate(feature_set, seed) for seed in SEEDS])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@pytest.mark.parametrize("feature_set", FEATURE_SETS)
def test_a_seed_keeps_making_the_same_draws_and_the_same_program(feature_set):
    assert digest_of(feature_set) == DIGESTS[feature_set]


def test_every_kind_of_instruction_jump_and_call_appears_without_any_keyword():
    expected = """
        NOP INTERRUPT GOTO CALL PUSH_STACK PUSH_AND_GOTO RET RET_FAR BREAK_LOOP CONTINUE FN
        ARCHIVED_NODES IF ELIF ELSE WHILE DO Try CATCH THEN FINALLY RETRY TIMEOUT
        FUN_BLOCK BATCH_RUN RACE MAP by_alias inline threaded raise break interrupt
        jump_to jump_far_ptr jump_near jump_offset jump_to_top jump_offset_top jump_offset_far
        call_sub call_near call_offset call_offset_far
    """
    assert set(expected.split()) - set(re.findall(r"\w+", text_of("none"))) == set()


@pytest.mark.parametrize("feature_set", FEATURE_SETS)
def test_no_thread_is_used_beside_a_clock_that_jumps_by_itself(feature_set):
    clock_jumps = {"live", "waits"} & set(FEATURE_SETS[feature_set].split())
    has_threads = re.search("threaded|is_async=False", text_of(feature_set))
    assert bool(has_threads) != bool(clock_jumps)


@pytest.mark.parametrize("feature_set", ["none", "contexts", "everything"])
def test_an_instruction_leads_backwards_only_behind_a_condition(feature_set):
    backward_count = 0
    for instruction, address, items in instructions_with(feature_set):
        assert all(target in items for target in instruction.targets)
        if any(target <= address for target in instruction.targets):
            assert isinstance(items[address[:-1]], syntax.IfItem)
            backward_count += 1
    assert backward_count


def test_no_signal_of_a_script_can_meet_another_or_the_end_of_a_wait():
    scripts = [program.signals for program in programs_with("waits")]
    assert any(scripts)
    for script in scripts:
        ticks = [signal.at * syntax.TICKS_PER_SECOND for signal in script]
        assert all(tick % 2 == 1 for tick in ticks)
        assert all(earlier < later for earlier, later in itertools.pairwise(ticks))


def test_a_program_prints_as_text_that_makes_it_again():
    for program in programs_with("everything")[:20]:
        assert eval(repr(program), {"Program": Program}) == program


@pytest.mark.parametrize("feature_set", PREDICTABLE)
def test_a_program_does_what_is_predicted_unless_the_model_has_a_doubt(feature_set):
    programs = programs_with(feature_set)[:20]
    certain = [program for program in programs if run_model(program).timeline.doubt is None]
    assert len(certain) > len(programs) / 2
    for program in certain:
        assert run(program) == predict(program), program


def run(program):
    if program.signals is None:  # It may use threads, so its clock must not jump by itself.
        return trio.run(program.observe, clock=trio.testing.MockClock())
    return on_virtual_time(program.observe)
