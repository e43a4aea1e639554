"""Each of these moves towards amrita-sense, so the scenario of what we do instead must object."""

from . import breaks


@breaks("step.offset", "jump_offset")
def counts_from_the_finished_node(real, pc, offset):
    real(pc, offset if pc.is_running else offset - 1)


@breaks("step.lock", "call_sub")
def refuses_an_injected_call_while_idle(real, pc, *args, **kwargs):
    if kwargs.get("interrupt") and not pc.is_running:
        raise RuntimeError("the lock is held")
    return real(pc, *args, **kwargs)


@breaks("inject.operands", "call_sub")
def an_injected_call_loses_its_operands(real, pc, address, *args, **kwargs):
    if kwargs.get("interrupt"):
        return real(pc, address, interrupt=True)
    return real(pc, address, *args, **kwargs)


@breaks("inject.jump", "call_sub")
async def an_injected_call_empties_the_stack(real, pc, *args, **kwargs):
    value = await real(pc, *args, **kwargs)
    if kwargs.get("interrupt"):
        pc.return_stack.clear()
    return value


@breaks("inject.before", "call_offset")
def counts_from_the_latest_caller(real, pc, offset, *args, **kwargs):
    if not pc.return_stack:
        return real(pc, offset, *args, **kwargs)
    caller = list(pc.return_stack)[-1]
    return pc.call_sub(caller.copy().offset(offset), *args, **kwargs)
