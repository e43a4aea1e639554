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
    """Nothing takes it."""


class Declined(Exception):
    """A CATCH takes it."""


class Busy(Exception):
    """A RETRY takes it."""


class Bank:
    def __init__(self):
        self.purposes = defaultdict(set)  # By key.
        self.keys = defaultdict(set)  # By the payments that must happen only once.
        self.journal = []

    def pay(self, key, purpose, once):
        self.journal.append((key[:6], purpose, once))
        self.purposes[key].add(purpose)
        if once is not None:
            self.keys[purpose, once].add(key)

    def shared(self):
        return [purposes for purposes in self.purposes.values() if len(purposes) > 1]

    def doubled(self):
        return [payment for payment, keys in self.keys.items() if len(keys) > 1]


@attrs.frozen
class Setting:
    """What stands around a place in the workflow, and before it."""

    depth: int = 0
    new_work: tuple = ()  # Counters that say which payment this is.
    may_repeat: tuple = ()  # Counters after whose change a new key is allowed.
    retries: tuple = ()
    is_caught: bool = False
    is_timed: bool = False
    restarts: bool = False  # In a TIMEOUT, or in a Try that has a FINALLY.
    is_excused: bool = False  # Its loop, or its RETRY inside one step, may start again.
    is_kept: bool = True
    may_halt: bool = True

    def but(self, **changes):
        return attrs.evolve(self, depth=self.depth + 1, **changes)


class Shop:
    """One workflow in all its versions, and the world outside it."""

    def __init__(self, seed, faults=4):
        self.seed = seed
        self.luck = random.Random(seed)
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
        """Each as it stands for this item, for those that it is a part of, and for its parts."""
        return tuple(
            sum(
                count
                for (name, other), count in self.counts.items()
                if name == counter and (item.startswith(other) or other.startswith(item))
            )
            for counter in counters
        )

    async def misbehave(self, setting, item, pc):
        if not self.faults_left or self.luck.random() > 0.12:
            return
        self.faults_left -= 1
        self.has_lost_keys |= self.has_crashed and not setting.is_kept
        choices = ["bug", "bug", "stop"]
        choices += ["declined"] * setting.is_caught + ["hang"] * setting.is_timed
        choices += ["busy"] * 2 * bool(setting.retries)
        fault = self.luck.choice(choices)
        self.bank.journal.append(fault)
        if fault == "stop":
            await pc.top_interpreter.terminate()
        elif fault == "hang":
            await trio.sleep(5000)
        elif fault == "busy":
            for retry in setting.retries:
                self.counts[f"{retry} failed", item] += 1
            raise Busy
        else:
            raise Bug if fault == "bug" else Declined


class _Builder:
    def __init__(self, shop, version):
        self.shop = shop
        self.version = version
        self.dice = random.Random(shop.seed)
        self.names = 0
        self.functions = []

    def whole(self):
        body, setting = self.sequence(Setting(restarts=self.shop.seed % 2 == 0))
        body = body >> self.payment(setting)
        if setting.restarts:
            body = Try(body).FINALLY(self.payment(setting))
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

    def payment(self, setting):
        shop, name = self.shop, self.name("pay")
        pause = self.dice.choice([0, 0, 1, 2])

        async def pay(pc: WorkflowInterpreter, item: str = "", key=Depends(STEP_KEY)):
            purpose = (name, item, shop.read(setting.new_work, item))
            is_forgotten = shop.has_lost_keys and not setting.is_kept
            is_excused = setting.is_excused or is_forgotten
            once = None if is_excused else shop.read(setting.may_repeat, item)
            await shop.misbehave(setting, item, pc)
            shop.bank.pay(key, purpose, once)
            await trio.sleep(pause)
            await shop.misbehave(setting, item, pc)

        return Node(pay, tag=name)

    # Each of these gives a part of the workflow, and the setting of what follows it.

    def sequence(self, setting):
        parts = [self.step(self.name("begin"), lambda item: None)]
        for _ in range(self.dice.randint(1, 3)):
            added = self.payment(setting)
            if self.dice.randint(1, 6) <= self.version and setting.is_kept:
                parts.append(added)
            part, setting = self.part(setting)
            parts.append(part)
        return NodeCompose(*parts), setting

    def part(self, setting):
        if setting.depth >= 3 or self.dice.random() < 0.3:
            return self.payment(setting), setting
        kinds = [self.guard, self.guard, self.timeout, self.retry, self.choice, self.loop]
        kinds += [self.children, self.each]
        kinds += [self.wait, self.suspend] * setting.may_halt
        kinds += [self.calls, self.call_sub, self.goto_loop] * (setting.depth == 0)
        return self.dice.choice(kinds)(setting)

    def following(self, setting, *insides):
        """What follows an instruction follows the signals that were taken in it."""

        def with_signals(field):
            found = [name for it in insides for name in getattr(it, field) if "signal" in name]
            return tuple(dict.fromkeys([*getattr(setting, field), *found]))

        return attrs.evolve(
            setting, new_work=with_signals("new_work"), may_repeat=with_signals("may_repeat")
        )

    def guard(self, setting):
        catches, cleans = self.dice.choice([(True, False), (False, True), (True, True)])
        inside = setting.but(restarts=setting.restarts or cleans)
        body, end = self.sequence(attrs.evolve(inside, is_caught=setting.is_caught or catches))
        guard = Try(body)
        inside = self.following(inside, end)
        if catches:
            handler, inside = self.sequence(inside)
            guard = guard.CATCH(Declined, handler)
        if cleans:
            last, inside = self.sequence(attrs.evolve(inside, may_halt=False))
            guard = guard.FINALLY(last)
        return guard, self.following(setting, inside)

    def timeout(self, setting):
        body, end = self.sequence(setting.but(restarts=True, is_timed=True))
        return TIMEOUT(1000 - setting.depth, body), self.following(setting, end)

    def retry(self, setting):
        shop, name = self.shop, self.name("retry")

        def begin_attempt(item):
            shop.counts[name, item] = shop.read([f"{name} failed"], item)[0]

        inside = setting.but(
            retries=(*setting.retries, name),
            may_repeat=(*setting.may_repeat, name),
            is_excused=setting.is_excused or not setting.is_kept,
        )
        body, end = self.sequence(inside)
        retry = RETRY(self.step(name, begin_attempt) >> body, attempts=2, on=Busy)
        return retry, self.following(setting, end)

    def choice(self, setting):
        name, period = self.name("if"), self.dice.randint(1, 2)
        condition = self.step(name, lambda item: self.shop.day // period % 2)
        yes, after_yes = self.sequence(setting.but())
        # An ELSE stands after the WAITs of its IF, though it does not follow them.
        may_repeat = self.following(setting, after_yes).may_repeat
        no, after_no = self.sequence(setting.but(may_repeat=may_repeat))
        return IF(condition, yes).ELSE(no), self.following(setting, after_yes, after_no)

    def turns(self, setting):
        """The parts of a loop whose place in its work is in the state, and is never put back."""
        shop, name = self.shop, self.name("loop")
        inside = setting.but(
            new_work=(*setting.new_work, name), is_excused=setting.is_excused or setting.restarts
        )
        body, end = self.sequence(attrs.evolve(inside, may_halt=False))
        has_more = self.step(name, lambda item: shop.counts[name, item] < 2 + shop.day // 2)
        moves_first = self.dice.random() < 0.5
        turn = self.count(name) >> body if moves_first else body >> self.count(name)
        return has_more, turn, self.following(setting, end)

    def loop(self, setting):
        if not setting.is_kept:  # Inside one step, turns are counted from the first again.
            return self.payment(setting), setting
        has_more, turn, setting = self.turns(setting)
        return WHILE(has_more).ACTION(turn), setting

    def goto_loop(self, setting):
        has_more, turn, setting = self.turns(setting)
        top = self.name("top")
        return ALIAS(NOP, top) >> IF(has_more, turn >> GOTO(top)), setting

    def wait(self, setting):
        name = self.name("signal")

        async def send(pc: WorkflowInterpreter, item: str = ""):
            self.shop.counts[f"{name} sent", item] += 1
            pc.send(name)

        # A stop may come between the WAIT and either of the steps that count.
        after = attrs.evolve(
            setting,
            new_work=(*setting.new_work, name),
            may_repeat=(*setting.may_repeat, f"{name} sent"),
        )
        return Node(send, tag=f"send {name}") >> WAIT(name) >> self.count(name), after

    def suspend(self, setting):
        return ALIAS(SUSPEND, self.name("suspend")), setting

    def of_children(self, setting):
        resumable = self.dice.random() < 0.6
        return resumable, setting.but(
            is_kept=setting.is_kept and resumable, may_halt=setting.may_halt and resumable
        )

    def children(self, setting):
        resumable, inside = self.of_children(setting)
        kind = self.dice.choice([FUN_BLOCK, BATCH_RUN, RACE])
        built = [self.sequence(inside) for _ in range(1 if kind is FUN_BLOCK else 2)]
        options = {"fail_fast": self.dice.random() < 0.5} if kind is BATCH_RUN else {}
        bodies, ends = zip(*built, strict=True)
        return kind(*bodies, resumable=resumable, **options), self.following(setting, *ends)

    def each(self, setting):
        resumable, inside = self.of_children(setting)

        def items(item):
            # A MAP that is one step is repeated whole, and has to give the same items then.
            first = self.shop.day if inside.is_kept else 0
            return [f"{item}{(first + index) % 4}/" for index in range(2)]

        body, end = self.sequence(inside)
        limit = self.dice.choice([None, 1])
        each = MAP(self.step(self.name("items"), items), body, limit=limit, resumable=resumable)
        return each, self.following(setting, end)

    def calls(self, setting):
        """One function, called from two places."""
        name = self.name("function")
        inside = setting.but(new_work=(*setting.new_work, name), may_halt=False)
        self.functions.append(FN(name, self.sequence(inside)[0]))

        def call(site):
            def note(item):
                self.shop.counts[name, item] = site

            return self.step(f"{name} from {site}", note) >> CALL(name)

        return call(1) >> call(2), setting

    def call_sub(self, setting):
        name = self.name("callee")
        body = self.sequence(setting.but(is_kept=False, may_halt=False))[0]
        self.functions.append(ARCHIVED_NODES(ALIAS(body, name)))

        async def call(pc: WorkflowInterpreter):
            await pc.call_sub(pc.find_addr_alias(name))

        return Node(call, tag=f"call {name}"), setting
