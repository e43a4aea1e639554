"""What a snapshot keeps, and what restore() refuses."""

import gc
import json
from dataclasses import dataclass

import attrs
import pytest
import trio

from amrita_trio import (
    CALL,
    FN,
    IF,
    NOP,
    RETRY,
    SUSPEND,
    TIMEOUT,
    Node,
    NodeCompose,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, moved, run
from tests.support.processes import run_python


class Picky(OSError):
    """An error that its args cannot rebuild, and whose text needs what cannot be saved."""

    def __init__(self, *, code, handle):
        super().__init__(f"code {code}")
        self.code = code
        self.handle = handle

    def __str__(self):
        return f"{self.code} from {type(self.handle).__name__}"


@pytest.mark.parametrize(
    "error",
    [
        KeyError("key"),
        OSError(2, "gone"),
        ValueError(object),
        Picky(code=7, handle=object()),
        UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"),
    ],
    ids=lambda error: type(error).__name__,
)
async def test_a_pending_error_keeps_its_class_text_and_plain_attributes(log, error):
    inner = Try(log.raising("x", error)).FINALLY(SUSPEND)
    handler = Node(lambda exc_val: log.append(exc_val))
    await moved(await run(Try(inner).CATCH(TypeError, NOP).CATCH(type(error), handler))).run()
    restored = log[1]
    assert restored is not error and str(restored) == str(error)
    assert type(restored).__name__ == type(error).__name__
    assert getattr(restored, "code", None) == getattr(error, "code", None)


@attrs.define
class Declined(Exception):
    code: int
    handle: object = None


@dataclass(slots=True)
class Late(Exception):
    code: int


class Private(Exception):
    __slots__ = ("__code", "unset")

    def __init__(self):
        self.__code = 7

    code = property(lambda self: self.__code)


class Several(ExceptionGroup):
    __slots__ = ("code",)


async def carried(log, error, moves=1):
    """Return ``error`` as a CATCH gets it, after it was pending through so many snapshots."""
    inner = Try(log.raising("x", error)).FINALLY(SUSPEND)
    pc = await run(Try(inner).CATCH(type(error), Node(lambda exc_val: log.append(exc_val))))
    for _ in range(moves):
        pc = moved(pc)
    await pc.run()
    return log[-1]


@pytest.mark.parametrize(
    ("error", "names"),
    [
        (Declined(402), "code handle"),
        (Late(code=3), "code"),
        (Private(), "code"),
        (OSError(2, "gone", "a.txt"), "errno strerror filename filename2"),
        (OSError(18, "far", "a", None, "b"), "filename filename2"),
        (ImportError("no", name="tool", path="/x"), "name path msg"),
        (NameError("no", name="x"), "name"),
    ],
    ids=lambda value: type(value).__name__,
)
async def test_a_pending_error_keeps_slots_and_built_in_fields(log, error, names):
    restored = await carried(log, error, moves=2)
    assert (type(restored), str(restored)) == (type(error), str(error))
    for name in names.split():
        assert getattr(restored, name) == getattr(error, name)


async def test_a_group_and_its_members_keep_their_slots(log):
    group = Several("g", [Declined(1), ExceptionGroup("h", [Declined(2)])])
    group.code = 3
    restored = await carried(log, group)
    first, inner = restored.exceptions
    assert (first.code, inner.exceptions[0].code, restored.code) == (1, 2, 3)


@pytest.mark.parametrize("moves", [1, 3])
@pytest.mark.parametrize("error", [Declined(7, object()), Picky(code=7, handle=object())])
async def test_a_lost_attribute_says_why_it_is_missing(log, error, moves):
    restored = await carried(log, error, moves)
    assert restored.code == 7
    with pytest.raises(AttributeError, match=r"'handle' was not saved.*JSON cannot hold this obj"):
        restored.handle  # noqa: B018
    with pytest.raises(AttributeError, match="no attribute 'other'"):
        restored.other  # noqa: B018


async def test_an_error_that_loses_an_attribute_keeps_its_very_class_and_gains_a_note(log):
    error = KeyError("k")
    error.raw = b""
    error.huge = 10**5000
    restored = await carried(log, error, moves=2)
    assert type(restored) is KeyError and not hasattr(error, "__notes__")
    assert restored.__notes__[:2] == [
        "attribute 'raw' was not saved with the run, because JSON cannot hold this bytes",
        "attribute 'huge' was not saved with the run, because JSON cannot hold this int",
    ]


async def test_an_attribute_may_nest_a_hundred_levels_below_itself(log):
    error = KeyError("k")
    error.deepest = json.loads("[" * 101 + "]" * 101)
    error.too_deep = [error.deepest]
    restored = await carried(log, error)
    assert restored.deepest == error.deepest and not hasattr(restored, "too_deep")


async def test_a_snapshot_shares_nothing_with_its_errors(log):
    error = ValueError([1])
    error.tried = ["a"]
    pc = await run(Try(log.raising("x", error)).FINALLY(SUSPEND))
    snapshot = pc.snapshot()
    before = json.dumps(snapshot)
    pc.restore(snapshot)
    with pytest.raises(ValueError) as caught:
        await pc.run()
    for each in (error, caught.value):
        each.tried.append("b")
        each.args[0].append(2)
    assert json.dumps(snapshot) == before


SHOP = """
import json, pathlib, trio
from amrita_trio import *

class Odd(ValueError): pass

def fail(): raise Odd

def main():
    inner = Try(Node(fail)).FINALLY(SUSPEND)
    pc = WorkflowInterpreter(Try(inner).CATCH(Odd, Node(lambda: print("caught"))))
    if (file := pathlib.Path("snapshot")).exists():
        pc.restore(json.loads(file.read_text()))
    trio.run(pc.run)
    file.write_text(json.dumps(pc.snapshot()))

if __name__ == "__main__": main()
"""
STARTS = {
    "import": ["-c", "import pkg.shop; pkg.shop.main()"],
    "module": ["-m", "pkg.shop"],
    "script": ["pkg/shop.py"],
}


@pytest.mark.parametrize(
    ("first", "second", "old"),
    [
        ("import", "module", False),
        ("import", "script", False),
        ("module", "import", False),
        ("script", "import", False),
        ("module", "import", True),
    ],
)
def test_the_main_module_is_the_same_under_either_name(tmp_path, first, second, old):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "pkg" / "shop.py").write_text(SHOP)
    assert run_python(*STARTS[first], cwd=tmp_path).stderr == ""
    if old:  # As release 1.0.0 stored it.
        file = tmp_path / "snapshot"
        file.write_text(file.read_text().replace('"main": "pkg.shop", ', ""))
    resumed = run_python(*STARTS[second], cwd=tmp_path)
    assert resumed.stdout == "caught\n", resumed.stderr


async def test_a_namesake_from_another_main_module_is_not_caught(log):
    graph = Try(Try(log.raising("x", Late(1))).FINALLY(SUSPEND)).CATCH(Late, NOP)
    stored = json.dumps((await run(graph)).snapshot())
    stored = stored.replace(f'"classes": [["{__name__}"', '"main": "x", "classes": [["__main__"')
    pc = WorkflowInterpreter(graph)
    pc.restore(json.loads(stored))
    with pytest.raises(Exception, match="1") as caught:
        await pc.run()
    assert caught.typename == "Late" and not isinstance(caught.value, Late)


async def test_an_error_whose_class_is_gone_still_meets_the_same_catch(log):
    def fail():
        raise type("Passing", (LookupError,), {"__module__": "this"})("text")

    graph = Try(Try(Node(fail, wrap_to_async=False)).FINALLY(SUSPEND)).CATCH(OSError, NOP)
    snapshot = (await run(graph)).snapshot()
    gc.collect()
    pc = WorkflowInterpreter(graph)
    pc.restore(snapshot)
    with pytest.raises(LookupError, match="text\nin node 'fail'") as caught:
        await pc.run()
    assert caught.typename == "Passing" and "this" not in __import__("sys").modules


async def test_a_half_handled_group_survives(log):
    group = ExceptionGroup("g", [KeyError(), ValueError(), OSError()])
    pc = await run(
        Try(log.raising("x", group)).CATCH(KeyError, SUSPEND).CATCH(ValueError, log.node("v"))
    )
    with pytest.RaisesGroup(OSError):
        await moved(pc).run()
    assert log.text == "x v"


async def test_retry_counts_deadlines_and_the_truth_of_conditions_survive(log, autojump_clock):
    pc = await run(RETRY(SUSPEND >> log.raising("x", *[OSError()] * 9), backoff=1))
    with pytest.raises(OSError):
        for _ in range(3):
            pc = moved(pc)
            await pc.run()
    assert log == ["x"] * 3
    pc = await run(TIMEOUT(100, log.node("a", sleep=60) >> SUSPEND >> log.node("b", sleep=60)))
    with pytest.raises(TimeoutError):
        await moved(pc).run()
    await moved(await run(IF(answers(object()) >> SUSPEND, log.node("yes")))).run()
    assert log[-1] == "yes"


async def test_a_timeout_that_is_waiting_for_a_finally_survives(log, autojump_clock):
    pc = WorkflowInterpreter(TIMEOUT(1, Try(log.node("a", sleep=9)).FINALLY(log.node("f"))))
    await anext(pc.run_step_by())
    with pytest.raises(TimeoutError):
        await moved(pc).run()
    assert log.text == "a f"


@pytest.mark.parametrize("redirect", [lambda pc: pc.jump_to([2]), lambda pc: pc.pointer.offset(1)])
async def test_a_snapshot_at_a_pause_has_the_redirection(log, nursery, redirect):
    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b c")))
    nursery.start_soon(pc.run)
    await pc.object_io.wait_to_suspend("NodeSuspend::b")
    redirect(pc)
    await moved(pc).run()
    assert log.text == "a c"
    await trio.lowlevel.checkpoint()


async def test_what_restore_refuses_leaves_the_interpreter_alone(log):
    a, b = log.nodes("a b")
    graph = a >> CALL("f") >> FN("f", SUSPEND >> b)
    pc = await run(graph)
    good = pc.snapshot()
    for bad, message in [
        ("text", "damaged"),
        (good | {"format": 4}, "upgrade"),
        (good | {"position": [[9], 0]}, "damaged"),
        (good | {"position": [[0], 0]}, "damaged"),
        (good | {"halt": ["unheard of", 1]}, "damaged"),
        (good | {"stack": []}, "damaged"),
    ]:
        with pytest.raises(SnapshotError, match=message):
            pc.restore(bad)
    for changed in (graph >> a, b >> CALL("f") >> FN("f", SUSPEND >> a)):
        with pytest.raises(SnapshotError, match="shape has changed"):
            moved(pc, changed)
    await pc.run()
    assert log.text == "a b"


async def test_terminate_runs_the_finally_of_a_try_that_was_restored(log):
    pc = moved(await run(Try(log.node("a") >> SUSPEND >> log.node("z")).FINALLY(log.node("f"))))
    await pc.terminate()  # Before the restored run has taken a step of its own.
    await pc.run()
    assert log.text == "a f"


async def test_a_restored_retry_still_backs_off(log, autojump_clock):
    pc = WorkflowInterpreter(RETRY(log.raising("x", OSError()), backoff=1e6))
    with trio.move_on_after(4e5):
        await pc.run()
    assert log.text == "x"
    await moved(pc).run()
    assert log.text == "x x"
    # A stored deadline is in wall-clock time, of which a little passes during the test.
    assert trio.current_time() == pytest.approx(1e6, rel=1e-3)
