"""Finds out which members of a subclass a library calls, by running programs with spies in them.

Each program is written once, for AmritaSense and for this package. A spy overrides every member
that AmritaSense's class has, and notes each use that comes from the library's own code.
"""

import contextlib
import datetime
import importlib
import inspect
import json
import sys

import anyio

from amrita_trio._port._homes import Reference

# The classes that a program can subclass and then give to the library, with their modules.
CLASSES = {
    "WorkflowInterpreter": "runtime.workflow",
    "SuspendObjectStream": "streaming",
    "BaseNode": "node.core",
    "Node": "node.core",
    "NodeCompose": "node.core",
    "DLLCompose": "node.dll",
    "SelfCompileInstruction": "node.self_compile",
    "Matcher": "hook.matcher",
    "MatcherFactory": "hook.matcher",
    "DependsFactory": "hook.matcher",
    "ConstructableEvent": "hook.event",
    "Stack": "types",
    "PointerVector": "types",
}
# Python calls these for the library, when that uses an operator or a built-in function.
_SPECIAL_METHODS = {"__iter__"}


def their(module, name):
    """What the installed AmritaSense has under that name, or None."""
    try:
        return getattr(importlib.import_module(f"amrita_sense.{module}"), name, None)
    except ModuleNotFoundError:
        return None


def members_of(cls):
    """The methods and properties that AmritaSense has given to one of its classes."""
    for base in cls.__mro__:
        if not base.__module__.startswith("amrita_sense"):
            continue
        for name, member in vars(base).items():
            is_code = inspect.isfunction(member) or isinstance(
                member, property | classmethod | staticmethod
            )
            if is_code and (not name.startswith("__") or name in _SPECIAL_METHODS):
                yield name


class Library:
    """One of the two packages. ``library.Name`` is a spy for a class of CLASSES."""

    def __init__(self, package):
        self.package = package
        self.used = set()
        for name, module in CLASSES.items():
            theirs = their(module, name)
            if theirs is not None:
                setattr(self, name, self._spy_on(name, self.find(module, name), theirs))

    def find(self, module, name):
        if self.package == "amrita_sense":
            return their(module, name)
        return Reference(tuple(module.split(".")), name).value

    def __getattr__(self, name):
        """An instruction. Both libraries lack one that the installed AmritaSense lacks."""
        if their("instructions", name) is None:
            raise AttributeError(name)
        return self.find("instructions", name)

    def _spy_on(self, class_name, base, theirs):
        library = self

        class Member:
            def __init__(self, name):
                self.name = name

            def __get__(self, instance, owner):
                if sys._getframe(1).f_globals["__name__"].startswith(library.package):
                    library.used.add((class_name, self.name))
                return getattr(super(spy, owner if instance is None else instance), self.name)

        class SettableMember(Member):
            def __set__(self, instance, value):
                inspect.getattr_static(base, self.name).__set__(instance, value)

        spy = type(base)(class_name, (base,), {})
        for name in members_of(theirs):
            if isinstance(inspect.getattr_static(base, name, None), property):
                setattr(spy, name, SettableMember(name))
            else:
                setattr(spy, name, Member(name))
        spy.__abstractmethods__ = frozenset()
        return spy

    def node(self, action=None):
        """A node that calls ``action`` with the interpreter, and awaits what that gives."""

        async def step(pc):
            result = action and action(pc)
            if inspect.isawaitable(result):
                return await result
            return result

        step.__annotations__ = {"pc": self.find("runtime.workflow", "WorkflowInterpreter")}
        return self.find("node.wrapper", "Node")()(step)

    def interpreter(self, *items, **options):
        graph = self.find("node.core", "NodeCompose")(*items, self.node()).render()
        stream = self.SuspendObjectStream()
        return self.WorkflowInterpreter(graph, stream, addr_stack=self._stack(), **options)

    def _stack(self):
        stack = self.Stack()
        stack.push(self.find("types", "PointerVector")([0]))  # AmritaSense drops an empty stack.
        return stack

    async def run(self, *items, **options):
        await self.interpreter(*items, **options).run()


PROGRAMS = []


def program(function):
    PROGRAMS.append(function)
    return function


def fail(pc):
    raise KeyError


@program
async def plain_nodes(lib):
    await lib.run(lib.node())


@program
async def branches_and_loops(lib):
    yes = lib.node(lambda pc: True)
    await lib.run(
        lib.node(),
        lib.IF(yes, lib.node()),
        lib.IF(lib.node(), lib.node()).ELSE(lib.node()),
        lib.WHILE(lib.node()).ACTION(lib.node()),
        lib.DO(lib.node()).WHILE(lib.node()),
        lib.Try(lib.node(fail)).CATCH(KeyError, lib.node()).FINALLY(lib.node()),
    )


@program
async def jumps_and_calls(lib):
    call = getattr(lib, "INVOKE", lib.CALL)
    library = lib.ARCHIVED_NODES(lib.ALIAS(lib.node(), "sub"))
    await lib.run(lib.GOTO("on"), lib.ALIAS(lib.node(), "on"), call("sub"), library)
    await lib.run(lib.PUSH_STACK("back"), lib.RET_FAR(), lib.ALIAS(lib.node(), "back"))


@program
async def a_panic_and_an_interrupt(lib):
    with contextlib.suppress(KeyError):
        await lib.run(lib.node(fail))
    await lib.run(lib.INTERRUPT)


@program
async def what_1x_adds(lib):
    if not hasattr(lib, "INTER_FN"):
        return
    pc = lib.interpreter(lib.SUSPEND)
    await pc.run()
    await pc.run()
    await lib.run(lib.INT("tick", None), lib.node(), lib.INTER_FN("tick", lib.node()))
    await lib.run(lib.NATIVE_IF(lib.node(lambda pc: True), lib.node() >> lib.node()))
    await lib.run(lib.NATIVE_WHILE(lib.node()).ACTION(lib.node() >> lib.node()))
    await lib.run(lib.BATCH_RUN(lib.node()))
    await lib.run(lib.DLLCompose(lib.node() >> lib.node()))


@program
async def a_child_block(lib):
    await lib.run(lib.FUN_BLOCK((lib.node() >> lib.node()).render()))


@program
async def stopping_a_tree(lib):
    for method in ("terminate_all_forks", "terminate_all"):
        parent = lib.interpreter()
        lib.interpreter(parent_interpreter=parent)
        await getattr(parent, method)()


@program
async def waiting_for_a_tree(lib):
    for method in ("wait_all_forks", "wait_all"):
        parent = lib.interpreter()
        lib.interpreter(parent_interpreter=parent)
        # AmritaSense refuses to wait for an idle interpreter.
        with contextlib.suppress(lib.find("exceptions", "IllegalState")):
            await getattr(parent, method)(exclude_self=True)


@program
async def moves_from_a_node(lib):
    await lib.run(lib.node(lambda pc: pc.jump_to([1])))
    await lib.run(lib.node(lambda pc: pc.call_near(1)))


@program
async def a_pointer_of_ones_own(lib):
    def replace_pointer(pc):
        pc._pointer = lib.PointerVector([0])

    moves = [
        lambda pc: pc.jump_near(2),
        lambda pc: pc.jump_offset(1),
        lambda pc: pc.jump_offset_far([1]),
        lambda pc: pc.jump_to([2]),
        lambda pc: pc.call_offset(1),
    ]
    for move in moves:
        await lib.run(lib.node(replace_pointer), lib.node(move))


@program
async def streams(lib):
    async def items():
        yield 1

    stream = lib.SuspendObjectStream()
    await stream.yield_response_iteration(items())
    await stream.push_object(2)
    await stream.set_queue_done()
    assert [item async for item in stream.get_response_generator()] == [1, 2]
    if hasattr(their("streaming", "SuspendObjectStream"), "send_to_producer"):
        await stream.send_to_producer(3)
        await stream.send_done_to_producer()
        assert [item async for item in stream.get_producer_input_generator()] == [3]


@program
async def nodes_and_instructions_of_ones_own(lib):
    async def nothing():
        pass

    class Own(lib.BaseNode):
        def __init__(self):
            self._init(nothing, None, False, True)

    class Instruction(lib.SelfCompileInstruction):
        def extract(self):
            lib.used.add(("SelfCompileInstruction", "extract"))
            return lib.NodeCompose(lib.node())

    await lib.run(Own(), Instruction())


@program
async def a_subclass_of_node(lib):
    async def nothing():
        pass

    await lib.run(lib.Node(nothing, None, False, True))


@program
async def a_subclass_of_a_composition(lib):
    await lib.run(lib.node(), lib.NodeCompose(lib.node()))


@program
async def providers(lib):
    def one():
        return 1

    def lent():
        yield 1

    # AmritaSense 0.3.2 gives a generator to the node as it is, and that does no harm.
    async def step(plain: int = lib.DependsFactory(one), held: int = lib.DependsFactory(lent)):
        pass

    await lib.run(lib.find("node.wrapper", "Node")()(step))


@program
async def events(lib):
    class Ping(lib.ConstructableEvent):
        event_type = "subclass probe"

        def get_event_type(self):
            return self.event_type

        @classmethod
        def constructor(cls):
            return cls()

    matcher = lib.Matcher(Ping.event_type)

    @matcher.handle()
    async def handler():
        pass

    await lib.MatcherFactory.trigger_event(Ping())
    await lib.run(lib.node(), lib.TRIGGER_EVENT(Ping))
    matcher._dead_at = datetime.datetime.min  # The next trigger drops the handler.
    await lib.MatcherFactory.trigger_event(Ping())


def uses_by_program(package, backend):
    """Each (program, class, member) for which that package uses a subclass's member."""
    library = Library(package)
    uses = set()
    for run in PROGRAMS:
        library.used.clear()
        anyio.run(run, library, backend=backend)
        uses.update((run.__name__, *use) for use in library.used)
    return uses


if __name__ == "__main__":
    # This is a process of its own, because AmritaSense leaves its streams unclosed.
    theirs = uses_by_program("amrita_sense", "asyncio")
    ours = uses_by_program("amrita_trio", "trio")
    passed_by = {f"{cls}.{member}" for _, cls, member in theirs - ours}
    called_alike = {f"{cls}.{member}" for _, cls, member in theirs} - passed_by
    print(json.dumps([sorted(passed_by), sorted(called_alike)]))
