"""What each rule of step keys does to the key log, on a machine that is driven by hand."""

import pytest

import amrita_trio
from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FN,
    GOTO,
    IF,
    MAP,
    NOP,
    RETRY,
    TIMEOUT,
    DLLCompose,
    Node,
    NodeCompose,
)
from amrita_trio.machine import _key_log, _key_rules
from amrita_trio.machine._contexts import Registers
from amrita_trio.machine._exits import Jump
from amrita_trio.machine._key_log import KeyEntry
from amrita_trio.machine._key_paths import current_step, is_unrecognisable, step_path, tag_of_step
from amrita_trio.machine._machine import Machine, new_child
from amrita_trio.types import Stack
from tests.support.payments import restarting

NODES = {name: Node(print, tag=name) for name in ["a", "b", "c", "d", "e", "back"]}
a, b, c, d, e, back = NODES.values()
OWN = "p:1"


def machine_for(graph):
    """A machine that stands in front of the graph's first step."""
    machine = Machine(graph.render(), Registers(Stack(), (), None))
    machine.count_from("p")
    machine.settle()
    return machine


def pay_until(machine, last):
    """Let each step ask for its key and give True, until the step ``last`` has asked."""
    while True:
        machine.begin()
        _key_rules.ask(machine)
        if machine.node is last:
            return
        assert machine.advance(True) is not None


def logged(machine):
    """The tags of the steps that have entries, as one text."""
    tags = [tag_of_step(path) for path, subtree in machine.key_log.walk(()) if subtree.entry]
    return " ".join(sorted(filter(None, tags)))


def loop_marks(machine):
    return [path for path, subtree in machine.key_log.walk(()) if subtree.is_loop]


def after(rule, entry):
    """What the entry of a running step becomes by the rule, and what the rule returns."""
    machine = machine_for(restarting(a))
    machine.begin()
    path = step_path(machine, current_step(machine))
    machine.key_log.put(path, KeyEntry(*entry))
    result = rule(machine)
    return machine.key_log.get(path), result


@pytest.mark.parametrize(
    ("before", "entry"),
    [
        (("old", None, "finished"), ("old", OWN, "repeated")),
        (("old", None, "repeated"), ("old", OWN, "repeated")),
        (("old", None, "failed"), ("old", OWN, "finished")),
        (("old", None, "presumed"), ("old", OWN, "presumed")),
        (("old", OWN, "failed"), ("old", OWN, "finished")),
        (("old", OWN, "repeated"), ("old", OWN, "repeated")),
        (("old", OWN, "presumed"), ("old", OWN, "presumed")),
        (("old", "p:0", "finished"), (OWN, OWN, "finished")),
        (("old", "p:2", "finished"), (OWN, OWN, "finished")),
    ],
)
def test_a_step_takes_a_key_that_is_on_offer_or_that_it_holds_and_no_other(before, entry):
    assert after(_key_rules.ask, before) == (KeyEntry(*entry), entry[0])


@pytest.mark.parametrize(
    ("before", "entry"),
    [
        (("old", OWN, "finished"), ("old", OWN, "failed")),
        (("old", OWN, "repeated"), ("old", None, "finished")),
        (("old", OWN, "presumed"), ("old", OWN, "presumed")),
        (("old", None, "finished"), ("old", None, "finished")),
    ],
)
def test_a_failure_puts_a_key_back_on_offer_only_if_its_effect_has_happened(before, entry):
    assert after(_key_rules.note_failure, before)[0] == KeyEntry(*entry)


@pytest.mark.parametrize(
    ("before", "kind"),
    [
        (("p:5", "p:5", "presumed"), "presumed"),
        (("p:5", "p:6", "presumed"), "failed"),
        (("p:9", "p:10", "presumed"), "failed"),
        (("p:5", "p:6", "repeated"), "repeated"),
        (("p:5", "p:6", "finished"), "finished"),
    ],
)
def test_a_key_stays_presumed_only_until_its_step_has_run_again(before, kind):
    assert after(_key_rules.begin, before)[0] == KeyEntry(before[0], None, kind)


@pytest.mark.parametrize(
    ("kind", "key"), [("presumed", "old"), ("finished", OWN), ("repeated", OWN)]
)
def test_children_get_their_origins_from_an_old_key_only_if_that_is_presumed(kind, key):
    assert after(_key_rules.key_for_children, ("old", None, kind))[1] == key


@pytest.mark.parametrize("holder", [None, OWN])
def test_no_key_is_presumed_for_a_step_that_has_an_entry(holder):
    entry = ("old", holder, "finished")
    assert after(lambda machine: _key_rules.presume(machine, "new"), entry)[0] == KeyEntry(*entry)


def test_a_run_that_goes_on_at_a_step_offers_no_key_of_its_neighbours():
    machine = machine_for(restarting(a >> b))
    pay_until(machine, b)
    _key_rules.begin(machine)
    assert [row[3] for row in machine.key_log.rows()] == ["p:1", None]


def test_a_run_that_goes_on_at_resumable_children_offers_none_of_their_keys():
    parent = machine_for(restarting(BATCH_RUN(a >> b, resumable=True)))
    child = new_child(parent, parent.frame.child_table, 0)
    pay_until(child, a)
    _key_rules.begin(parent)
    assert (logged(parent), parent.key_log.has_offers()) == ("a", False)


@pytest.mark.parametrize("padding", range(2))
@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("a >> top(b) >> c >> back", "a"),
        ("a >> b >> top(back)", "a b"),
        ("a >> top(b) >> back", "a"),
        ("a >> (b >> top(c) >> d) >> (e >> back)", "a b"),
        ("a >> top(b >> c) >> (d >> (back >> e))", "a"),
        ("a >> top(b) >> Try(c >> back).FINALLY(d) >> e", "a"),
        ("a >> Try(b >> top(c) >> back).FINALLY(d) >> e", "a b"),
        ("a >> CALL('f') >> FN('f', b >> top(c) >> back >> d)", "a b"),
        ("a >> top(b) >> CALL('f') >> e >> FN('f', c >> back)", "a"),
        ("a >> back >> b >> top(c)", "a back"),
        ("a >> back >> top(c)", "a back"),
    ],
)
def test_a_jump_back_forgets_the_steps_that_it_passes_over_at_once(text, left, padding):
    names = vars(amrita_trio) | NODES | {"top": lambda item: ALIAS(item, "top")}
    machine = machine_for(restarting(eval("NOP >> " * padding + text, names)))
    pay_until(machine, back)
    machine.mark(Jump.to(machine.graph, machine.table.aliases["top"]))
    machine.advance(None)
    assert logged(machine) == left


@pytest.mark.parametrize("inside", [lambda body: body, lambda body: TIMEOUT(9, body), RETRY])
def test_the_next_attempt_forgets_all_the_keys_of_its_retry_and_no_others(inside):
    machine = machine_for(restarting(a >> RETRY(inside(b) >> c >> d)))
    pay_until(machine, d)
    machine.throw(OSError())
    assert logged(machine) == "a"


def test_the_next_attempt_in_a_callee_leaves_the_keys_of_the_same_retry_further_out():
    machine = machine_for(CALL("f") >> FN("f", RETRY(a >> IF(b, CALL("f")))))
    pay_until(machine, b)
    machine.advance(True)
    pay_until(machine, b)
    machine.throw(OSError())
    assert logged(machine) == "a b"


def test_a_goto_in_a_function_makes_no_loop_of_the_steps_around_the_call():
    looping = ALIAS(b, "top") >> c >> IF(d, GOTO("top"))
    machine = machine_for(restarting(a >> CALL("f") >> FN("f", looping)))
    pay_until(machine, c)
    assert [path[path.index("call") :] for path in loop_marks(machine)] == [
        ("call", 1, 2, 2, 0),
        ("call", 1, 2, 2, 1),
    ]


@pytest.mark.parametrize(
    "graph",
    [
        lambda: TIMEOUT(9, a),
        lambda: CALL("f") >> FN("f", TIMEOUT(9, TIMEOUT(9, a) >> NOP)),
        lambda: NOP >> DLLCompose(TIMEOUT(9, TIMEOUT(9, a) >> NOP) >> NOP),
    ],
    ids=["plain", "callee", "DLLCompose"],
)
def test_the_log_is_empty_at_the_end_of_the_graph(graph):
    machine = machine_for(graph())
    pay_until(machine, a)
    assert logged(machine) == "a"
    assert machine.advance(None) is None
    assert machine.key_log.size == 0


def test_a_child_that_finishes_leaves_its_keys_to_a_scope_of_its_parent():
    parent = machine_for(restarting(MAP(e, a, resumable=True)))
    parent.frame.child_table.items = ["x"]
    child = new_child(parent, parent.frame.child_table, 0)
    pay_until(child, a)
    assert child.advance(None) is None
    assert logged(parent) == "a"


@pytest.mark.parametrize("items", [["x", "y"], ["y", "x"]])
def test_a_child_that_makes_its_item_equal_to_anothers_costs_both_their_names(items):
    parent = machine_for(restarting(MAP(e, a, resumable=True)))
    table = parent.frame.child_table
    table.items = [[item] for item in items]
    children = [new_child(parent, table, index) for index in range(2)]
    for child in children:
        pay_until(child, a)
    table.items[0][:] = table.items[1]
    _key_rules.note_item(children[0])
    marked = {path[-1] for path, subtree in parent.key_log.walk(()) if subtree.is_loop}
    assert marked == {child.name for child in children}


@pytest.mark.parametrize("padding", range(2))
def test_a_goto_marks_just_the_outermost_items_that_it_repeats(padding):
    looping = ALIAS(b >> c, "top") >> (IF(d, NOP) >> GOTO("top"))
    body = NodeCompose(*[NOP] * padding, a, *looping, e)
    machine = machine_for(restarting(body))
    pay_until(machine, d)
    assert loop_marks(machine) == [(1, padding + 1), (1, padding + 2)]


def test_the_step_right_behind_a_goto_is_no_part_of_its_loop():
    skipping = GOTO("on") >> ALIAS(a, "top") >> GOTO("top")
    machine = machine_for(restarting(skipping >> ALIAS(b, "on")))
    pay_until(machine, b)
    assert loop_marks(machine) == []


def test_a_callee_that_is_one_loop_from_its_first_slot_to_its_last_is_marked():
    callee = ALIAS(NodeCompose(ALIAS(a, "top"), GOTO("top")), "f")
    other = FN("g", ALIAS(b, "again") >> GOTO("again"))
    machine = machine_for(restarting(other >> CALL("f") >> ARCHIVED_NODES(callee)))
    pay_until(machine, a)
    assert len(loop_marks(machine)) == 1


def test_a_full_log_gives_a_child_no_name_that_another_could_take(monkeypatch):
    monkeypatch.setattr(_key_log, "MAX_ENTRIES", 0)
    parent = machine_for(restarting(MAP(e, a, resumable=True)))
    parent.frame.child_table.items = ["x"]
    child = new_child(parent, parent.frame.child_table, 0)
    pay_until(child, a)
    assert is_unrecognisable(child.name)
