"""Every checkable claim of AmritaSense's four pages, and of the page on sub-flows.

``ours`` says why amrita_trio deliberately differs. ``reference`` says how amrita-sense 0.3.2 breaks
the claim, and begins with "hangs" if it never ends. Both are checked strictly: the scenario must
go wrong in that way.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    topic: str
    id: str
    text: str
    reference: str | None = None
    ours: str | None = None

    @property
    def shared(self):
        return self.topic != "sub-flows"


def _topic(name, *rows):
    return [Claim(name, *row) for row in rows]


_NEVER_DONE = "hangs on a future that is never completed"

CLAIMS = [
    *_topic(
        "subroutines",
        ("call.push", "In a call, the pointer is on the callee and the caller is on the stack"),
        ("call.return", "After a call, the flow goes on behind the caller"),
        ("call.sequence", "A callee can be a series of nodes", "a container cannot be called"),
        ("call.result", "A call gives the value of its last node"),
        ("call.instr", "CALL and `call_sub` make the same kind of call"),
        ("call.nolock", "A plain call works while its caller holds the lock"),
        ("call.relock", "`interrupt=True` inside a node is an error"),
        (
            "call.inject",
            "`interrupt=True` is safe at any moment",
            "mid-node it runs the wrong node",
        ),
        ("call.jump", "A callee's jump beats its return"),
        ("call.jump_stack", "That jump leaves the return address behind", "it is always popped"),
        ("call.goto", "A callee can be a GOTO", "by alias it recurses without end"),
        ("arg.index", "Positional operands bind in order", "the first of a type is used twice"),
        ("arg.name", "Keyword operands bind by name"),
        ("arg.mix", "One node can take operands and `Depends`"),
        ("arg.priority", "An operand beats a `Depends` of its name", "the call fails to resolve"),
        ("arg.none", "A provider's `None` ends the workflow with an error"),
        ("arg.event_none", "A provider's `None` only skips an event handler"),
        ("arg.example", "A node can call an alias with both kinds of operand"),
        ("stack.lifo", "Nested calls return innermost first"),
        (
            "stack.limit",
            "The stack's capacity ends a runaway recursion",
            "RecursionError comes first",
        ),
        ("stack.threads", "Threads can push and pop at once"),
        ("stack.exc", "A callee's error reaches the caller and leaves the stack sound"),
    ),
    *_topic(
        "subgraphs",
        ("fb.child", "FUN_BLOCK's graph gets a child with its own pointer and stack"),
        ("fb.blocks", "The parent waits for that child"),
        ("fb.node", "FUN_BLOCK gives a `FuncBlock` that chains like a node"),
        ("fb.rendered", "FUN_BLOCK takes a rendered graph"),
        ("fb.example", "The page's whole example prints its four lines"),
        ("fb.reuse", "By default one child is reset and used again"),
        ("fb.once", "With `one_time_interp` each call has a child that is then freed"),
        ("fb.mw_inherit", "The child inherits the middleware"),
        ("fb.mw_own", "`middleware=` removes or replaces it"),
        ("fb.mw_flag", "NO_SHARED_MIDDLEWARE stops the inheritance", "forking fails an assertion"),
        ("fb.io", "The child shares the stream, unless given one"),
        ("fb.io_tasks", "Interpreters can share a stream"),
        ("fb.io_threads", "So can interpreters in other threads", "hangs as no thread is woken"),
        ("fb.group", "A child's errors arrive as a group", "they arrive bare"),
        ("fb.try", "A Try can handle a child's error"),
        ("fb.try_kw", "Try takes a `CATCH=` pair", "there is no such keyword"),
        ("tree.id", "Each interpreter has a UUID of its own"),
        ("tree.links", "`parent`, `top_interpreter` and `sub_interpreters` give the tree"),
        ("tree.all", "Only the root has `all_sub_interpreters`"),
        ("tree.parallel", "Forks can run side by side"),
        ("wait.self", "`await pc.wait` ends with the run", _NEVER_DONE),
        ("wait.forks", "`wait_all_forks` waits for the children", _NEVER_DONE),
        ("wait.all", "`wait_all` waits for the whole tree", _NEVER_DONE),
        ("term.stop", "`terminate` lets the node finish and starts no other"),
        ("term.await", "`terminate` returns when the run has stopped", _NEVER_DONE),
        ("term.eol", "`eol` decides whether it leaves the tree"),
        ("term.forks", "`terminate_all_forks` stops the children", _NEVER_DONE),
        ("term.all", "`terminate_all` stops the whole tree", _NEVER_DONE),
        ("term.root", "`terminate_all` is for the root only"),
        ("state.running", "`is_running` is true just while it runs"),
        (
            "state.pending",
            "`pending_stop` shows that it was terminated",
            "it is cleared on stopping",
        ),
    ),
    *_topic(
        "runtime",
        ("ctor.graph", "The constructor takes a rendered graph or an instruction"),
        ("ctor.io", "Without a stream it makes one"),
        ("ctor.ignored", "No CATCH sees an error in `exception_ignored`"),
        ("ctor.extra", "`extra_args` and `extra_kwargs` are injected"),
        ("ctor.stack", "A given `addr_stack` is used", "an empty one is replaced"),
        ("ctor.parent", "`parent_interpreter` puts it in a tree"),
        ("mw.wrap", "Middleware stands in for every step and call"),
        ("mw.control", "Middleware can skip a node or change its value"),
        ("panic.keep", "A crash keeps the error, the pointer and the stack", "a call is unwound"),
        ("panic.resume", "The next run goes on at the crash", "it repeats the whole IF"),
        ("panic.log", "That run logs the recovery and clears the error"),
        ("panic.get", "`get_exception` gives the last crash, or None"),
        ("attr.private", "The documented private attributes exist"),
        ("wait.idle", "`wait` is an error while idle"),
        (
            "wait.future",
            "`wait` is an `asyncio.Future`",
            None,
            "Trio has no futures; it is an awaitable",
        ),
        ("wait.root", "`wait_all` is for the root only"),
        ("wait.exc", "`return_exc` gives each member's error or None", _NEVER_DONE),
        ("term.future", "`terminate_all_forks` gives something to await later"),
        ("run.all", "`run` runs every node and gives None"),
        (
            "step.yield",
            "`run_step_by` yields each node's value",
            "conditions and bodies are hidden",
        ),
        ("step.order", "A step passes the checkpoint, locks, runs, and advances unless it jumped"),
        ("step.atomic", "The lock is held while a node runs"),
        ("jump.to", "`jump_to` goes to an address"),
        ("jump.near", "`jump_near` sets the last index"),
        ("jump.offset", "`jump_offset` adds to the last index"),
        ("jump.top", "`jump_to_top` goes to an outermost index"),
        ("jump.offset_top", "`jump_offset_top` adds to the first index and drops the rest"),
        ("jump.far_ptr", "`jump_far_ptr` replaces the address, as RET_FAR does"),
        ("jump.offset_far", "`jump_offset_far` adds a vector"),
        ("call.relative", "`call_near`, `call_offset` and `call_offset_far` find their callees"),
        ("call.rel_lock", "Those three honour `interrupt=True`", "it arrives as an operand"),
        (
            "fork.default",
            "`fork_interpreter()` defaults to the same graph",
            "the graph is required",
        ),
        ("reset.all", "`reset` clears the pointer, stack, jump, stop and error"),
        ("find.alias", "`find_addr_alias` gives an address, or NullPointerException"),
        ("find.addr", "`find_addr` gives a node or a container"),
        ("find.node", "`find_node_alias` gives the node"),
        ("adv.walk", "`advance_pointer` enters containers, steps on and climbs out"),
        ("adv.end", "It gives False at the end"),
        ("adv.preview", "Given a pointer, it moves that one only"),
        ("adv.shim", "`_advance_pointer` still works", "it is gone"),
        ("rt.example", "The page's example runs", "the class that it imports is no decorator"),
    ),
    *_topic(
        "interrupts",
        ("susp.coop", "The flow waits at a requested tag until `resume`"),
        ("susp.multi", "One request can name several tags"),
        ("susp.each", "`each_node` pauses between two nodes"),
        ("susp.step", "Asking for it again and again single-steps"),
        ("susp.each_ptr", "There, editing the pointer redirects"),
        ("susp.each_jump", "There, a jump method corrupts the run", None, "it redirects cleanly"),
        ("susp.tag", "A node's default tag is `NodeSuspend::` and its name"),
        ("susp.custom", "A node can have a tag of its own"),
        ("susp.pre", "At a tag, the pointer is on the node and its body has not run"),
        ("susp.pre_jump", "There, a jump method redirects"),
        (
            "susp.pre_ptr",
            "There, editing the pointer corrupts the run",
            None,
            "it redirects cleanly",
        ),
        ("int.pierce", "`InterruptNotice` leaves any nesting and passes every CATCH"),
        ("int.clean", "`run` then returns, with the stack and pointer cleared"),
        ("int.node", "INTERRUPT does the same"),
        ("int.external", "A notice from an injected call ends the run", "only the raiser sees it"),
        (
            "int.anywhere",
            "A notice raised in any task ends the run",
            "only the raiser sees it",
            "no exception leaves its task; use `interrupt()` or a helper task",
        ),
        (
            "int.final",
            "An interrupted interpreter cannot run again",
            "it starts from the top",
            "it starts from the top",
        ),
    ),
    *_topic(
        "sub-flows",
        ("flow.process", "Functions and sub-flows are both processes"),
        ("flow.complete", "A sub-flow works until it has nothing left to do"),
        ("flow.stateless", "Nothing inside carries over to the next invocation"),
        ("flow.clear_pipeline", "Values between its functions are cleared at the end"),
        ("flow.clear_loopback", "So are values that a function sent to itself"),
        ("flow.keep_parent", "Values from the parent wait for the next invocation"),
        ("flow.keep_sibling", "So do values from a sibling sub-flow"),
        (
            "flow.premature",
            "A late input can cost a pipeline its intermediate values",
            None,
            "an invocation waits for all its ports",
        ),
        ("flow.detour", "A value routed through the parent survives the clearing"),
        ("flow.router", "The router works with that detour"),
        ("flow.sequence", "`sequence` starts clean each time"),
        ("flow.after_end", "A loop's value sent after its end still reaches what is downstream"),
        ("flow.always", "A sub-flow's `always` input is applied again for each invocation"),
        ("flow.function_init", "A function's initializer is external, so it is not cleared"),
    ),
]
