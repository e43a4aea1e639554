"""Try: Python's rules, groups, and FINALLY under every kind of exit."""

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    BREAK_LOOP,
    CALL,
    DO,
    FN,
    GOTO,
    INTERRUPT,
    NOP,
    BreakLoop,
    Node,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from tests.support.common import answers, run


async def test_clauses_run_as_in_python(log):
    key, value, then, last = log.nodes("key value then last")

    def guard(body):
        return Try(body, CATCH=(KeyError, key), THEN=then, FINALLY=last).CATCH(
            (OSError, ValueError), value
        )

    await run(guard(log.node("ok")) >> guard(log.raising("bad", ValueError())))
    with pytest.raises(TypeError):
        await run(guard(log.raising("other", TypeError())))
    assert log.text == "ok then last bad value last other last"


async def test_handlers_get_the_error_each_time(log):
    @Node()
    async def handler(exc_type, exc_val, exc_tb, exc_group):
        log.append(
            (
                exc_type,
                str(exc_val),
                exc_tb is exc_val.__traceback__,
                exc_group.exceptions == (exc_val,),
            )
        )

    failing = Node(lambda errors=iter("12"): int(f"x{next(errors)}"))
    await run(
        DO(Try(failing).CATCH(ValueError, NOP >> CALL("h"))).WHILE(answers(True))
        >> FN("h", handler)
    )
    assert [(kind, text[-3:], *rest) for kind, text, *rest in log] == [
        (ValueError, "x1'", True, True),
        (ValueError, "x2'", True, True),
    ]


async def test_groups_are_split_like_except_star(log):
    v1 = ValueError(1)
    v2 = ValueError(2)
    key = KeyError()
    rest = OSError()
    new = TypeError()

    @Node()
    async def on_value(exc_val, exc_group):
        log.append((exc_val, search_exceptions(exc_group)))

    group = ExceptionGroup("all", [v1, ExceptionGroup("inner", [key, v2]), rest])
    guard = (
        Try(log.raising("x", group))
        .CATCH(ValueError, on_value)
        .CATCH(KeyError, log.raising("k", new))
    )
    with pytest.RaisesGroup(TypeError, OSError):
        await run(guard.CATCH(ValueError, on_value))
    assert log == ["x", (v1, [v1, v2]), "k"]
    assert search_exceptions(new.__context__) == [key]


async def test_only_a_group_clause_gets_the_group(log):
    group = ExceptionGroup("g", [ValueError()])
    handler = Node(lambda exc_val: log.append(exc_val))
    await run(Try(log.raising("x", group)).CATCH(ExceptionGroup, handler))
    with pytest.raises(ValueError):
        await run(Try(log.raising("y", ValueError())).CATCH(ExceptionGroup, handler))
    assert log == ["x", group, "y"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, BreakLoop, KeyError])
async def test_some_errors_pass_every_catch(log, error):
    guard = (
        Try(log.raising("x", error())).CATCH(BaseException, log.node("h")).FINALLY(log.node("f"))
    )
    with pytest.raises(error):
        await run(guard, exception_ignored=(KeyError,))
    assert log.text == "x f"


async def test_ignoring_can_be_switched_off(log, flags):
    flags.DISABLE_EXC_IGNORED = True
    await run(
        Try(log.raising("x", KeyError())).CATCH(KeyError, log.node("h")),
        exception_ignored=(KeyError,),
    )
    assert log.text == "x h"


async def test_finally_runs_once_on_a_jump_a_break_and_an_interrupt(log):
    f, z, end = log.nodes("f z end")
    await run(
        Try(GOTO("on") >> z).FINALLY(f)
        >> z
        >> ALIAS(DO(Try(BREAK_LOOP()).FINALLY(f) >> z).WHILE(z), "on")
        >> Try(Try(INTERRUPT).FINALLY(f)).CATCH(BaseException, z).FINALLY(end)
        >> z
    )
    assert log.text == "f f f end"


async def test_a_jump_into_a_body_is_guarded_and_a_call_is_not(log):
    x = log.raising("x", ValueError(), ValueError())
    guard = (
        Try(log.node("z") >> ALIAS(x, "x")).CATCH(ValueError, log.node("h")).FINALLY(log.node("f"))
    )
    with pytest.raises(ValueError):
        await run(GOTO("x") >> guard >> CALL("x"))
    assert log.text == "x h f x"


async def test_an_error_in_finally_replaces_the_pending_one(log):
    first = ValueError()
    second = KeyError()
    pc = WorkflowInterpreter(Try(log.raising("x", first)).FINALLY(log.raising("f", second)))
    with pytest.raises(KeyError):
        await pc.run()
    assert second.__context__ is first
    await pc.run()
    assert log.text == "x f x f"


async def test_a_finished_body_is_not_repeated_for_its_finally(log):
    pc = WorkflowInterpreter(Try(log.node("body")).FINALLY(log.raising("f", KeyError())))
    with pytest.raises(KeyError):
        await pc.run()
    await pc.run()
    assert log.text == "body f f"


async def test_resume_is_at_the_outermost_try_whose_finally_ran(log):
    a, b, c, f, g = log.nodes("a b c f g")
    inner = Try(c >> log.raising("x", OSError())).FINALLY(f)
    pc = WorkflowInterpreter(a >> CALL("s") >> FN("s", Try(b >> inner).FINALLY(g)))
    with pytest.raises(OSError, match="in node 'x'"):
        await pc.run()
    await pc.run()
    assert log.text == "a b c x f g b c x f g"


@pytest.mark.parametrize("body_sleep", [0, 5], ids=["cancelled in FINALLY", "cancelled in body"])
@pytest.mark.parametrize(("cleanup", "end", "done"), [(3, None, True), (1000, 11, False)])
async def test_finally_is_shielded_and_bounded(log, autojump_clock, body_sleep, cleanup, end, done):
    last = log.node("f", sleep=cleanup) >> log.node("g")
    graph = Try(Try(log.node("b", sleep=body_sleep)).FINALLY(last)).FINALLY(log.node("outer"))
    with trio.move_on_after(1) as scope:
        await run(graph >> log.node("z"))
    assert scope.cancelled_caught
    assert trio.current_time() == (end or cleanup + bool(body_sleep))
    assert log[log.index("f") :] == ["f", *(["f done", "g"] if done else []), "outer"]


async def test_finally_has_no_time_limit_without_cancellation(log, autojump_clock):
    await run(Try(NOP).FINALLY(log.node("f", sleep=1000)), cleanup_timeout=1)
    assert log.text == "f f done"


@pytest.mark.parametrize("ending", ["cancel", "terminate", "interrupt"])
@pytest.mark.parametrize("escape", ["error", "jump", "break"])
async def test_finally_cannot_undo_an_ending(log, autojump_clock, ending, escape):
    z = log.node("z")
    last = {
        "error": log.raising("f", KeyError()),
        "jump": log.node("f") >> GOTO("z"),
        "break": log.raising("f", BreakLoop()),
    }
    guard = Try(Try(log.node("b", sleep=5) >> z).FINALLY(last[escape])).CATCH(KeyError, z)
    pc = WorkflowInterpreter(DO(guard).WHILE(z) >> ALIAS(z, "z"))
    errors = []
    try:
        async with trio.open_nursery() as nursery:
            await nursery.start(pc.run)
            await trio.sleep(1)
            {
                "cancel": nursery.cancel_scope.cancel,
                "terminate": pc.terminate_all_forks,
                "interrupt": pc.interrupt,
            }[ending]()
    except* KeyError as group:
        errors = group.exceptions
    assert "z" not in log and log.count("f") == 1
    assert len(errors) == (escape == "error")


async def test_a_try_that_was_not_entered_has_nothing_to_clean_up(log):
    stop = log.doing("stop", lambda pc: pc.terminate())
    pc = await run(stop >> Try(log.node("b")).FINALLY(log.node("f")))
    assert log.text == "stop"
    await pc.run()
    assert log.text == "stop b f"


@pytest.mark.parametrize("with_finally", [False, True])
async def test_an_error_whose_handler_never_started_is_not_lost(log, with_finally):
    async def stop_and_fail(pc):
        await pc.terminate()
        raise ValueError

    guard = Try(log.doing("x", stop_and_fail)).CATCH(ValueError, log.node("h"))
    if with_finally:
        with pytest.raises(ValueError):
            await run(guard.FINALLY(log.node("f")))
    else:
        await (await run(guard)).run()
    assert log.text == ("x f" if with_finally else "x h")


@pytest.mark.parametrize("setting", ["alone", "branch", "streaming"])
async def test_a_handled_error_stays_handled(log, setting):
    guard = Try(log.raising("x", ValueError())).CATCH(ValueError, log.node("h"))
    if setting == "streaming":
        async with WorkflowInterpreter(guard).streaming() as items:
            assert [item async for item in items] == []
    else:
        await run(guard if setting == "alone" else BATCH_RUN(guard, NOP))
    assert log.text == "x h"


async def test_ctrl_c_stays_bare_and_keeps_the_errors_of_its_finally(log):
    error = KeyError()
    with pytest.raises(KeyboardInterrupt) as caught:
        await run(Try(log.raising("x", KeyboardInterrupt())).FINALLY(log.raising("f", error)))
    assert search_exceptions(caught.value.__context__) == [error]


async def test_what_handlers_leave_of_a_group_resumes_at_their_try(log):
    body = log.raising("x", ExceptionGroup("g", [ValueError(), KeyError()]))
    pc = WorkflowInterpreter(
        log.node("a") >> Try(body).CATCH(ValueError, log.raising("h", OSError()))
    )
    with pytest.RaisesGroup(OSError, KeyError):
        await pc.run()
    await pc.run()
    assert log.text == "a x h x"


@pytest.mark.parametrize("with_finally", [False, True])
async def test_a_handlers_error_outlives_an_interrupt_in_a_later_handler(log, with_finally):
    error = OSError()
    guard = (
        Try(log.raising("x", ExceptionGroup("g", [ValueError(), KeyError()])))
        .CATCH(ValueError, log.raising("v", error))
        .CATCH(KeyError, log.node("k") >> INTERRUPT)
    )
    with pytest.raises(OSError) as caught:
        await run((guard.FINALLY(log.node("f")) if with_finally else guard) >> log.node("z"))
    assert caught.value is error
    assert log.text == ("x v k f" if with_finally else "x v k")


async def test_the_errors_of_two_handlers_are_noted_at_the_first(log):
    guard = (
        Try(log.raising("x", ExceptionGroup("g", [ValueError(), KeyError()])))
        .CATCH(ValueError, log.raising("first", OSError()))
        .CATCH(KeyError, log.raising("second", TypeError()))
    )
    with pytest.RaisesGroup(OSError, TypeError) as caught:
        await run(guard)
    (note,) = caught.value.__notes__
    assert "first" in note and "second" not in note


async def test_an_interrupt_in_a_finally_outranks_the_stop_that_led_there(log):
    stop = log.doing("stop", lambda pc: pc.terminate())
    guard = Try(stop >> log.node("b")).FINALLY(log.node("f") >> INTERRUPT)
    pc = await run(log.node("a") >> guard)
    log.clear()
    await pc.run()
    assert log[0] == "a"  # After a mere stop it would have gone on at the Try.
