import logging
from contextlib import suppress
from types import SimpleNamespace

import trio

import amrita_trio as lib

from . import PC, breaks, ignores
from .subroutines import node

_SHARED = lib.SuspendObjectStream()
_Steps = type(PC(lib.NOP).run_step_by())


@breaks("ctor.graph", "__init__")
def runs_only_rendered_graphs(real, pc, graph, *args, **options):
    real(pc, graph if isinstance(graph, lib.NodeComposeRendered) else lib.NOP, *args, **options)


@breaks("ctor.io", "__init__")
def has_one_default_stream(real, pc, graph, object_io=_SHARED, **options):
    real(pc, graph, object_io, **options)


@breaks("ctor.extra", "__init__")
def forgets_the_names_of_extras(real, pc, *args, extra_args=(), extra_kwargs=None, **options):
    real(pc, *args, extra_args=(*extra_args, *(extra_kwargs or {}).values()), **options)


ignores("ctor.ignored", "__init__", "exception_ignored")
ignores("ctor.stack", "__init__", "addr_stack")
ignores("ctor.parent", "make", "parent_interpreter", of=None)  # Forks still need the option.


@breaks("mw.wrap inject.middleware", "__init__")
def calls_bypass_the_middleware(real, pc, *args, middleware=None, **options):
    async def steps_only(pc):
        return await (pc.call_node() if pc.return_stack else middleware(pc))

    real(pc, *args, middleware=middleware and steps_only, **options)


@breaks("mw.control", "__init__")
def drops_the_value_of_the_middleware(real, pc, *args, middleware=None, **options):
    async def silent(pc):
        await middleware(pc)

    real(pc, *args, middleware=middleware and silent, **options)


@breaks("panic.catch", "CATCH", of=type(lib.Try(lib.NOP)))
def stops_after_a_handler(real, clause, kind, handler):
    return real(clause, kind, handler >> lib.INTERRUPT)


@breaks("panic.keep", "run")
async def a_crash_empties_the_stack(real, pc, **options):
    try:
        await real(pc, **options)
    except Exception:
        pc.return_stack.clear()
        raise


@breaks("panic.resume", "run")
def starts_again_after_a_crash(real, pc, **options):
    if pc.get_exception():
        pc.jump_to([0])
    return real(pc, **options)


@breaks("panic.log", "run")
def recovers_in_silence(real, pc, **options):
    logging.disable(logging.INFO)
    return real(pc, **options)


@breaks("panic.get", "get_exception")
def remembers_a_crash_for_ever(real, pc):
    pc.first_crash = vars(pc).get("first_crash") or real(pc)
    return pc.first_crash


@breaks("attr.private", "_graph")
def keeps_the_graph_unrendered(real, _):
    return real.source


@breaks("attr.jump", "_jump_marked")
def never_shows_a_jump(*_):
    return False


@breaks("attr.assign", "__setattr__")
def an_assigned_stack_has_no_effect(real, pc, name, value):
    if name != "_ret_addr_stack":
        real(pc, name, value)


@breaks("attr.replace", "__setattr__")
def takes_a_new_graph(real, pc, name, value):
    pc.__init__(value) if name == "_graph" else real(pc, name, value)


@breaks("run.all", "run")
async def gives_up_after_a_hundred_steps(_, pc):
    async with pc.stepping() as steps:
        for _ in range(100):
            await anext(steps, None)


@breaks("run.via", "run")
async def run_uses_run_step_by(_, pc):
    async for _ in pc.run_step_by():
        pass


@breaks("step.via", "__init__")
def a_step_uses_call(real, pc, *args, middleware=None, **options):
    async def plain(pc):
        return await pc._call()

    real(pc, *args, middleware=middleware or plain, **options)


@breaks("step.yield", "__anext__", of=_Steps)
async def steps_yield_nothing(real, steps):
    await real(steps)


@breaks("step.generator", "aclose", of=_Steps)
async def steps_cannot_be_closed(*_):
    pass


@breaks("step.running step.providers", "run_step_by")
async def holds_a_nursery_across_steps(_, pc):
    async with pc.stepping() as steps:
        async for value in steps:
            yield value


@breaks("step.order", "_interpret_lock")
def locks_before_the_checkpoint(real, pc):
    return SimpleNamespace(locked=lambda: True) if pc.is_running and not real.locked() else real


@breaks("step.atomic", "_interpret_lock")
def has_a_lock_that_no_step_takes(*_):
    return trio.Lock()


@breaks("jump.to", "jump_to")
def jumps_to_the_start_of_a_container(real, pc, address):
    real(pc, list(address)[:1])


@breaks("jump.near", "jump_near")
def jump_near_is_one_short(real, pc, index):
    real(pc, index - 1)


@breaks("jump.offset", "jump_offset")
def takes_an_offset_for_an_index(_, pc, offset):
    pc.jump_near(offset)


@breaks("jump.top", "jump_to_top")
def stays_in_its_container(_, pc, index):
    pc.jump_near(index)


@breaks("jump.offset_top", "jump_offset_top")
def offsets_the_last_index(_, pc, offset):
    pc.jump_offset(offset)


@breaks("jump.far_ptr", "jump_far_ptr")
def replaces_only_the_first_index(_, pc, address):
    pc.jump_to_top(address[0])


@breaks("jump.offset_far", "jump_offset_far")
def adds_only_the_first_offset(real, pc, offsets):
    real(pc, offsets[:1])


@breaks("jump.ret_far", "RET_FAR", of=None)
def returns_behind_the_address(_):
    return lib.RET()


@breaks("jump.via", "RET_FAR", of=None)
def ret_far_uses_jump_far_ptr(_):
    return node(lambda pc: pc.jump_far_ptr(list(pc.return_stack.pop())))


@breaks("call.relative", "call_near")
def takes_an_index_for_an_offset(_, pc, *args, **kwargs):
    return pc.call_offset(*args, **kwargs)


@breaks("jump.keywords", "jump_near")
def jump_near_has_another_keyword(real, pc, index=2, **_):
    real(pc, index)


@breaks("call.keywords", "call_offset")
def takes_the_target_for_an_operand(real, pc, distance=1, *args, **kwargs):
    return real(pc, distance, *args, interrupt=kwargs.get("interrupt", False))


ignores("call.rel_lock", "call_offset_far", "interrupt")


@breaks("call.far_via", "call_offset_far")
def bypasses_an_overridden_call_sub(_, pc, offsets, *args, **kwargs):
    return PC.call_sub(pc, pc.pointer + offsets, *args, **kwargs)


@breaks("fork.default", "fork_interpreter")
def a_fork_is_empty_by_default(real, pc, compose=lib.NOP, *args, **options):
    return real(pc, compose, *args, **options)


ignores("fork.options", "fork_interpreter", "middleware")
ignores("fork.options", "fork_interpreter", "object_io")


@breaks("reset.all", "reset")
def reset_keeps_the_stack(real, pc):
    entries = list(pc.return_stack)
    real(pc)
    for entry in entries:
        pc.return_stack.push(entry)


@breaks("find.alias", "find_addr_alias")
def an_unknown_alias_gives_none(real, pc, alias):
    with suppress(lib.NullPointerException):
        return real(pc, alias)


@breaks("find.addr", "find_addr")
def finds_no_container(real, pc, address):
    found = real(pc, address)
    return pc.find_addr([*address, 0]) if isinstance(found, lib.NodeComposeRendered) else found


@breaks("find.node", "find_node_alias")
def finds_the_address_for_the_node(_, pc, alias):
    return pc.find_addr_alias(alias)


@breaks("adv.walk", "advance_pointer")
def never_climbs_out(real, pc, ptr=None):
    pointer = pc.pointer if ptr is None else ptr
    return real(pc, ahead := pointer.copy()) and len(ahead) >= len(pointer) and real(pc, ptr)


@breaks("adv.end", "advance_pointer")
def always_claims_to_advance(real, *args):
    return real(*args) or True


@breaks("adv.preview", "advance_pointer")
def a_preview_moves_the_interpreter(real, pc, ptr=None):
    return real(pc) and (ptr is None or real(pc, ptr))


@breaks("adv.shim", "_advance_pointer")
def the_old_name_moves_a_copy(real, pc):
    return real(pc, pc.pointer.copy())


ignores("rt.keywords", "fork_interpreter", "compose")
ignores("rt.keywords", "advance_pointer", "ptr")


@breaks("rt.example", "module", of=None)
def the_core_node_drops_its_function(real, path):
    inert = SimpleNamespace(Node=lambda: lambda _: lib.NOP)
    return inert if path == ".node.core" else real(path)
