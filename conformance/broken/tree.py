from functools import partial

import attrs
import trio

from . import PC, breaks, ignores

_ONE_AT_A_TIME = trio.Lock()


@breaks("tree.id", "id")
def shares_the_id_of_its_parent(real, pc):
    return real if pc.parent is None else pc.parent.id


@breaks("tree.links", "top_interpreter")
def takes_the_parent_for_the_root(_, pc):
    return pc.parent or pc


@breaks("tree.all", "all_sub_interpreters")
def lists_only_direct_children(_, pc):
    return pc.sub_interpreters


@breaks("tree.parallel", "run")
async def runs_one_at_a_time(real, pc, **options):
    async with _ONE_AT_A_TIME:
        await real(pc, **options)


@breaks("state.running", "is_running")
def still_runs_after_the_end(real, pc):
    return real or pc.ending is not None


@breaks("state.pending", "pending_stop")
def forgets_a_stop_once_obeyed(real, pc):
    return real and pc.is_running


@attrs.frozen
class _Wait:
    real: object
    changes: dict

    def __getattr__(self, name):
        return self.changes.get(name) or getattr(self.real, name)

    def __await__(self):
        return self.changes.get("wait", lambda: self.real)().__await__()


@breaks("wait.self", "wait")
def wait_returns_at_once(real, _):
    return _Wait(real, {"wait": partial(trio.sleep, 0)})


@breaks("wait.result", "wait")
def wait_is_never_done(real, _):
    return _Wait(real, {"done": lambda: False})


@breaks("wait.future term.future", "terminate_all_forks")
async def gives_a_bare_coroutine(real, *args, **options):
    await real(*args, **options)


@breaks("wait.idle", "__getattribute__")
def wait_is_over_while_idle(real, pc, name):
    return trio.sleep(0) if name == "wait" and not pc.is_running else real(pc, name)


@breaks("wait.waiter", "_waiter_fut")
def has_no_waiter(*_):
    return None


@breaks("wait.forks", "wait_all_forks")
def waits_for_grandchildren_too(_, pc, *args, **options):
    return pc.wait_all(*args, **options)


@breaks("wait.forks", "wait_all_forks")
def never_waits_for_itself(real, pc, return_exc=False, exclude_self=False):
    return real(pc, return_exc, exclude_self=True)


@breaks("wait.all", "wait_all")
def waits_for_children_only(real, pc, *args, **options):
    return (real if pc.parent else PC.wait_all_forks)(pc, *args, **options)


ignores("wait.exclude", "wait_all_forks", "exclude_self")
ignores("wait.exclude", "wait_all", "exclude_self")


@breaks("wait.exc", "wait_all_forks")
async def lists_no_errors(real, *args, **options):
    found = await real(*args, **options)
    return found and [None] * len(found)


@breaks("wait.root", "wait_all")
def any_member_waits_for_the_tree(real, pc, *args, **options):
    return real(pc.top_interpreter, *args, **options)


@breaks("term.stop", "terminate")
def kills_the_node_in_flight(real, *args, **options):
    return real(*args, **options, grace=0)


@breaks("term.await", "terminate")
async def only_marks_the_stop(real, pc, *args, **options):
    with trio.move_on_after(0):
        await real(pc, *args, **options)


ignores("term.eol", "terminate", "eol")
ignores("term.eol", "terminate_all_forks", "eol")
ignores("term.eol", "terminate_all", "eol")
ignores("term.exclude", "terminate_all_forks", "exclude_self")
ignores("term.exclude", "terminate_all", "exclude_self")


@breaks("term.forks", "terminate_all_forks")
def stops_grandchildren_too(real, pc, *args, **options):
    for child in pc.sub_interpreters.values():
        real(child, exclude_self=True)
    return real(pc, *args, **options)


@breaks("term.forks", "terminate_all_forks")
def spares_the_parent(real, pc, eol=True, exclude_self=False):
    return real(pc, eol, exclude_self=True)


@breaks("term.all_await", "terminate_all", verdict="hangs")
async def stops_the_tree_and_never_returns(real, *args, **options):
    await real(*args, **options)
    await trio.sleep_forever()


@breaks("term.all", "terminate_all")
async def stops_children_only(real, pc, *args, **options):
    await (real if pc.parent else PC.terminate_all_forks)(pc, *args, **options)


@breaks("term.root", "terminate_all")
def any_member_stops_the_tree(real, pc, *args, **options):
    return real(pc.top_interpreter, *args, **options)
