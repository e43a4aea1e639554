"""The defaults and keywords of ``Depends``, and the full text of the errors of injection."""

from contextvars import ContextVar
from typing import Literal

import pytest
import trio

from amrita_trio import (
    Depends,
    DependsDeclarationError,
    DependsInjectFailed,
    DependsResolveFailed,
    Node,
    Scope,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import DependsException
from amrita_trio.hook.matcher import DependsFactory
from tests.support.common import run, values
from tests.support.exact import inline, raises_exactly

either_spelling = pytest.mark.parametrize("make", [Depends, DependsFactory])
THE_FIX = (
    "Pass it in extra_args, in extra_kwargs or as an operand, or give it a default or a Depends"
)


def taking(marker):
    """Make a node whose value is what ``marker`` provides."""

    def take(value=marker):
        return value

    return inline(take)


@either_spelling
@pytest.mark.parametrize(
    ("options", "calls"), [({}, 2), ({"use_cache": True}, 1), ({"cacheable": True}, 1)]
)
async def test_a_provider_is_called_every_time_unless_it_is_cached(log, make, options, calls):
    def provider():
        log.append("call")
        return "value"

    node = taking(make(provider, **options))
    await run(node >> node)
    assert len(log) == calls


@either_spelling
@pytest.mark.parametrize(("options", "on_trio"), [({}, True), ({"wrap_to_async": True}, False)])
async def test_the_thread_in_which_a_sync_provider_runs(log, make, options, on_trio):
    def plain():
        log.append(trio.lowlevel.in_trio_task())
        return "value"

    def generator():
        yield plain()
        plain()

    await run(taking(make(plain, **options)) >> taking(make(generator, **options)))
    await make(plain, **options).resolve()
    assert log == [on_trio] * 4


@either_spelling
async def test_only_an_optional_provider_may_give_none(log, make):
    def nothing():
        log.append("call")

    node = taking(make(nothing, use_cache=True, optional=True))
    await run(node >> node)
    assert log == ["call"]
    with pytest.raises(DependsInjectFailed) as caught:
        await run(taking(make(nothing)))
    assert str(caught.value) == (
        "'take' needs 'nothing': the provider gave None; make it give a value or raise, "
        "or ask with Depends(..., optional=True)"
    )


async def test_providers_run_one_after_another_in_the_order_of_their_parameters(autojump_clock):
    async def slow():
        await trio.sleep(2)
        return trio.current_time()

    def node(first=Depends(slow), second=Depends(slow), *, third=Depends(slow), plain="default"):
        return first, second, third, plain

    assert await values(inline(node)) == [(2, 4, 6, "default")]


async def test_what_a_generator_sets_in_the_context_does_not_reach_the_node(log):
    variable = ContextVar("variable", default="unset")

    def generator():
        variable.set("set")
        yield "value"

    await run(inline(lambda value=Depends(generator): log.append(variable.get())))
    assert log == ["unset"]


async def test_an_error_after_the_yield_arrives_beside_that_of_the_node():
    def generator():
        try:
            yield "value"
        finally:
            raise KeyError

    with pytest.RaisesGroup(ZeroDivisionError, KeyError):
        await run(inline(lambda value=Depends(generator): 1 / 0))


async def test_a_factory_resolves_by_type_and_by_name():
    def provider(number: int, word):
        return number, word

    assert await DependsFactory(provider).resolve("unused", 7, word="w") == (7, "w")


async def test_resolve_raises_an_injection_error_of_the_providers_own():
    def provider():
        raise DependsResolveFailed("its own")

    with raises_exactly(DependsResolveFailed, "its own"):
        await DependsFactory(provider).resolve()


@pytest.mark.parametrize(
    ("annotation", "extras", "chosen"),
    [
        (int, ["text", 1, 2], 1),
        (Literal[1], [True, 0, 2, 1.0, 1], 1),
        (type[OSError], [KeyError, ConnectionError], ConnectionError),
        (list[int], [(1,), ["any list"]], ["any list"]),
    ],
)
async def test_the_first_extra_that_fits_is_taken(annotation, extras, chosen):
    def node(value: annotation):
        return value

    (taken,) = await values(inline(node), extra_args=extras)
    assert (type(taken), taken) == (type(chosen), chosen)


async def test_a_missing_value_lists_what_was_on_offer():
    def needy(first: str, size: int): ...

    pc = WorkflowInterpreter(Node(needy), extra_args=[1.5], extra_kwargs={"sise": 1})
    message = (
        "no value for parameter 'size' of 'needy': nothing is of type int. "
        f"On offer by type: str, WorkflowInterpreter, float; by name: 'other', 'sise'. {THE_FIX}"
    )
    with raises_exactly(DependsResolveFailed, message):
        await pc.call_sub([0], "operand", other=2)


async def test_a_provider_that_lacks_a_value_names_who_needs_it():
    def provider(user): ...

    message = (
        "'take' needs 'provider': no value for parameter 'user' of 'provider': "
        "it has no annotation to match by. "
        f"On offer by type: WorkflowInterpreter; by name: nothing. {THE_FIX}"
    )
    with raises_exactly(DependsInjectFailed, message):
        await run(taking(Depends(provider)))


async def test_a_generator_cannot_need_one_of_a_shorter_scope():
    def brief():
        yield "brief"

    def lasting(value=Depends(brief, scope="call")):
        yield "lasting"

    message = (
        "'take' needs 'lasting' needs 'brief': the last closes with the call, and a value that is "
        "kept for longer would hold it after that; give it a longer scope, or what needs it the "
        "same scope and no use_cache"
    )
    with raises_exactly(DependsInjectFailed, message):
        await run(taking(Depends(lasting)))


async def coroutine(): ...


async def async_generator():
    yield


@pytest.mark.parametrize("provider", [coroutine, async_generator])
def test_an_async_provider_cannot_run_in_a_thread(provider):
    message = (
        f"wrap_to_async= is for sync providers, and {provider.__name__!r} is async; leave it out"
    )
    with raises_exactly(DependsDeclarationError, message):
        Depends(provider, wrap_to_async=True)


def test_the_names_of_the_scopes_and_the_base_of_the_errors():
    assert [*map(Scope, ["call", "workflow", "dispatch"])] == [
        Scope.CALL,
        Scope.WORKFLOW,
        Scope.DISPATCH,
    ]
    for kind in (DependsResolveFailed, DependsInjectFailed, DependsDeclarationError):
        assert issubclass(kind, DependsException)
