import gc
from contextlib import suppress

import trio

import amrita_trio as lib

from . import PC, breaks, swaps

Stream = lib.SuspendObjectStream


def is_paused(pc):
    return pc.is_running and not pc._interpret_lock.locked()


@breaks("susp.coop", "wait_to_suspend", of=Stream)
async def a_pause_ends_by_itself(real, stream, *tags):
    async def resume_in_a_minute():
        await trio.sleep(60)
        stream.resume()

    await real(stream, *tags)
    trio.lowlevel.spawn_system_task(resume_in_a_minute)


@breaks("susp.multi", "wait_to_suspend", of=Stream)
def hears_only_the_first_tag(real, stream, *tags):
    return real(stream, *tags[:1])


@breaks("susp.each", "wait_to_suspend", of=Stream)
async def has_no_checkpoint(real, stream, *tags):
    if lib.PC_CHECKPOINT not in tags:
        await real(stream, *tags)


@breaks("susp.step", "wait_to_suspend", of=Stream)
async def pauses_only_once(real, stream, *tags):
    if not vars(stream).get("used"):
        stream.used = True
        await real(stream, *tags)


@breaks("susp.each_ptr susp.pre_ptr", "_pointer")
def lends_a_copy_of_the_pointer(real, _):
    return real.copy()


@breaks("susp.each_jump susp.pre_jump", "jump_to")
def forgets_a_jump_made_at_a_pause(real, pc, address):
    if not is_paused(pc):
        real(pc, address)


@breaks("susp.tag", "Node", of=None)
def has_another_default_tag(real, tag=None):
    return lambda func: real(tag or func.__name__)(func)


@breaks("susp.custom", "Node", of=None)
def ignores_a_given_tag(real, tag=None):
    return real()


@breaks("susp.pre", "_pointer")
def shows_the_finished_node_at_a_pause(real, pc):
    return real.copy().offset(-1) if is_paused(pc) and real[-1] else real


@breaks("int.pierce", "CATCH", of=type(lib.Try(lib.NOP)))
def a_catch_sees_the_notice(real, clause, kind, handler):
    async def guarded(pc: PC):
        try:
            await clause._body.func(pc)
        except kind:
            await handler.func(pc)

    return lib.Node()(guarded) if kind is BaseException else real(clause, kind, handler)


@breaks("int.clean", "run")
async def a_notice_leaves_an_address_behind(real, pc, **options):
    await real(pc, **options)
    if pc.ending.kind == "interrupted":
        pc.return_stack.push(lib.PointerVector([0]))


@swaps("int.node", "INTERRUPT")
def interrupt_does_nothing():
    return lib.NOP


@swaps("int.final", "INTERRUPT")
def interrupt_only_suspends():
    return lib.SUSPEND


@breaks("int.anywhere", "__init__", of=lib.InterruptNotice)
def any_notice_ends_every_run(real, notice, *args):
    real(notice, *args)
    for pc in gc.get_objects():
        if type(pc) is PC and pc.is_running and not vars(pc).get("has_noticed"):
            pc.has_noticed = True  # interrupt() makes a notice too.
            pc.interrupt()


@breaks("int.external", "__init__")
def a_notice_ends_only_its_call(real, pc, *args, middleware=None, **options):
    async def contain(pc):
        with suppress(*[lib.InterruptNotice] * bool(pc.return_stack)):
            return await pc.call_node()

    real(pc, *args, middleware=middleware or contain, **options)


@breaks("int.thrown", "athrow", of=type(PC(lib.NOP).run_step_by()))
def steps_on_past_a_thrown_notice(real, steps, error):
    return anext(steps) if isinstance(error, lib.InterruptNotice) else real(steps, error)
