"""``preview_retry`` against what a real retry of a generated program then runs."""

import itertools
import re

import attrs
import trio
import trio.testing
from hypothesis import example, given, settings
from hypothesis import strategies as st

from amrita_trio.durable import StoreError, Workflow, run_durable
from amrita_trio.durable._sqlite.memory import MemoryStore
from amrita_trio.exceptions import SnapshotError
from amrita_trio.node.core import short_tag
from amrita_trio.observers import ChildStarted, StepEnded, StepStarted
from amrita_trio.testing import Program, World, programs
from tests.support.durable import Notes
from tests.support.generated_programs import noting_keys
from tests.support.virtual_store import EveryShape

# With any of these, a node that runs twice may be doing new work.
CAN_COME_ROUND = ("WHILE", "GOTO", "CALL", "RET", "INT", "PUSH", "jump", "call_")


class Outage(Exception):
    pass


@attrs.define
class Step:
    node: str
    child: str
    key: str | None = None
    has_finished: bool = False
    has_failed: bool = False


class Trial:
    """A generated program as a durable run, in which an outage begins at a step of our choice."""

    def __init__(self, program, on_error):
        self.store = MemoryStore()
        self.store._drawn = EveryShape()
        self.world = World()
        self.steps = []
        self.calls_until_outage = None
        self.names = []
        self.workflow = Workflow("flow", program.build(self._wrap), Notes, on_error=on_error)
        self._labels = {}
        self._open = {}

    def _wrap(self, node):
        trial = self

        class Keys:
            def add(self, entry):
                step = next(step for step in reversed(trial.steps) if step.node == node.name)
                step.key = entry[1]
                if trial.calls_until_outage == 0:
                    trial.calls_until_outage = None
                    raise Outage
                if trial.calls_until_outage is not None:
                    trial.calls_until_outage -= 1

        self.names = sorted([*self.names, node.name])
        return noting_keys(Keys())(node)

    def _observe(self, fact):
        label = self._labels.get(fact.interpreter, "")
        if type(fact) is ChildStarted:
            self._labels[fact.child] = f"{label}, {fact.role}" if label else fact.role
        elif type(fact) is StepStarted:
            step = Step(short_tag(fact.node.tag), label)
            self.steps.append(step)
            self._open.setdefault(fact.interpreter, []).append(step)
        elif type(fact) is StepEnded:
            step = self._open[fact.interpreter].pop()
            step.has_finished = fact.error is None
            step.has_failed = not step.has_finished

    async def run(self, outage_at):
        """Returns the steps that it has begun, and the error that it has ended with."""
        self.calls_until_outage = outage_at
        first = len(self.steps)
        try:
            await run_durable(
                self.workflow.graph,
                self.store,
                run_id="run",
                state=Notes(),
                on_error=self.workflow.on_error,
                extra_args=[self.world],
                observers=[self._observe],
            )
        except Exception as error:
            return self.steps[first:], error
        return self.steps[first:], None


def nodes_among(steps):
    """Only the generated nodes have names of their own, and ask for keys."""
    return {(node, child) for node, child in steps if re.fullmatch(r"n\d+", node)}


def check(preview, before, after, went_smoothly, may_come_round):
    """``went_smoothly`` says that nothing has failed or jumped in the steps ``after`` the retry."""
    finished = {(step.node, step.child) for step in before if step.has_finished}
    listed = {(step.node, step.child) for step in preview.repeats}
    used_keys = {step.key for step in before if step.has_finished and step.key is not None}
    asked_for_keys = {step.key for step in before if step.key is not None}
    smooth = []
    for step in after:
        smooth.append(step)
        if step.has_failed:
            break

    # It leaves out no step that is repeated.
    assert listed <= finished
    assert {(step.node, step.child) for step in smooth if step.key in used_keys} <= listed
    ran = {(step.node, step.child) for step in smooth if step.node not in preview.finallys}
    if not may_come_round:
        assert nodes_among(ran & finished) <= listed
    if preview.doubts:
        return

    # With no doubts, all that it says comes true.
    if went_smoothly:
        assert listed <= {(step.node, step.child) for step in after}
        old_work = {(step.node, step.child) for step in after if step.key in asked_for_keys}
        assert nodes_among(listed) <= old_work
    own = [step.node for step in smooth if step.node not in preview.finallys]
    own = [node for node in own if not node.startswith("the clean-up of")]
    if preview.node is None:
        assert own == []
    elif went_smoothly and preview.node not in preview.finallys:
        is_in_a_child = any(step.child for step in smooth)
        assert preview.node in (own if is_in_a_child or preview.finallys else own[:1])


async def fail_and_retry(program, on_error, outage_at, rounds):
    trial = Trial(program, on_error)
    may_come_round = any(word in repr(program) for word in CAN_COME_ROUND)
    await trial.store.start(trial.workflow, "run", Notes())
    await trial.run(outage_at)
    if re.search(r"n\d+\('", repr(program)):
        trial.world.fuel = 0  # From here on no node fails or jumps by itself.
    second_entries = set()  # A FINALLY that a jump back has run is new work the next time.
    for choice, outage_at in rounds:
        request = {}
        if choice == "skip":
            request = {"skip": True}
        elif choice is not None and trial.names:
            request = {"at": trial.names[choice % len(trial.names)]}
        try:
            preview = await trial.store.preview_retry("run", **request)
        except StoreError as refusal:
            assert "cannot be retried that way" in str(refusal)
            request = {}
            preview = await trial.store.preview_retry("run")
        if preview is None:
            break
        assert await trial.store.retry("run", **request)
        before = list(trial.steps)
        after, error = await trial.run(outage_at)
        if isinstance(error, SnapshotError):
            assert "pass new_keys=True" in str(error) and after == []
            continue
        went_smoothly = error is None and not any(step.has_failed for step in after)
        check(preview, before, after, went_smoothly, may_come_round)
        second_entries.update(preview.finallys)
    trial.store.close()

    # No key is that of two steps, and no step pays twice.
    keyed = {(step.node, step.child, step.key) for step in trial.steps if step.key is not None}
    assert len({key for _, _, key in keyed}) == len(keyed)
    if not (may_come_round or second_entries or "RETRY" in repr(program)):
        assert len({(node, child) for node, child, _ in keyed}) == len(keyed)


FORMS = [
    "[{}, {}]",
    "[{}, {}, {}]",
    "Try([{}, {}]).FINALLY(#)",
    "Try([#, {}, #]).FINALLY({})",
    "Try({}).CATCH(KeyError, #).THEN({})",
    "TIMEOUT(1000.0, [{}, {}])",
    "WHILE(#(answers='nyy')).ACTION({})",
    "DO({}).WHILE(#(answers='ny'))",
    "IF(#(answers='ny'), {}).ELSE({})",
    "FUN_BLOCK([{}], resumable=True)",
    "BATCH_RUN([{}], [{}], resumable=True)",
    "FUN_BLOCK([{}])",
]


@st.composite
def tame_programs(draw):
    """``programs`` are so full of jumps that a preview is seldom certain. These have none."""

    def item(depth):
        if draw(st.integers(0, 3)) >= depth:
            return "#"
        form = draw(st.sampled_from(FORMS))
        return form.format(*(item(depth - 1) for _ in range(form.count("{}"))))

    numbers = itertools.count()
    text = f"#, {item(4)}, #"
    return Program.parse(re.sub("#", lambda _: f"n{next(numbers)}", text))


outages = st.none() | st.integers(0, 5)
requests = st.sampled_from([None, "skip"]) | st.integers(0, 30)


@settings(max_examples=settings().max_examples // 2)
@example(Program.parse("n0, n1, n2"), "hold", 2, [(0, 1), (None, None)])
@example(
    Program.parse("n0, Try([n1, n2, n3]).FINALLY(n4)"), "unwind", 3, [(None, 0), ("skip", None)]
)
@example(  # In the second turn, n2 has finished only in the first.
    Program.parse("WHILE(n0(answers='nyy')).ACTION(Try([n1, n2]).FINALLY(n3))"),
    "unwind",
    5,
    [(2, None)],
)
@given(
    tame_programs() | programs(size=12, suspends=True, resumable=True, chains=True, into=True),
    st.sampled_from(["unwind", "hold"]),
    st.integers(0, 7),
    st.lists(st.tuples(requests, outages), min_size=1, max_size=3),
)
def test_the_preview_is_what_a_retry_then_does(program, on_error, outage_at, rounds):
    clock = trio.testing.MockClock(autojump_threshold=0)
    trio.run(fail_and_retry, program, on_error, outage_at, rounds, clock=clock)
