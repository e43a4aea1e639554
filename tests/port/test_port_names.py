"""Every public name of AmritaSense 0.3.2 and 1.1.3 is moved, or reported with a replacement."""

import re

import pytest

from amrita_trio._port import _homes, _lacking, port
from tests.support.common import ROOT
from tests.support.processes import run_python

# Each module, with what it defines or lists in __all__, in either version.
LISTING = """
: ALIAS ARCHIVED_NODES AliasNotFoundError BaseEvent CALL DO DependsDeclarationError DependsException
    DependsInjectFailed DependsResolveFailed EventRegistry GOTO GraphBuildError IF INTERRUPT
    INTERRUPT_INTO INTERRUPT_KEEP_CTX INTERRUPT_RET INVOKE IllegalState InterruptNotice JMP Matcher
    MatcherFactory NOP Node NodeCompose NodeComposeRendered NodeType NullPointerException
    POINTER_DEPENDS PUSH_AND_GOTO PUSH_STACK PointerVector RESET RET_FAR SUSPEND Stack
    StreamStateError TRIGGER_EVENT Try WHILE WorkflowInterpreter _unsafe on_event sign_func
._unsafe: __flags__
.debugger: Breakpoint BreakpointHit backtrace break_at_addr break_at_tag cleanup clear_break_addr
    clear_break_tag cont cont_async dis disassemble inspect list_breaks list_nodes list_sub_intp
    step step_async step_out step_out_async step_over step_over_async where
.debugger.breakpoint: Breakpoint BreakpointHit break_at_addr break_at_tag cleanup clear_break_addr
    clear_break_tag list_breaks
.debugger.code_disp: AUTO_DIS CMT_ATTR COLOR C_ADDR C_ALIAS C_ANOMALY C_CLASS C_COMMENT C_MNEMONIC
    C_NOTE C_OPERAND C_PC C_REF C_SEGMENT DEFAULT_WINDOW DIS_ATTR dis disassemble resolve_cmt
    resolve_dis
.debugger.inspect: backtrace inspect list_nodes list_sub_intp where
.debugger.step: cont cont_async step step_async step_out step_out_async step_over step_over_async
.di: CacheState DependencyCache DependencyStore LifecycleScope Scope lift_sync_context
.di.cache: CacheState DependencyCache DependencyStore T
.di.scope: LifecycleScope Scope lift_sync_context
.exceptions: AliasNotFoundError BreakLoop DependsDeclarationError DependsException
    DependsInjectFailed DependsResolveFailed GraphBuildError IllegalState InterruptKeepContext
    InterruptNotice NullPointerException StreamStateError
.hook.event: BaseEvent ConstructableEvent stringSub_T
.hook.exception: CancelException MatcherException PassException
.hook.fun_typing: DependencyMeta EMPTY FunctionData ParamDescriptor sign_func type_matches
    unwrap_annotated
.hook.matcher: Depends DependsFactory EventRegistry FailedEnum Matcher MatcherFactory T
    detect_generator_kind
.hook.on: on_event
.instructions: ALIAS ARCHIVED_NODES AUTO_PREFIX AUTO_TAGS BATCH_RUN BREAK_LOOP BuiltinTags CALL DO
    FN FUN_BLOCK GOTO IF INT INTERRUPT INTERRUPT_INTO INTERRUPT_KEEP_CTX INTERRUPT_RET INTER_FN
    INVOKE IRET JMP NATIVE_DO NATIVE_IF NATIVE_WHILE NOP POP_CONTEXT PUSH_AND_GOTO PUSH_CONTEXT
    PUSH_RET PUSH_STACK RESET RET RET_FAR SUSPEND TRIGGER_EVENT Try WHILE
.instructions._deprecated: GOTO INTERRUPT INTERRUPT_INTO INTERRUPT_KEEP_CTX INTERRUPT_RET
    PUSH_AND_GOTO PUSH_STACK RET_FAR
.instructions.alias: ALIAS AliasNode
.instructions.batch: BATCH_RUN BatchRun
.instructions.enum: AUTO_PREFIX AUTO_TAGS BuiltinTags
.instructions.func_block: FN FUN_BLOCK FuncBlock INTER_FN
.instructions.if_clause: Condition ConditionJumpNode ELIFClause ELSEClause ELSENode IF IFClause
    NestedELIFClause T_cod T_ret
.instructions.interrupt: INT INTERRUPT_INTO INTERRUPT_RET IRET POP_CONTEXT PUSH_CONTEXT
.instructions.jump: GOTO JMP JumpNode
.instructions.loop._guard: reject_composition_body
.instructions.loop.do_while: DO DONode DoWhileClause DowhileNode
.instructions.loop.while_clause: CheckUpNode WHILE WhileClause WhileNode
.instructions.native: BREAK_LOOP CONTINUE NATIVE_DO NATIVE_IF NATIVE_WHILE
.instructions.native._core: NativeBubbleEnterNode NativeDoWhileNode NativeIfJumpNode NativeWhileNode
.instructions.native.break_loop: BREAK_LOOP
.instructions.native.continue_loop: CONTINUE
.instructions.native.do_native: NATIVE_DO NativeDoClause
.instructions.native.if_native: NATIVE_IF NativeIfClause
.instructions.native.while_native: NATIVE_WHILE NativeWhileClause
.instructions.ret2: CALL PUSH_AND_GOTO PUSH_RET PUSH_STACK RET RET_FAR
.instructions.subprogram: ARCHIVED_NODES ARCHIVED_SEGMENT CALL CallNode INVOKE InvokeNode
    SubprogramJumpNode SubprogramStorage
.instructions.trigger_event: EventTrigger TRIGGER_EVENT TriggerInstruction
.instructions.try_catch: Try TryClause TryNode
.instructions.workfl_ctrl: INTERRUPT INTERRUPT_KEEP_CTX NOP RESET SUSPEND
.logging: LoguruHandler ToStringAble debug debug_log default_filter default_format logger logger_id
.node: DLLCompose Node NodeCompose NodeComposeRendered NodeType SelfCompileInstruction
.node.abc_base: AbstractAddressCalculator AbstractCompose AbstractComposeOriginal Calc_T Compose_T
    is_rendered_compose
.node.addressing: AddressCalculator
.node.core: BaseNode NODE_T Node NodeCompose NodeComposeRendered
.node.dll: DLLCompose DLLComposeProxy
.node.self_compile: SelfCompileInstruction
.node.wrapper: Node T
.runtime.deps: ADDR FAR_OFFSET NEAR_OFFSET POINTER_DEPENDS
.runtime.types: FLAG_HLT FLAG_IF FLAG_JMP Flags InterpreterContext
.runtime.workflow: NULL_CTX PC_CHECKPOINT UNSET WorkflowInterpreter fun_T io_T
.streaming: CALLBACK_TYPE ObjectTypeT SUSPEND_ON_PUSH SUSPEND_ON_YIELD SuspendObjectStream
.types: DICache PointerVector Stack T
.utils: Ref T TimeInsighter isabstractmethod search_exceptions
.weakcache: K T V WeakValueLRUCache
"""
NAMES = {
    f"amrita_sense{module}": names.split()
    for module, names in re.findall(r"(?m)^(\S*):(.*(?:\n .*)*)", LISTING)
}
FORMS = [
    "from {module} import {name}\nfound = {name}\n",
    "import {module}\nfound = {module}.{name}\n",
    "import {module} as m\nfound = m.{name}\n",
]


@pytest.mark.parametrize("form", FORMS)
def test_each_name_is_moved_or_has_a_replacement(form, tmp_path):
    cases = {}
    for module, names in NAMES.items():
        for name in names:
            path = tmp_path / f"{module}.{name}.py"
            cases[path] = name
            path.write_text(form.format(module=module, name=name))
    reports = port([tmp_path], write=True)
    assert len(reports) == len(cases) > 300
    for report in reports:
        name = cases[report.path]
        text = report.path.read_text()
        said = " ".join(message for _, message in report.findings)
        assert not report.error
        if name in _lacking.ADVICE:
            assert report.notes or f"{name} is not provided; {_lacking.ADVICE[name]}" in said
        else:
            assert "not provided" not in said, report.path.name
            assert "amrita_sense" not in text
            namespace = {}
            exec(text, namespace)
            assert namespace["found"] is not None
    again = port([tmp_path], write=True)
    for first, second in zip(reports, again, strict=True):
        assert (second.findings, second.after) == (first.findings, [])


def test_the_tables_hold_only_what_we_lack():
    ours = {name for module in _homes.modules() for name in _homes.exports(module)}
    assert set(_lacking.ADVICE) & ours == {"debug"}  # In AmritaSense it is a flag of logging.
    assert set(_lacking.ADVICE) <= {name for names in NAMES.values() for name in names}
    assert not {tuple(name.split(".")) for name in _lacking.MODULES} & set(_homes.modules())


def test_we_know_which_modules_need_an_import_of_their_own():
    homes = [home for home in _homes.modules() if _homes.exports(home)]
    code = "import amrita_trio, sys; print(*sys.modules)"
    loaded = run_python("-c", code, cwd=ROOT).stdout.split()
    assert {_homes.spell(home) for home in homes} - set(loaded) <= {
        _homes.spell(home) for home in _homes.NOT_LOADED_BY_ROOT
    }
