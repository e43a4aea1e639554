import threading

import amrita_trio as lib

from . import PC, breaks, ignores
from .subroutines import node

Stream = lib.SuspendObjectStream


@breaks("fb.child", "FUN_BLOCK", of=None)
def inlines_a_plain_child(real, graph, **options):
    return real(graph, **options) if options else graph.source


@breaks("fb.via", "__init__")
def bypasses_an_overridden_fork_interpreter(real, pc, *args, **options):
    real(pc, *args, **options)
    pc.fork_interpreter = lambda *args, **options: PC.fork_interpreter(pc, *args, **options)


@breaks("fb.blocks", "FUN_BLOCK", of=None)
def leaves_a_plain_child_running(real, graph, **options):
    return real(graph, **options) if options else node(lambda pc: pc.start_fork(graph))


@breaks("fb.node", "FUN_BLOCK", of=None)
def gives_a_composition(real, *args, **options):
    return lib.NodeCompose(real(*args, **options))


@breaks("fb.example", "FUN_BLOCK", of=None)
def drops_a_one_time_child_unrun(real, *args, **options):
    return lib.NOP if options.get("one_time_interp") else real(*args, **options)


@breaks("fb.reuse", "FUN_BLOCK", of=None)
def never_reuses_a_child(real, graph, **options):
    return real(graph, **options | {"one_time_interp": True})


ignores("fb.once", "FUN_BLOCK", "one_time_interp", of=None)
ignores("fb.mw_own", "FUN_BLOCK", "middleware", of=None)
ignores("fb.io fb.own_pause", "FUN_BLOCK", "object_io", of=None)


@breaks("fb.once", "fork_interpreter")
def keeps_every_child_alive(real, pc, *args, **options):
    vars(pc).setdefault("every_child", []).append(child := real(pc, *args, **options))
    return child


@breaks("fb.mw_inherit", "FUN_BLOCK", of=None)
def defaults_to_no_middleware(real, graph, middleware=None, **options):
    return real(graph, middleware, **options)


@breaks("fb.mw_flag", "fork_interpreter")
def shares_middleware_regardless(real, pc, compose=None, middleware=lib.UNSET, object_io=None):
    return real(pc, compose, pc.middleware if middleware is lib.UNSET else middleware, object_io)


@breaks("fb.io_tasks", "yield_response", of=Stream)
async def loses_an_item_that_is_sent_during_another(real, stream, item):
    if not vars(stream).get("busy"):
        stream.busy = True
        await real(stream, item)
        stream.busy = False


@breaks("fb.io_threads", "resume", of=Stream, verdict="hangs")
def wakes_no_other_thread(real, stream):
    if threading.active_count() == 1:
        real(stream)


@breaks("fb.group", "run")
async def unwraps_a_lone_error(real, pc, **options):
    try:
        await real(pc, **options)
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


@breaks("fb.try", "FUN_BLOCK", of=None)
def swallows_errors_of_the_child(real, *args, **options):
    return lib.Try(real(*args, **options)).CATCH(Exception, lib.NOP)


@breaks("fb.try_kw", "Try", of=None)
def drops_the_handler_of_the_pair(real, body, CATCH=None):
    return real(body, CATCH=CATCH and (CATCH[0], lib.NOP))
