"""The commands of ``amrita-trio debug``: moves, breakpoints, views and Python."""

import cmd
import io
import re
import sys
from functools import partial

import pytest

from amrita_trio import (
    ALIAS,
    CALL,
    FN,
    FUN_BLOCK,
    IF,
    INTERRUPT,
    MAP,
    SUSPEND,
    WHILE,
    Depends,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio._cli.debugging.prompt import Prompt
from tests.support.command_line import app_fixture, cli_fixture  # noqa: F401 - fixtures
from tests.support.common import ROOT, answers
from tests.support.debug_prompt import debug_fixture  # noqa: F401 - a fixture


@pytest.fixture
def graph(log):
    a, c, f, g, child = log.nodes("a c f g child")
    b = log.node("b", tag="the tag")
    return a >> CALL("sub") >> ALIAS(b, "bee") >> FUN_BLOCK(child) >> c >> FN("sub", f >> g)


@pytest.fixture
def loop(log):
    return WHILE(answers(*[True] * 5)).ACTION(log.node("body")) >> log.node("end")


# Moves


@pytest.mark.parametrize(
    ("script", "stops"),
    [
        ("s | step |  |  |  | ", "a f g b FUN_BLOCK child c"),
        ("n | next | ", "a b FUN_BLOCK c"),
        ("s | r | s | s | return", "a f b FUN_BLOCK child c"),
        ("b g | b c | cont | continue", "a g c"),
        ("n | x = 1 | # a comment | b c | ", "a b FUN_BLOCK"),
    ],
)
def test_moves(debug, graph, script, stops):
    assert debug(graph, script).stops == stops


def test_a_run_goes_on_after_a_suspend(debug, log):
    session = debug(log.node("a") >> SUSPEND >> log.node("b"), "c | c")
    assert session.replies[1][0] == "The run is suspended. `step` or `continue` goes on."
    assert log.text == "a b"


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_only_a_jump_begins_another_run(debug, log, is_interrupted):
    graph = log.node("a") >> (INTERRUPT if is_interrupted else log.node("b"))
    session = debug(graph, "c | c | jump | jump 0 | s")
    assert ("An interrupt" in session.replies[1][0]) == is_interrupted
    assert session.replies[2][0].startswith("*** the run is over; `jump 0` begins another")
    assert session.replies[3] == ["*** the run stands at no node; give the place to jump to"]
    assert log.count("a") == 2


@pytest.mark.parametrize("place", ["2", "[2]", "bee", "b", "'the tag'"])
def test_jump(debug, graph, log, place):
    assert debug(graph, f"pc.jump_to([4]) | j {place} | s").stops == "a b FUN_BLOCK"
    assert log.text == "b"


def test_a_bare_jump_counts_the_node_as_giving_none(debug, log):
    graph = IF(log.node("test", True), log.node("yes")).ELSE(log.node("no"))
    assert debug(graph, "jump | c").stops == "test no"
    assert log.text == "no"


def test_a_jump_out_of_a_try_stops_in_its_finally(debug, log):
    a, b, last, c = log.nodes("a b last c")
    assert debug(Try(a >> b).FINALLY(last) >> c, "s | j c | s").stops == "a b last c"
    assert log.text == "a last"


def test_a_jump_in_a_child_is_in_the_childs_graph(debug, log):
    a, b, c = log.nodes("a b c")
    debug(FUN_BLOCK(a >> b) >> c, "s | j 1 | c")
    assert log.text == "b c"


# Panics


@pytest.mark.parametrize(
    ("script", "steps"),
    [
        ("c | s", "a x x finally"),
        ("c | n", "a x x finally"),
        ("c | c", "a x x b finally"),
        ("b x | c | c | c", "a x x b finally"),
        ("c | j | c", "a x b finally"),
        ("c | j a | c", "a x a x b finally"),
    ],
)
def test_going_on_from_a_panic(debug, log, script, steps):
    body = log.node("a") >> log.raising("x", KeyError()) >> log.node("b")
    session = debug(Try(body).FINALLY(log.node("finally")), script)
    assert (session.status, log.text) == (0, steps)


def test_looking_at_a_panic_and_mending_the_state(debug, log):
    @Node()
    async def divide(state: dict):
        total = 12
        log.append(total / state["count"])

    pc = WorkflowInterpreter(divide, extra_args=({"count": 0},))
    session = debug(pc, "c | p total, error | bt | c | state['count'] = 4 | c | p error")
    panic = session.replies[1]
    assert [line.split()[-1] for line in panic if "File" in line] == ["divide"]
    assert session.replies[2] == ["(12, ZeroDivisionError('division by zero'))"]
    assert "ZeroDivisionError: division by zero" in session.replies[3]
    assert session.replies[4] == panic
    assert session.replies[7][0].startswith("*** NameError: name 'error' is not defined")
    assert (session.status, log) == (0, [3.0])


async def share(total, guests):
    tip = 2
    return (total + tip) / guests


class Sharer:
    async def __call__(self):
        tip = 2
        return tip / 0


@pytest.mark.parametrize(
    "node", [Node(share).bind(4, 0), Node(partial(share, 4, 0)), Node(Sharer())]
)
def test_a_node_that_is_no_plain_function_has_source_and_variables(debug, node):
    session = debug(node, "source | c | p tip")
    assert "(test_debug_commands.py:" in session.out
    assert "async def" in session.replies[1][0]
    assert session.replies[3] == ["2"]


def test_the_parameters_of_the_node_go_by_their_names(debug, log):
    def connect():
        log.append("connect")
        return "pool"

    @Node()
    async def pay(rate, item: int, order: dict, db=Depends(connect), *, note="none"):
        pass

    graph = MAP(log.node("items", [1, 2, 3]), pay.bind(0.5), limit=1)
    pc = WorkflowInterpreter(graph, extra_args=({"id": 7},))
    session = debug(pc, "b pay, item == 2 | c | p(rate, item, order, note) | p db | args")
    assert session.replies[3] == ["(0.5, 2, {'id': 7}, 'none')"]
    assert session.replies[4] == ["*** NameError: name 'db' is not defined"]
    assert "item = 2" in session.replies[5]
    assert log.text == "items connect"


def test_a_node_that_cannot_be_injected_can_still_be_looked_at(debug):
    assert debug(Node(share).bind(4), "p total").replies[1] == ["4"]


def test_an_error_that_is_caught_is_no_panic(debug, log):
    session = debug(Try(log.raising("x", KeyError())).CATCH(KeyError, log.node("handler")), "c")
    assert (session.stops, log.text) == ("x", "x handler")


def test_stepping_to_the_panic_of_a_resumable_child(debug, log):
    body = log.node("a") >> log.raising("x", KeyError()) >> log.node("b")
    session = debug(FUN_BLOCK(body, resumable=True), "c | s | j | c")
    assert (session.stops, log.text) == ("FUN_BLOCK FUN_BLOCK x b", "a x b")


# Breakpoints


@pytest.mark.parametrize(
    ("place", "shown", "stop"),
    [
        ("2", "[2]", "b"),
        ("[5, 2, 1]", "[5, 2, 1]", "g"),
        ("5.2", "[5, 2, 0]", "f"),
        ("b", "'b'", "b"),
        ("bee", "'bee'", "b"),
        ('"the tag"', "'the tag'", "b"),
        ("NodeSuspend::g", "'NodeSuspend::g'", "g"),
        ("sub", "'sub'", "f"),
        ("child", "'child'", "child"),
    ],
)
def test_each_kind_of_place(debug, graph, place, shown, stop):
    session = debug(graph, f"break {place} | c | c | clear {shown}")
    assert session.replies[2][0] == f"Breakpoint 1 at {shown}, hits: 1"
    assert session.stops == f"a {stop}"
    assert session.replies[4] == ["Cleared breakpoint 1."]


def test_an_address_means_one_place_in_the_graph_that_is_listed(debug, log):
    a, b = log.nodes("a b")
    graph = MAP(log.node("items", [1, 2]), a >> b >> b, limit=1) >> b
    session = debug(graph, "tbreak a | c | b 1 | c | c | c")
    assert session.stops == "MAP a b b"
    assert session.replies[5][1] == "> [1] node 'b' with 2 in child ID"


def test_a_parents_node_can_be_named_from_a_child(debug, graph):
    assert debug(graph, "b child | c | b c | c").stops == "a child c"


def test_a_name_does_not_stop_at_another_node_with_the_same_tag(debug, log):
    graph = log.node("a") >> log.node("b", tag="shared") >> log.node("c", tag="shared")
    assert debug(graph, "b c | c | c").stops == "a c"


def test_a_name_in_quotes_may_be_in_a_fork(debug, log):
    graph = log.doing("start", lambda pc: pc.start_fork(log.node("forked")))
    session = debug(graph, "b forked | b 'forked' | c")
    assert session.replies[1][0].endswith("for one in a graph that is forked later, use quotes")
    assert session.stops == "start forked"


@pytest.mark.parametrize(
    ("script", "turns"),
    [
        ("b body, len(log) in (2, 9) | c", 2),
        ("b body | ignore 1 3 | c", 3),
        ("b body | condition 1 len(log) == 4 | c", 4),
        ("b body, False | condition 1 | c", 0),
        ("b body | disable 1 | c", 5),
        ("b body | disable 1 | enable 1 | c | c", 1),
        ("tbreak body | c | c", 5),
        ("b body | b end | cl 1 1 | c", 5),
        ("b body | b body | clear | c", 5),
    ],
)
def test_what_decides_whether_a_breakpoint_stops(debug, app, loop, log, script, turns):
    app.log = log
    assert "***" not in debug(loop, script).out
    assert log.count("body") == turns


def test_a_node_that_fits_a_name_twice_is_one_hit(debug, log):
    graph = WHILE(answers(True, True)).ACTION(log.node("a") >> ALIAS(log.node("x"), "x"))
    debug(graph, "b x | ignore 1 1 | c")
    assert log.text == "a x a"


def test_a_condition_that_raises_stops_the_run_and_is_not_its_error(debug, log):
    graph = log.node("a") >> Try(log.node("b")).CATCH(Exception, log.node("handler"))
    session = debug(graph, "b b, missing | c | c")
    error = "NameError: name 'missing' is not defined"
    assert session.replies[2][1] == f"*** its condition has raised {error}"
    assert log.text == "a b"


def test_the_list_of_breakpoints(debug, loop):
    session = debug(loop, "b | b body, 1 | tbreak end | c | disable 1 | ignore 2 3 | b")
    assert session.replies[1] == ["There are no breakpoints."]
    assert session.replies[7] == [
        "Breakpoint 1 at 'body', if 1, disabled, hits: 1",
        "Breakpoint 2 at 'end', temporary, hits to ignore: 3",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("b chld", "no node has the name, tag or alias 'chld'; did you mean 'child'?"),
        ("b shop.py:12", "a place is a node, and not a line of a file"),
        ("b 9", "there is no address [9]"),
        ("b 1", "[1] is no step"),
        ("b [1, x]", "give an address such as"),
        ("b , True", "give an address such as"),
        ("b a if x", "put a comma before the condition"),
        ("b a, x ==", "the condition is not a Python expression"),
        (r"b '\N'", "is not a Python string"),
        ("clear", "there is no breakpoint to clear"),
        ("clear 3", "there is no breakpoint 3"),
        ("disable", "give the number of a breakpoint"),
        ("tbreak a | ignore 1 -1", "give the number of hits to ignore"),
        ("j child", "this graph has no name, tag or alias 'child'"),
        ("j the tag", "give one place"),
        ("j 0.1", "there is no address [0, 1]"),
        ("n += 1", "next takes no argument; for Python, begin the line with !"),
        ("list 3", "list takes only a dot"),
        ("source 3", "there is no function of yours here"),
        ("send", "give the name of the signal"),
        ("send go Ada", "NameError: name 'Ada' is not defined"),
        ("skip", "no open wait has a deadline"),
        ("skip soon", "'soon' is not a duration"),
        ("p", "give an expression"),
        ("p 1 / 0", "ZeroDivisionError: division by zero"),
        ("up", "NameError: name 'up' is not defined; `help` lists the commands"),
        ("pc = None", "the run would not see a new 'pc'"),
        ("raise GeneratorExit", "*** GeneratorExit"),
        ("help up", "there is no command 'up'"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(debug, graph, log, line, message):
    session = debug(graph, f"{line} | c")
    [reply] = session.replies[-3]
    assert reply.startswith("*** ")
    assert message in reply
    assert log.text == "a f g b child c"


def test_a_jump_to_a_name_that_is_in_two_places_is_refused(debug, log):
    a = log.node("a")
    assert "such as [0] and [1]; give one" in debug(a >> a, "j a").out


# Looking


def test_list_goes_on_and_comes_back(debug, log):
    graph = NodeCompose(*(log.node(f"n{number}") for number in range(20)))
    session = debug(graph, "j 7 | l |  | l | l . | ll")
    whole = session.replies[6]
    assert (len(whole), whole[7]) == (20, "=> [7] node 'n7'")
    assert session.replies[2:6] == [
        whole[2:13],
        whole[13:],
        ["That was the end of the graph."],
        whole[2:13],
    ]


def test_where_tree_and_info(debug, graph):
    session = debug(graph, "s | w | bt | backtrace | info | b child | c | tree")
    here = "[5, 2, 0] node 'f' in <WorkflowInterpreter ID running>"
    assert session.replies[2:5] == [[here, "  from [1] CALL('sub')"]] * 3
    assert "  return stack   [[1]]" in session.replies[5]
    assert session.replies[8][1] == "  <WorkflowInterpreter ID running> [0] node 'child'"


def test_source(debug, log):
    @Node()
    async def mine():
        return "its value"

    session = debug(log.node("a") >> mine, "source | source mine")
    assert re.fullmatch(r" *\d+ +async def body\(\):", session.replies[1][0])
    assert session.replies[2][-1].endswith('return "its value"')


def test_help_and_the_manual_have_every_command(debug, graph):
    commands = {name.removeprefix("do_") for name in dir(Prompt) if name.startswith("do_")}
    session = debug(graph, "help | h b | ?b")
    assert commands <= set(re.findall(r"\w+", re.sub("[()]", "", " ".join(session.replies[1]))))
    assert session.replies[2] == session.replies[3]
    assert session.replies[2][0] == "b(reak) [PLACE[, CONDITION]]"
    page = (ROOT / "docs" / "debugging.md").read_text(encoding="utf-8")
    assert commands <= set(re.findall(r"`(\w+)", page))


def test_a_terminal_gets_completion_and_no_echo(cli, app, graph, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    completions = []

    def loop_without_readline(prompt):
        completions.extend(prompt.completedefault("c", line, 2, 3) for line in ("b c", "p c"))
        prompt.completekey = ""
        cmd.Cmd.cmdloop(prompt)

    app.graph = graph
    monkeypatch.setattr(sys, "stdin", Terminal("p 6 * 7\n"))
    monkeypatch.setattr(Prompt, "cmdloop", loop_without_readline)
    out = cli("debug", "app:graph").out
    assert out.startswith("Type `help`")
    assert out.endswith("(debug) 42\n(debug) \n")
    assert completions == [["c", "child"], []]


# Python


def test_statements_change_the_module(debug, app, log):
    app.limit = 1
    app.gone = True
    graph = log.doing("a", lambda pc: log.append(app.limit))
    script = "n = 5 | !c = [n for _ in 'ab'] | c[0] | limit += n | del gone | c"
    assert debug(graph, script).replies[1:6] == [[], [], ["5"], [], []]
    assert log == ["a", 6]
    assert not hasattr(app, "gone")


def test_the_modules_own_state_wins_over_a_first_extra(debug, app, log):
    app.state = "mine"
    session = debug(WorkflowInterpreter(log.node("a"), extra_args=(1,)), "state | a")
    assert session.replies[1] == ["'mine'"]
    assert session.replies[2] == [
        "extras = (1,)",
        "operands = ()",
        "pc = <WorkflowInterpreter ID running>",
        "retval = None",
    ]


def test_pp(debug, graph):
    assert debug(graph, "pp ['x' * 50] * 2").replies[1] == [f"['{'x' * 50}',", f" '{'x' * 50}']"]


def test_control_characters_and_broken_reprs_stay_text(debug, app, log):
    class Loud:
        def __repr__(self):
            return "\x1b[2Jloud\r"

    class Broken:
        def __repr__(self):
            raise OSError

    app.loud = Loud()
    app.broken = Broken()
    stream = log.doing("stream", lambda pc: pc.object_io.yield_response(app.loud))
    tagged = log.node("bell\a", tag="tag\x1b]0;")
    body = stream >> tagged >> log.raising("x", KeyError(app.loud))
    graph = MAP(log.node("items", [app.loud]), body)
    script = r"p broken | b 'tag\x1b]0;' | c | ll | info | a | bt | tree | p loud | pp loud | c"
    session = debug(graph, script)
    assert session.replies[1] == ["<a Broken whose repr() raises OSError>"]
    assert session.replies[9] == session.replies[10] == [r"\x1b[2Jloud\r"]
    assert session.stops == "MAP bell bell MAP"  # `info` shows the position again.
    assert session.out.replace("\n", "").isprintable()
