"""Seeded workflows that pay through a mock bank, which counts effects by key.

A payment says what it is for, from what the workflow itself knows: its name, its item, the turn of
each loop around it and the signals that it follows. That owes nothing to how keys are made.
"""

import random
from collections import Counter, defaultdict

import attrs
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    MAP,
    NOP,
    RACE,
    RETRY,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)


class Bug(Exception):
    """An error that nothing catches."""


class Declined(Exception):
    """An error that a CATCH takes."""


class Busy(Exception):
    """An error that a RETRY takes."""


class Bank:
    """Notes the step key of each payment, beside what the payment says that it is for."""

    def __init__(self):
        self.purposes = defaultdict(set)  # By key.
        self.keys = defaultdict(set)  # By the payments that must happen only once.
        self.log = []  # Payments and faults in their order, to read when a seed fails.

    def pay(self, key, purpose, once):
        self.log.append((key[:6], purpose, once))
        self.purposes[key].add(purpose)
        if once is not None:
            self.keys[purpose, once].add(key)

    def shared(self):
        """The sets of different payments that have had the same key."""
        return [purposes for purposes in self.purposes.values() if len(purposes) > 1]

    def doubled(self):
        """The payments that had to happen once, and have had several keys."""
        return [payment for payment, keys in self.keys.items() if len(keys) > 1]


@attrs.frozen
class Surroundings:
    """What stands around a point in the workflow, and before it."""

    depth: int = 0
    new_work: tuple = ()  # Counters that say which payment this is.
    may_repeat: tuple = ()  # Counters after whose change a new key is allowed.
    retries: tuple = ()  # The names of the RETRYs around it.
    is_caught: bool = False  # In a Try that catches Declined.
    is_timed: bool = False  # In a TIMEOUT.
    restarts: bool = False  # In a TIMEOUT, or in a Try that has a FINALLY.
    is_excused: bool = False  # Its loop, or its RETRY inside one step, may start again.
    is_position_kept: bool = True  # False inside a step that is repeated whole.
    may_halt: bool = True  # Whether a WAIT or a SUSPEND may be put here.

    def deeper(self, **changes):
        return attrs.evolve(self, depth=self.depth + 1, **changes)


class Shop:
    """One workflow in all its versions, and the world outside it."""

    def __init__(self, seed, faults=4):
        self.seed = seed
        self.fault_random = random.Random(seed)
        self.faults_left = faults
        self.bank = Bank()
        self.counts = Counter()  # By the counter's name and the item.
        self.day = 0  # Conditions and the items of a MAP depend on it.
        self.has_crashed = False
        # Nothing is saved inside one step. So if a crash cuts it short, and then a fault cuts its
        # repetition short, only the keys that the repetition has asked for are known.
        self.has_lost_keys = False

    def build(self, version=0):
        """A later version has more payments, between the same instructions."""
        return _Builder(self, version).whole()

    def read(self, counters, item):
        """Each counter's total for this item, for the items around it, and for those inside it.

        An item is a path such as "1/0/", with one part for each MAP around the step.
        """
        return tuple(
            sum(
                count
                for (name, other), count in self.counts.items()
                if name == counter and (item.startswith(other) or other.startswith(item))
            )
            for counter in counters
        )

    async def maybe_fail(self, around, item, pc):
        """Now and then, have one of the faults that fit these surroundings."""
        if not self.faults_left or self.fault_random.random() > 0.12:
            return
        self.faults_left -= 1
        self.has_lost_keys |= self.has_crashed and not around.is_position_kept
        choices = ["bug", "bug", "stop"]
        if around.is_caught:
            choices.append("declined")
        if around.is_timed:
            choices.append("hang")
        if around.retries:
            choices += ["busy", "busy"]
        fault = self.fault_random.choice(choices)
        self.bank.log.append(fault)
        if fault == "stop":
            await pc.top_interpreter.terminate()
        elif fault == "hang":
            await trio.sleep(5000)
        elif fault == "busy":
            for retry in around.retries:
                self.counts[f"{retry} failed", item] += 1
            raise Busy
        else:
            raise Bug if fault == "bug" else Declined


class _Builder:
    """Makes one version of a shop's workflow. Every version draws the same random numbers."""

    def __init__(self, shop, version):
        self.shop = shop
        self.version = version
        self.shape_random = random.Random(shop.seed)
        self.names = 0
        self.functions = []

    def whole(self):
        body, around = self.sequence(Surroundings(restarts=self.shop.seed % 2 == 0))
        body = body >> self.payment(around)
        if around.restarts:
            body = Try(body).FINALLY(self.payment(around))
        return NodeCompose(body, *self.functions)

    def name(self, kind):
        self.names += 1
        return f"{kind}{self.names}"

    def step(self, name, work):
        async def step(item: str = ""):
            return work(item)

        return Node(step, tag=name)

    def count(self, counter):
        return self.step(
            f"count {counter}", lambda item: self.shop.counts.update([(counter, item)])
        )

    def payment(self, around):
        shop = self.shop
        name = self.name("pay")
        pause = self.shape_random.choice([0, 0, 1, 2])

        async def pay(pc: WorkflowInterpreter, item: str = "", key=Depends(STEP_KEY)):
            purpose = (name, item, shop.read(around.new_work, item))
            is_forgotten = shop.has_lost_keys and not around.is_position_kept
            is_excused = around.is_excused or is_forgotten
            once = None if is_excused else shop.read(around.may_repeat, item)
            await shop.maybe_fail(around, item, pc)
            shop.bank.pay(key, purpose, once)
            await trio.sleep(pause)
            await shop.maybe_fail(around, item, pc)

        return Node(pay, tag=name)

    # Each of these gives a part of the workflow, and the surroundings of what follows it.

    def sequence(self, around):
        parts = [self.step(self.name("begin"), lambda item: None)]
        for _ in range(self.shape_random.randint(1, 3)):
            added = self.payment(around)
            if self.shape_random.randint(1, 6) <= self.version and around.is_position_kept:
                parts.append(added)
            part, around = self.part(around)
            parts.append(part)
        return NodeCompose(*parts), around

    def part(self, around):
        if around.depth >= 3 or self.shape_random.random() < 0.3:
            return self.payment(around), around
        kinds = [self.try_block, self.try_block, self.timeout, self.retry, self.choice, self.loop]
        kinds += [self.children, self.map_block]
        if around.may_halt:
            kinds += [self.wait, self.suspend]
        if around.depth == 0:
            kinds += [self.calls, self.call_sub, self.goto_loop]
        return self.shape_random.choice(kinds)(around)

    def following(self, around, *insides):
        """What follows an instruction follows the signals that were taken in it."""

        def with_signals(field):
            found = [
                name for inside in insides for name in getattr(inside, field) if "signal" in name
            ]
            return tuple(dict.fromkeys([*getattr(around, field), *found]))

        return attrs.evolve(
            around, new_work=with_signals("new_work"), may_repeat=with_signals("may_repeat")
        )

    def try_block(self, around):
        catches, cleans = self.shape_random.choice([(True, False), (False, True), (True, True)])
        inside = around.deeper(restarts=around.restarts or cleans)
        body, end = self.sequence(attrs.evolve(inside, is_caught=around.is_caught or catches))
        try_block = Try(body)
        inside = self.following(inside, end)
        if catches:
            handler, inside = self.sequence(inside)
            try_block = try_block.CATCH(Declined, handler)
        if cleans:
            last, inside = self.sequence(attrs.evolve(inside, may_halt=False))
            try_block = try_block.FINALLY(last)
        return try_block, self.following(around, inside)

    def timeout(self, around):
        body, end = self.sequence(around.deeper(restarts=True, is_timed=True))
        return TIMEOUT(1000 - around.depth, body), self.following(around, end)

    def retry(self, around):
        shop = self.shop
        name = self.name("retry")

        def begin_attempt(item):
            shop.counts[name, item] = shop.read([f"{name} failed"], item)[0]

        inside = around.deeper(
            retries=(*around.retries, name),
            may_repeat=(*around.may_repeat, name),
            is_excused=around.is_excused or not around.is_position_kept,
        )
        body, end = self.sequence(inside)
        retry = RETRY(self.step(name, begin_attempt) >> body, attempts=2, on=Busy)
        return retry, self.following(around, end)

    def choice(self, around):
        name = self.name("if")
        period = self.shape_random.randint(1, 2)
        condition = self.step(name, lambda item: self.shop.day // period % 2)
        yes, after_yes = self.sequence(around.deeper())
        # An ELSE stands after the WAITs of its IF, though it does not follow them.
        may_repeat = self.following(around, after_yes).may_repeat
        no, after_no = self.sequence(around.deeper(may_repeat=may_repeat))
        return IF(condition, yes).ELSE(no), self.following(around, after_yes, after_no)

    def loop_parts(self, around):
        """The parts of a loop whose progress is kept in the state, and is never put back."""
        shop = self.shop
        name = self.name("loop")
        inside = around.deeper(
            new_work=(*around.new_work, name), is_excused=around.is_excused or around.restarts
        )
        body, end = self.sequence(attrs.evolve(inside, may_halt=False))
        has_more = self.step(name, lambda item: shop.counts[name, item] < 2 + shop.day // 2)
        moves_first = self.shape_random.random() < 0.5
        turn = self.count(name) >> body if moves_first else body >> self.count(name)
        return has_more, turn, self.following(around, end)

    def loop(self, around):
        if not around.is_position_kept:  # Inside one step, turns are counted from the first again.
            return self.payment(around), around
        has_more, turn, around = self.loop_parts(around)
        return WHILE(has_more).ACTION(turn), around

    def goto_loop(self, around):
        has_more, turn, around = self.loop_parts(around)
        top = self.name("top")
        return ALIAS(NOP, top) >> IF(has_more, turn >> GOTO(top)), around

    def wait(self, around):
        name = self.name("signal")

        async def send(pc: WorkflowInterpreter, item: str = ""):
            self.shop.counts[f"{name} sent", item] += 1
            pc.send(name)

        # A stop may come between the WAIT and either of the steps that count.
        after = attrs.evolve(
            around,
            new_work=(*around.new_work, name),
            may_repeat=(*around.may_repeat, f"{name} sent"),
        )
        return Node(send, tag=f"send {name}") >> WAIT(name) >> self.count(name), after

    def suspend(self, around):
        return ALIAS(SUSPEND, self.name("suspend")), around

    def around_children(self, around):
        resumable = self.shape_random.random() < 0.6
        return resumable, around.deeper(
            is_position_kept=around.is_position_kept and resumable,
            may_halt=around.may_halt and resumable,
        )

    def children(self, around):
        resumable, inside = self.around_children(around)
        kind = self.shape_random.choice([FUN_BLOCK, BATCH_RUN, RACE])
        built = [self.sequence(inside) for _ in range(1 if kind is FUN_BLOCK else 2)]
        options = {"fail_fast": self.shape_random.random() < 0.5} if kind is BATCH_RUN else {}
        bodies, ends = zip(*built, strict=True)
        return kind(*bodies, resumable=resumable, **options), self.following(around, *ends)

    def map_block(self, around):
        resumable, inside = self.around_children(around)

        def items(item):
            # A MAP that is one step is repeated whole, and has to give the same items then.
            first = self.shop.day if inside.is_position_kept else 0
            return [f"{item}{(first + index) % 4}/" for index in range(2)]

        body, end = self.sequence(inside)
        limit = self.shape_random.choice([None, 1])
        map_block = MAP(
            self.step(self.name("items"), items), body, limit=limit, resumable=resumable
        )
        return map_block, self.following(around, end)

    def calls(self, around):
        """One function, called from two sites."""
        name = self.name("function")
        inside = around.deeper(new_work=(*around.new_work, name), may_halt=False)
        self.functions.append(FN(name, self.sequence(inside)[0]))

        def call(site):
            def note(item):
                self.shop.counts[name, item] = site

            return self.step(f"{name} from {site}", note) >> CALL(name)

        return call(1) >> call(2), around

    def call_sub(self, around):
        name = self.name("callee")
        body = self.sequence(around.deeper(is_position_kept=False, may_halt=False))[0]
        self.functions.append(ARCHIVED_NODES(ALIAS(body, name)))

        async def call(pc: WorkflowInterpreter):
            await pc.call_sub(pc.find_addr_alias(name))

        return Node(call, tag=f"call {name}"), around
