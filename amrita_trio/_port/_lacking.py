"""What AmritaSense 0.3.2 and 1.1.3 have and we do not, and what to use in its place."""

from __future__ import annotations

# The advice for a name that is in none of these tables.
UNKNOWN = "it is no public name of AmritaSense 0.3.2 or 1.1.3, so import it from its own source"

# Names whose import is rewritten to another package. Each has the module and the name to import
# in its place, and a note for the user.
SUBSTITUTES = {
    "logger": (
        "loguru",
        "logger",
        "logger now comes from loguru: pip install loguru. It writes to standard error from DEBUG "
        "up, and ignores LOG_LEVEL; set LOGURU_LEVEL=INFO for the old threshold",
    ),
    "debug_log": (
        "logging",
        "debug",
        "debug_log is now the standard logging.debug, silent until the root logger is at DEBUG. "
        "If you call logging.basicConfig(), do so before the first debug_log()",
    ),
}

# Modules that have no counterpart here, each with its advice.
WITHOUT_COUNTERPART = {
    "logging": "use loguru (pip install loguru) or the standard logging",
    "utils": "search_exceptions is in amrita_trio; the rest is a few lines of your own",
    "weakcache": "use weakref.WeakValueDictionary",
}

# For each package, its modules that we do not have. Their names are found elsewhere here.
_MODULES = {
    "debugger": "breakpoint code_disp inspect step",
    "di": "cache scope",
    "hook": "fun_typing",
    "instructions": "_deprecated alias batch enum func_block if_clause interrupt jump loop "
    "loop._guard loop.do_while loop.while_clause native native._core native.break_loop "
    "native.continue_loop native.do_native native.if_native native.while_native ret2 subprogram "
    "trigger_event try_catch workfl_ctrl",
    "node": "abc_base addressing dll wrapper",
}
# The dotted path of every module that only AmritaSense has.
MODULES = {
    *WITHOUT_COUNTERPART,
    *(f"{package}.{name}" for package, names in _MODULES.items() for name in names.split()),
}


def _in_the_debugger(advice: str) -> str:
    return (
        f"inside `async with debug(pc) as d:` (amrita_trio.debugger), {advice}. "
        "For a prompt, run `amrita-trio debug MODULE:NAME`"
    )


# Each key is one or more names that we lack, which share the advice.
_ADVICE = {
    "logger": "use `from loguru import logger` (pip install loguru)",
    "debug_log": "use logging.debug, or loguru's logger.debug",
    "debug": "set the level of the standard root logger to DEBUG",
    "logger_id": "keep the id that loguru's logger.add() gives; its first sink is 0",
    "default_filter default_format": "pass your own level= and format= to loguru's logger.add()",
    "LoguruHandler": "write a logging.Handler whose emit() calls loguru's logger.log()",
    "ToStringAble": "annotate with object",
    "Ref": "use a generic dataclass of your own with one field, value",
    "TimeInsighter": "subtract two readings of time.perf_counter()",
    "isabstractmethod": 'use getattr(f, "__isabstractmethod__", False)',
    "WeakValueLRUCache": "use weakref.WeakValueDictionary, which has no capacity",
    "step step_async": _in_the_debugger("use `await d.step()`"),
    "step_over step_over_async": _in_the_debugger("use `await d.step_over()`"),
    "step_out step_out_async": _in_the_debugger("use `await d.step_out()`"),
    "cont cont_async": _in_the_debugger("use `await d.cont()`"),
    "break_at_tag": _in_the_debugger("use d.break_at_tag(tag)"),
    "break_at_addr": _in_the_debugger("use d.break_at_addr(address)"),
    "clear_break_tag clear_break_addr list_breaks": _in_the_debugger(
        "read or edit the list d.breakpoints"
    ),
    "BreakpointHit": _in_the_debugger("each move gives a Stop; look at its breakpoint"),
    "cleanup": "leaving `async with debug(pc)` cleans up",
    "inspect": "print backtrace(pc) and tree(pc), from amrita_trio.debugger",
    "list_sub_intp": "print tree(pc), from amrita_trio.debugger",
    "dis disassemble list_nodes": "print listing(pc), from amrita_trio.debugger",
    "AUTO_DIS CMT_ATTR COLOR DEFAULT_WINDOW DIS_ATTR C_ADDR C_ALIAS C_ANOMALY C_CLASS C_COMMENT "
    "C_MNEMONIC C_NOTE C_OPERAND C_PC C_REF C_SEGMENT resolve_cmt resolve_dis": (
        "drop it: listing(pc) gives plain text, and has no settings"
    ),
    "AUTO_PREFIX": "use node.tag, the whole tag of a node",
    "AUTO_TAGS BuiltinTags": "instructions are not steps, so pause at the tag of your own node",
    "DependencyMeta EMPTY ParamDescriptor sign_func": "use inspect.signature()",
    "type_matches": "use isinstance()",
    "unwrap_annotated": "use typing.get_args()",
    "detect_generator_kind": "use inspect.isgeneratorfunction() and inspect.isasyncgenfunction()",
    "FailedEnum": "catch DependsResolveFailed or DependsInjectFailed",
    "CacheState DICache DependencyCache DependencyStore": "use Depends(f, use_cache=True)",
    "LifecycleScope lift_sync_context": "use a generator as the provider, with Depends(f, scope=)",
    "FLAG_HLT FLAG_IF FLAG_JMP": "use the members of Flags, from amrita_trio.runtime.types",
    "NULL_CTX": "use contextlib.nullcontext()",
    "AbstractCompose is_rendered_compose": "annotate or test with NodeComposeRendered",
    "DLLComposeProxy": "dll.get_proxy() gives a NodeComposeRendered; annotate with that",
    "AbstractComposeOriginal": "use NodeCompose, or subclass SelfCompileInstruction",
    "AbstractAddressCalculator": "use AddressCalculator, from amrita_trio.node",
    "reject_composition_body": "drop it: every body can be a composition",
    "Condition ELIFClause ELSEClause NativeIfClause NestedELIFClause": (
        "build it with IF, whose type is amrita_trio.instructions.IFClause"
    ),
    "NativeWhileClause": "build it with WHILE, whose type is amrita_trio.instructions.WhileClause",
    "NativeDoClause": "build it with DO, whose type is amrita_trio.instructions.DoWhileClause",
    "BatchRun": "build it with BATCH_RUN, whose type is amrita_trio.instructions.FuncBlock",
    "EventTrigger TriggerInstruction": "build it with TRIGGER_EVENT, and annotate with Composable",
    "CallNode CheckUpNode ConditionJumpNode DONode DowhileNode ELSENode InvokeNode JumpNode "
    "NativeBubbleEnterNode NativeDoWhileNode NativeIfJumpNode NativeWhileNode SubprogramJumpNode "
    "TryNode WhileNode": "use the instruction that builds it, and annotate with BaseNode",
    "Calc_T Compose_T K NODE_T ObjectTypeT T T_cod T_ret V fun_T io_T stringSub_T": (
        "declare a TypeVar of your own"
    ),
}
ADVICE = {name: advice for names, advice in _ADVICE.items() for name in names.split()}
