"""The values that Hypothesis may draw for the rules of a state machine."""

import hypothesis
import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from amrita_trio import ALIAS, NodeCompose
from amrita_trio.testing import state_machine
from tests.support.scenarios import no_leak, node


def drawn_for(graph, rule, is_enough):
    """The values of ``after``, and those of the rule's other argument. Nothing is injected."""

    class Noting(state_machine(no_leak(graph), [rule])):
        def _inject(self, kind, after, argument=None):
            afters.add(after)
            if kind == rule:
                arguments.add(str(argument))

    afters = set()
    arguments = set()
    for seed in range(50):
        short = settings(max_examples=4, stateful_step_count=30)
        run_state_machine_as_test(hypothesis.seed(seed)(Noting), settings=short)
        if is_enough(afters, arguments):
            break
    return afters, arguments


@pytest.mark.parametrize(("node_count", "latest"), [(1, 3), (3, 6)])
def test_a_rule_acts_soon_or_at_any_place_of_the_undisturbed_run(node_count, latest):
    graph = NodeCompose(*[node("a")] * node_count)
    afters, _ = drawn_for(graph, "cancel", lambda afters, _: len(afters) > latest)
    assert afters == set(range(latest + 1))


def test_a_pause_lasts_nothing_a_second_a_minute_an_hour_or_a_day():
    _, seconds = drawn_for(node("a"), "pause", lambda _, seconds: len(seconds) >= 5)
    assert seconds == {"0", "1", "60", "3600", "86400"}


def test_by_default_a_jump_goes_to_any_alias_or_address():
    graph = NodeCompose(ALIAS(node("a"), "first"), NodeCompose(node("b"), node("c")))
    _, targets = drawn_for(graph, "jump", lambda _, targets: len(targets) >= 5)
    assert targets == {"first", "[0]", "[1]", "[1, 0]", "[1, 1]"}
