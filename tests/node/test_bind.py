"""``node.bind``: what is fixed, what is still injected, and what is refused."""

import functools
import inspect
import logging
import threading
from dataclasses import dataclass
from typing import Annotated

import pytest
import trio

from amrita_trio import (
    ALIAS,
    MAP,
    RACE,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    Depends,
    Node,
    SnapshotError,
    WorkflowInterpreter,
)
from amrita_trio._unsafe import __flags__
from amrita_trio.testing import DurableRun, explore
from tests.support.common import run, values


@dataclass
class Chat:
    name: str = "chat"


@Node(tag="speech")
async def say(chat: Chat, text: str, times: int = 1):
    """Say it."""
    return f"{chat.name}:{text * times}"


@Node()
async def hello():
    return "hello"


async def last_value(graph, **options):
    return (await values(graph, extra_args=[Chat()], **options))[-1]


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (say.bind(text="a"), "chat:a"),
        (say.bind(Chat("own"), "a", 2), "own:aa"),
        (say.bind(Chat("own")).bind("a"), "own:a"),
        (say.bind(times=3).bind(text="a"), "chat:aaa"),
        (say.bind(text="a").bind(text="b"), "chat:b"),
        (hello.into(say.bind(chat=Chat("own"))), "own:hello"),
        (hello.into(say.bind(times=2)), "chat:hellohello"),
    ],
    ids=repr,
)
async def test_the_other_parameters_are_injected(node, expected):
    assert await last_value(node) == expected


@pytest.mark.parametrize("copy", [lambda node: node, Node], ids=["as it is", "in a new Node"])
@pytest.mark.parametrize("no_cache", [False, True])
async def test_nothing_replaces_a_bound_argument(copy, no_cache, monkeypatch):
    monkeypatch.setattr(__flags__, "NO_DEPENDENCY_META_CACHE", no_cache)
    graph = hello.into(copy(say.bind(text="bound")))
    assert await last_value(graph, extra_kwargs={"text": "extra"}) == "chat:bound"


async def test_the_provider_of_a_bound_parameter_does_not_run(log):
    def provider(name):
        return Depends(lambda: log.append(name) or name)

    first = provider("first")
    second = provider("second")

    @Node()
    async def query(a: Annotated[str, first], b: str = second):
        return a, b

    assert await values(query.bind(a="mine")) == [("mine", "second")]
    assert log == ["second"]


async def test_a_name_that_is_defined_later_is_still_found(monkeypatch):
    @Node()
    async def use(count, basket: "Later"):  # noqa: F821
        return count, basket

    graph = hello.into(use.bind(1))
    monkeypatch.setitem(globals(), "Later", Annotated[str, Depends(lambda: "provided")])
    assert await last_value(graph) == (1, "provided")


async def test_star_parameters_take_bound_arguments_and_operands():
    @Node()
    async def gather(first, /, *rest, **named):
        return first, rest, named

    assert await last_value(hello.into(gather.bind(1, 2, first=3))) == (
        1,
        (2, "hello"),
        {"first": 3},
    )


async def test_a_decorated_function_can_be_bound_by_position():
    @Node()
    @functools.wraps(say.func)
    async def wrapper(*args, **kwargs):
        return args, kwargs

    assert await last_value(hello.into(wrapper.bind(1))) == ((1,), {"text": "hello", "times": 1})


async def test_a_builtin_without_a_signature_takes_any_arguments():
    assert await values(Node(max).bind(1, 2)) == [2]


async def test_the_original_is_left_alone_and_the_copy_describes_itself():
    assert list(say.fun_sign["params"]) == ["chat", "text", "times"]
    bound = say.bind(Chat(), times=2)
    assert list(bound.fun_sign["params"]) == ["text"]
    assert list(say.fun_sign["params"]) == ["chat", "text", "times"]
    assert (bound.name, bound.__doc__, Node(bound).__doc__) == ("say", "Say it.", "Say it.")
    assert next(iter(inspect.signature(bound).parameters)) == "text"
    assert await bound("a") == "chat:aa"


async def test_the_tag_stays_unless_another_is_given():
    assert say.bind(text="a").tag == "speech"
    assert say.bind(text="a", tag=None).tag == "speech"
    tagged = say.bind(text="a", tag="mine")
    assert (tagged.tag, tagged.bind(times=2).tag, say.tag) == ("mine", "mine", "speech")
    assert await last_value(tagged) == "chat:a"
    assert await values(Node(lambda **named: named).bind(tag="mine")) == [{}]


async def test_a_parameter_called_tag_comes_first():
    @Node()
    async def mark(tag: str):
        return tag

    red = mark.bind(tag="blue").bind(tag="red")
    assert red.tag == mark.tag
    assert await values(red >> Node(red, tag="mine")) == ["red", "red"]


async def test_a_sync_node_runs_where_it_did():
    def in_trio(_):
        return trio.lowlevel.in_trio_task()

    graph = Node(in_trio).bind(1) >> Node(in_trio, wrap_to_async=False).bind(1)
    assert await values(graph) == [False, True]


async def test_a_bound_node_can_still_be_abandoned():
    release = threading.Event()
    blocked = Node(lambda event: event.wait(30), abandon_on_cancel=True).bind(release)
    try:
        with trio.fail_after(20) as scope, pytest.raises(TimeoutError):
            await run(TIMEOUT(0.01, blocked))
        assert not scope.cancel_called
    finally:
        release.set()


async def test_a_bound_generator_gives_the_items_of_a_map():
    @Node()
    async def count(up_to: int):
        for number in range(up_to):
            yield number

    graph = MAP(count.bind(3), say.bind(text="a"))
    assert await last_value(graph) == ["chat:", "chat:a", "chat:aa"]


class Bot:
    name = "class"

    @Node()
    async def method(self, text, chat: Chat):
        return self.name, text

    @Node()
    @classmethod
    async def of_the_class(cls, text):
        return cls.name, text

    @Node()
    @staticmethod
    async def static(text):
        return None, text

    bound_method = method.bind(text="a", tag="mine")
    bound_of_the_class = of_the_class.bind(text="a")
    bound_static = static.bind(text="a")
    kept = say.bind(Chat("kept"), "a")


@pytest.mark.parametrize(
    ("name", "owner"), [("method", "instance"), ("of_the_class", "class"), ("static", None)]
)
async def test_a_method_is_bound_through_an_instance_or_in_its_class(name, owner):
    bot = Bot()
    bot.name = "instance"
    assert await last_value(getattr(bot, name).bind("a")) == (owner, "a")
    assert await last_value(getattr(bot, f"bound_{name}")) == (owner, "a")
    assert bot.bound_method.tag == "mine"
    assert bot.kept is vars(Bot)["kept"]


async def test_a_subclass_keeps_its_class_its_attributes_and_its_hooks():
    class Finder(Node):
        def __init__(self, alias):
            self.alias = alias
            self.checks = 0
            self._init(self.find, wrap_to_async=False)

        def _post_compile(self, graph):
            self.address = graph.calc.resolve_alias(self.alias)

        def _pre_check(self, pointer):
            self.checks += 1

        def find(self, word, other_word):
            return word, other_word, self.address, self.checks

    bound = Finder("here").bind("at").bind("last")
    assert (type(bound), bound.alias) == (Finder, "here")
    assert await last_value(hello >> ALIAS(bound, "here")) == ("at", "last", [1], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: say.bind(txet="a"), "of 'say': it has no parameter 'txet'; did you mean 'text'"),
        (lambda: say.bind(1, 2, 3, 4), r"too many .*; it has \['chat', 'text', 'times'\]"),
        (lambda: say.bind(1).bind(chat=2), "multiple values for argument 'chat'"),
        (lambda: say.bind(text=Depends(str)), r"would get Depends\(str\) itself"),
        (lambda: say.bind(tag=1), "tag must be a string"),
        (lambda: Node(lambda a, /: a).bind(a=1), "'a' takes no keyword; give it by position"),
        (lambda: Node(lambda a, *rest: a).bind(a=1), r"'a' comes before a \*args"),
        (lambda: Node().bind(1), "no function to bind"),
        (lambda: RACE(hello).bind(1), "bind the nodes in its body"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_repr_shows_the_arguments_briefly():
    assert repr(say.bind(text="a")) == "<Node 'speech' of 'say' with text='a'>"
    assert repr(say.bind(hello, Chat) >> hello) == "say.bind(hello, Chat) >> hello"
    assert len(repr(say.bind(text="a" * 1000))) < 80


async def test_a_log_and_an_error_name_the_node_without_its_arguments(caplog):
    with caplog.at_level(logging.DEBUG, "amrita_trio"), pytest.raises(TypeError) as caught:
        await last_value(say.bind(text="secret", times=None))
    assert caught.value.__notes__ == ["in node 'say' at [0]"]
    assert "say" in caplog.text
    assert "secret" not in caplog.text


def test_two_copies_are_two_steps_of_a_durable_run():
    @Node()
    async def pay(amount: int, bank: dict, key: str = Depends(STEP_KEY)):
        bank.setdefault(key, amount)

    def scenario():
        bank = {}
        yield DurableRun(pay.bind(1) >> pay.bind(2), state=Chat(), extra_args=[bank])
        assert list(bank.values()) == [1, 2]

    assert explore(scenario, ["crash"]).complete


async def test_only_tags_tell_two_copies_apart_in_a_changed_graph():
    async def rest_after_a_new_copy(copy):
        old = await run(copy("a") >> SUSPEND >> copy("b"), extra_args=[Chat()])
        new = copy("new") >> copy("a") >> SUSPEND >> copy("b")
        pc = WorkflowInterpreter(new, extra_args=[Chat()])
        pc.restore(old.snapshot(), on_change="follow")
        return [value async for value in pc.run_step_by()]

    assert await rest_after_a_new_copy(lambda text: say.bind(text=text, tag=text)) == ["chat:b"]
    old = await run(SUSPEND >> say.bind(text="b"))
    pc = WorkflowInterpreter(SUSPEND >> say.bind(text="new") >> say.bind(text="b"))
    with pytest.raises(SnapshotError, match="without doubt"):
        pc.restore(old.snapshot(), on_change="follow")
