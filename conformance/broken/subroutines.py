import inspect
from contextlib import nullcontext, suppress

import amrita_trio as lib

from . import PC, breaks, ignores


def node(deed):
    async def step(pc: PC):
        result = deed(pc)
        return await result if inspect.isawaitable(result) else result

    return lib.Node()(step)


def parameters(pc, address):
    return inspect.signature(pc.find_addr(address).func).parameters


@breaks("call.push", "call_sub")
async def pushes_the_callee_too(real, pc, address, *args, **kwargs):
    pc.return_stack.push(entry := lib.PointerVector(address))
    try:
        return await real(pc, address, *args, **kwargs)
    finally:
        pc.return_stack.discard(entry)


@breaks("call.return", "call_sub")
async def returns_one_node_too_far(real, pc, *args, **kwargs):
    value = await real(pc, *args, **kwargs)
    with suppress(lib.NullPointerException):
        if isinstance(pc.find_addr(pc.pointer.copy().offset(1)), lib.Node):
            pc.jump_offset(2)
    return value


@breaks("call.result", "call_sub")
async def drops_the_value_of_a_call(real, *args, **kwargs):
    await real(*args, **kwargs)


@breaks("call.sequence", "call_sub")
def calls_only_the_first_of_a_series(real, pc, address, *args, **kwargs):
    is_series = isinstance(pc.find_addr(address), lib.NodeComposeRendered)
    return real(pc, [*address, *[0] * is_series], *args, **kwargs)


@breaks("call.instr", "CALL", of=None)
def call_never_returns(_, alias):
    return lib.GOTO(alias)


@breaks("call.via", "CALL", of=None)
def call_uses_call_sub(_, alias):
    return node(lambda pc: pc.call_sub(pc.find_addr_alias(alias)))


@breaks("call.nolock", "call_sub", verdict="hangs")
async def always_takes_the_lock(real, pc, *args, **kwargs):
    async with nullcontext() if kwargs.get("interrupt") else pc._interpret_lock:
        return await real(pc, *args, **kwargs)


ignores("call.relock call.inject", "call_sub", "interrupt")


@breaks("call.inject_wait", "call_sub")
async def an_injected_call_does_not_wait(real, pc, address, *args, **kwargs):
    if kwargs.get("interrupt") and pc._interpret_lock.locked():
        return await pc.find_addr(address).func(pc)
    return await real(pc, address, *args, **kwargs)


@breaks("call.jump", "call_sub")
async def the_return_beats_a_jump(real, pc, *args, **kwargs):
    value = await real(pc, *args, **kwargs)
    pc._jump_marked = False
    return value


@breaks("call.jump_stack", "call_sub")
async def pops_after_a_jump(real, pc, *args, **kwargs):
    value = await real(pc, *args, **kwargs)
    if pc._jump_marked:
        pc.return_stack.pop()
    return value


@breaks("call.goto", "GOTO", of=None)
def goto_is_dead_in_a_call(_, alias):
    return node(lambda pc: pc.return_stack or pc.jump_to(pc.find_addr_alias(alias)))


@breaks("arg.index", "call_sub")
def reverses_operands(real, pc, address, *args, **kwargs):
    return real(pc, address, *args[::-1], **kwargs)


@breaks("arg.index", "call_sub")
def binds_exact_types_first(real, pc, address, *args, **kwargs):
    wanted = (
        [parameter.annotation for parameter in parameters(pc, address).values()] if args else []
    )
    return real(pc, address, *sorted(args, key=lambda arg: type(arg) not in wanted), **kwargs)


@breaks("arg.crossed", "call_sub")
def binds_by_index_alone(real, pc, address, *args, **kwargs):
    named = dict(zip(parameters(pc, address), args, strict=False)) if args else {}
    return real(pc, address, **named, **kwargs)


@breaks("arg.name", "call_sub")
def passes_keywords_in_order(real, pc, address, *args, interrupt=False, **kwargs):
    return real(pc, address, *args, *kwargs.values(), interrupt=interrupt)


@breaks("arg.name", "call_sub")
def remembers_the_first_keywords(real, pc, address, *args, **kwargs):
    return real(pc, address, *args, **vars(pc).setdefault("first_keywords", kwargs))


@breaks("arg.both", "call_sub")
def puts_keywords_before_operands(real, pc, address, *args, **kwargs):
    return real(pc, address, *kwargs.values(), *args) if args else real(pc, address, **kwargs)


@breaks("arg.mix", "call_sub")
def operands_switch_providers_off(real, pc, address, *args, **kwargs):
    for name in list(parameters(pc, address))[len(args) :] if args else ():
        kwargs.setdefault(name, 0)
    return real(pc, address, *args, **kwargs)


@breaks("arg.priority", "call_sub")
def providers_beat_operands(real, pc, address, *args, **kwargs):
    for name, parameter in parameters(pc, address).items() if kwargs else ():
        if parameter.default is not parameter.empty:
            kwargs.pop(name, None)
    return real(pc, address, *args, **kwargs)


@breaks("arg.none", "Depends", of=None)
def lets_a_missing_value_pass(real, provider):
    async def lenient():
        return await provider() or 0

    return real(lenient if inspect.iscoroutinefunction(provider) else provider)


@breaks("stack.lifo", "call_sub")
async def a_return_empties_the_stack(real, pc, *args, **kwargs):
    value = await real(pc, *args, **kwargs)
    if not pc._jump_marked:
        pc.return_stack.clear()
    return value


@breaks("stack.lifo", "pop", of=lib.Stack)
def pops_the_oldest(_, stack):
    return stack.stack.pop(0)


@breaks("stack.limit", "__init__", of=lib.Stack)
def has_no_capacity(real, stack, *_):
    real(stack, 2**62)


@breaks("stack.threads", "push", of=lib.Stack)
def pushes_without_the_lock(_, stack, item):
    if len(stack) >= stack.ovf:
        raise OverflowError
    stack.stack.append(item)


@breaks("stack.threads", "pop", of=lib.Stack)
def pops_without_the_lock(_, stack):
    *rest, item = stack.stack
    stack.stack[:] = rest
    return item


@breaks("stack.exc", "call_sub")
async def an_error_skips_the_pop(real, pc, *args, **kwargs):
    here = pc.pointer.copy()
    try:
        return await real(pc, *args, **kwargs)
    except Exception:
        pc.return_stack.push(here)
        raise
