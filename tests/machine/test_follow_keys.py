"""Step keys when a run that has failed, or has crashed, goes on in a graph that was mended."""

import json
from functools import partial

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    IF,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    STEP_KEY,
    TIMEOUT,
    WHILE,
    Depends,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from tests.fuzz.lives import virtually
from tests.support.common import answers
from tests.support.durable import go
from tests.support.memory_store import Crash, CrashingStore


class Shop:
    """Makes nodes that book their effects, each with its step key.

    ``ship`` ends after the other nodes, and then calls ``trouble`` if that is set.
    """

    def __init__(self):
        self.booked = []
        self.trouble = None
        self.charge = self.pay("charge")
        self.audit = self.pay("audit")
        self.ship = self.pay("ship", is_last=True)

    def pay(self, effect, tag=None, is_last=False):
        async def pay(item: str = "", key=Depends(STEP_KEY)):
            await trio.sleep(1 if is_last else 0)
            self.booked.append((effect + item, key))
            if is_last and self.trouble is not None:
                self.trouble()

        return Node(pay, tag=tag or effect)

    def check(self, *effects):
        """Assert that just these effects were booked, each under one key that no other has had."""
        pairs = set(self.booked)
        assert sorted(effect for effect, _ in pairs) == sorted(effects)
        assert len({key for _, key in pairs}) == len(pairs)


def fail():
    raise OSError


def plain(tag):
    """A node that asks for no key."""
    return Node(lambda: None, tag=tag, wrap_to_async=False)


items = Node(lambda: ["1", "2"], "items", wrap_to_async=False)


def store_that_crashes(crashes):
    """A store whose owner dies before its next commit, whenever True is put into ``crashes``."""

    def fate(change):
        if crashes and crashes.pop():
            return "lost"
        return None

    return CrashingStore(fate)


def deploy(shop, incident, *graphs):
    """Carry one durable run on with each of the graphs in turn, and let it finish with the last.

    With each earlier graph, the run meets the incident in the shop's last step: an error at which
    it is held ("hold"), an error that unwinds ("unwind"), or a crash. If the run refuses a graph,
    this raises the ``SnapshotError``.
    """
    crashes = []
    store = store_that_crashes(crashes)
    options = {"on_error": "unwind" if incident == "unwind" else "hold", "on_change": "follow"}

    def crash():
        crashes[:] = [True]
        fail()

    async def main():
        shop.trouble = crash if incident == "crash" else fail
        for graph in graphs[:-1]:
            with pytest.raises(Crash if incident == "crash" else (OSError, ExceptionGroup)):
                await go(graph, store, **options)
        shop.trouble = None
        assert (await go(graphs[-1], store, **options)).status == "finished"

    virtually(main)


def restarting(body):
    """Wrap the body so that, after an error that unwinds, the next run starts it again."""
    return Try(body).FINALLY(NOP)


@pytest.fixture
def shop():
    return Shop()


@pytest.fixture(params=["hold", "crash", "unwind"])
def incident(request):
    return request.param


PLACES = {
    "plain": lambda step: step,
    "Try": restarting,
    "child": lambda step: FUN_BLOCK(plain("first") >> step, resumable=True),
    "CALL": lambda step: CALL("callee") >> FN("callee", step),
}
anywhere = pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)


# A step that is repeated whole


@anywhere
def test_bodies_keep_their_keys_when_one_is_added_in_front(shop, incident, place):
    old = BATCH_RUN(shop.charge, shop.ship)
    new = BATCH_RUN(shop.audit, shop.charge, shop.ship)
    deploy(shop, incident, place(old), place(new))
    shop.check("audit", "charge", "ship")


@anywhere
def test_bodies_keep_their_keys_when_they_are_swapped(shop, incident, place):
    old = BATCH_RUN(shop.charge, shop.ship)
    new = BATCH_RUN(shop.ship, shop.charge)
    deploy(shop, incident, place(old), place(new))
    shop.check("charge", "ship")


def test_the_bodies_of_a_race_keep_their_keys(shop, incident):
    never = Node(trio.sleep_forever)
    deploy(shop, incident, RACE(shop.ship), RACE(never, shop.ship))
    shop.check("ship")


def test_bodies_keep_their_keys_through_one_fix_after_another(shop, incident):
    first = BATCH_RUN(shop.charge, shop.ship)
    second = BATCH_RUN(shop.audit, shop.ship, shop.charge)
    third = BATCH_RUN(shop.ship, shop.charge, shop.pay("notify"), shop.audit)
    deploy(shop, incident, first, second, second, plain("new") >> second, third)
    shop.check("audit", "charge", "notify", "ship")


def test_the_next_turn_of_a_loop_has_keys_of_its_own(shop):
    more = answers(True, True)
    old = WHILE(more).ACTION(BATCH_RUN(shop.charge, shop.ship))
    deploy(shop, "hold", old, WHILE(more).ACTION(BATCH_RUN(shop.ship, shop.charge)))
    shop.check("charge", "charge", "ship", "ship")


def test_a_new_body_does_not_get_the_key_of_the_one_that_had_its_index(shop, incident):
    alice = shop.pay("alice", "charge")
    carol = shop.pay("carol", "charge")
    new = BATCH_RUN(ALIAS(carol, "carol"), alice, shop.ship)
    deploy(shop, incident, BATCH_RUN(alice, shop.ship), new)
    shop.check("alice", "carol", "ship")


def test_keys_that_a_crash_and_a_timeout_have_hidden_follow_too(shop):
    crashes = []
    store = store_that_crashes(crashes)
    old = TIMEOUT(5, plain("first") >> BATCH_RUN(shop.charge, shop.ship))
    new = TIMEOUT(5, plain("first") >> BATCH_RUN(shop.ship, shop.charge))

    async def main():
        shop.trouble = lambda: crashes.append(True)
        with pytest.raises(Crash):
            await go(old, store)
        shop.trouble = None
        await trio.sleep(9)
        with pytest.raises(TimeoutError):
            await go(old, store)
        await go(new, store, on_change="follow")

    virtually(main)
    shop.check("charge", "ship")


@pytest.mark.parametrize(
    "mend",
    [
        lambda shop: MAP(items, plain("check") >> shop.charge >> RETRY(shop.ship)),
        lambda shop: RETRY(MAP(items, TIMEOUT(9, shop.charge >> shop.ship))),
        lambda shop: MAP(items, shop.ship >> shop.charge),
    ],
)
@pytest.mark.plain_children("a resumable child has a position to follow")
def test_edits_that_leave_the_keys_alone_are_followed(shop, incident, mend):
    deploy(shop, incident, MAP(items, shop.charge >> shop.ship), mend(shop))
    shop.check("charge1", "charge2", "ship1", "ship2")


@pytest.mark.plain_children("a resumable child has a position to follow")
def test_equal_bodies_may_be_edited_where_they_stand(shop, incident):
    alice = shop.pay("alice", "charge")
    bob = shop.pay("bob", "charge", is_last=True)
    deploy(shop, incident, BATCH_RUN(alice, bob), BATCH_RUN(RETRY(alice), bob))
    shop.check("alice", "bob")


OTHER_KEYS = {
    "resumable": (
        lambda shop: MAP(items, shop.charge >> shop.ship, resumable=True),
        "now resumable",
    ),
    "SLEEP": (lambda shop: MAP(items, shop.charge >> SLEEP(1) >> shop.ship), "now resumable"),
    "namesake": (lambda shop: MAP(items, shop.charge >> shop.charge >> shop.ship), "another place"),
    "child": (lambda shop: MAP(items, FUN_BLOCK(shop.charge) >> shop.ship), "another place"),
    "CALL": (
        lambda shop: MAP(items, CALL("f") >> shop.ship >> FN("f", shop.charge)),
        "another place",
    ),
    "renamed": (lambda shop: MAP(items, shop.pay("charge", "v2") >> shop.ship), "tag='charge'"),
    "moved out": (lambda shop: MAP(items, shop.ship) >> shop.charge, "not found in its old body"),
}


@pytest.mark.parametrize(("mend", "cause"), OTHER_KEYS.values(), ids=OTHER_KEYS)
@pytest.mark.plain_children("a resumable child has a position to follow")
def test_edits_that_would_change_the_keys_are_refused(shop, incident, mend, cause):
    with pytest.raises(SnapshotError, match=f"an effect could happen twice.*{cause}"):
        deploy(shop, incident, MAP(items, shop.charge >> shop.ship), mend(shop))


@pytest.mark.parametrize("incident", ["hold", "unwind"])
def test_keys_that_a_try_has_logged_survive_becoming_resumable(shop, incident):
    old = MAP(items, shop.charge >> shop.ship)
    new = MAP(items, shop.charge >> shop.ship, resumable=True)
    deploy(shop, incident, restarting(old), restarting(new))
    shop.check("charge1", "charge2", "ship1", "ship2")


def test_a_step_without_keys_may_change_at_will(shop, incident):
    last = Node(lambda: shop.trouble and shop.trouble(), "last", wrap_to_async=False)
    old = shop.charge >> BATCH_RUN(plain("a"), plain("a"), last)
    new = shop.charge >> BATCH_RUN(plain("b"), last, plain("a"), resumable=True)
    deploy(shop, incident, old, new)
    shop.check("charge")


@pytest.mark.plain_children("the stored run has plain children")
async def test_a_run_of_release_1_1_0_has_keys_that_go_by_a_count(shop, autojump_clock):
    snapshot = WorkflowInterpreter(FUN_BLOCK(shop.charge)).snapshot()
    snapshot |= {"format": 2, "step": ["0" * 32, 0]}
    WorkflowInterpreter(FUN_BLOCK(shop.charge >> shop.ship)).restore(snapshot, on_change="follow")
    pc = WorkflowInterpreter(FUN_BLOCK(shop.audit >> shop.charge))
    with pytest.raises(SnapshotError, match="'charge' has another place"):
        pc.restore(snapshot, on_change="follow")


# A resumable child that a crash has cut short in its first step


@pytest.mark.parametrize(
    "edit",
    [
        lambda shop: (shop.ship, shop.audit >> shop.ship),
        lambda shop: (shop.ship, shop.pay("ship", "ship_v2")),
        lambda shop: (BATCH_RUN(shop.charge, shop.ship), BATCH_RUN(shop.ship, shop.charge)),
        lambda shop: (FUN_BLOCK(shop.ship), FUN_BLOCK(shop.ship, resumable=True)),
    ],
)
@pytest.mark.parametrize("parent", [FUN_BLOCK, partial(MAP, items)])
def test_the_first_step_of_a_child_that_was_never_saved_has_to_stay(shop, parent, edit):
    old, new = (parent(body, resumable=True) for body in edit(shop))
    with pytest.raises(SnapshotError, match="Keep that step first"):
        deploy(shop, "crash", old, new)


def test_what_follows_the_first_step_of_an_unsaved_child_may_change(shop):
    old = FUN_BLOCK(shop.ship, resumable=True)
    new = FUN_BLOCK(RETRY(shop.ship) >> shop.audit, resumable=True)
    deploy(shop, "crash", old, new)
    shop.check("audit", "ship")


@pytest.mark.parametrize("incident", ["hold", "unwind"])
def test_items_that_have_certainly_not_begun_take_the_new_body(shop, incident):
    old = MAP(items, shop.ship, limit=1, resumable=True)
    new = MAP(items, shop.audit >> shop.ship, limit=1, resumable=True)
    deploy(shop, incident, old, new)
    shop.check("audit2", "ship1", "ship2")


# Bodies with the same tag


@pytest.mark.parametrize("resumable", [False, True])
@pytest.mark.parametrize("place", [PLACES["plain"], restarting])
def test_one_more_equal_body_is_refused_until_it_has_its_own_tag(incident, resumable, place):
    def add(shop, tag):
        alice = shop.pay("alice", "charge")
        bob = shop.pay("bob", "charge", is_last=True)
        old = BATCH_RUN(alice, bob, resumable=resumable)
        new = BATCH_RUN(shop.pay("carol", tag), alice, bob, resumable=resumable)
        deploy(shop, incident, place(old), place(new))
        shop.check("alice", "bob", "carol")

    with pytest.raises(SnapshotError, match="give each new one a tag of its own"):
        add(Shop(), "charge")
    add(Shop(), "another")


# Steps that were renamed or moved


@pytest.mark.parametrize(
    ("incident", "build"),
    [
        ("unwind", lambda first, last: restarting(first >> last)),
        ("hold", lambda first, last: BATCH_RUN(first, last, resumable=True)),
        ("hold", lambda first, last: BATCH_RUN(first, last)),
    ],
)
def test_a_step_that_may_have_been_renamed_is_refused_with_two_ways_on(incident, build):
    def replace(make, *effects):
        shop = Shop()
        deploy(shop, incident, build(shop.charge, shop.ship), build(make(shop), shop.ship))
        shop.check("charge", "ship", *effects)

    with pytest.raises(SnapshotError, match=r"'charge'.* is gone.*@Node\(tag='charge'\)"):
        replace(lambda shop: shop.pay("charge", "charge_v2"))
    replace(lambda shop: shop.pay("charge", "charge"))
    replace(lambda shop: plain("charge") >> plain("check"))
    replace(lambda shop: plain("check"))
    shop = Shop()
    new = build(plain("charge"), shop.ship >> shop.audit)
    deploy(shop, incident, build(shop.charge, shop.ship), new)
    shop.check("audit", "charge", "ship")


@pytest.mark.parametrize("place", [PLACES["plain"], PLACES["child"], RETRY])
def test_a_finished_step_must_not_move_behind_the_position(shop, place):
    with pytest.raises(SnapshotError, match="'charge', which the run has finished"):
        deploy(shop, "hold", place(shop.charge >> shop.ship), place(shop.ship >> shop.charge))


def test_a_step_in_a_branch_may_move_behind_the_position(shop):
    old = IF(answers(False), shop.charge) >> shop.ship
    deploy(shop, "hold", old, shop.ship >> shop.charge)
    shop.check("charge", "ship")


@pytest.mark.parametrize("place", [PLACES["plain"], partial(BATCH_RUN, NOP, resumable=True)])
async def test_a_position_that_is_lost_shows_the_tag_to_write(place):
    def ship():
        fail()

    def ship_v2():
        pass

    old = WorkflowInterpreter(place(Node(ship)))
    with pytest.raises((OSError, ExceptionGroup)):
        await old.run()
    snapshot = json.loads(json.dumps(old.snapshot()))
    with pytest.raises(SnapshotError, match=r"write @Node\(tag='NodeSuspend::ship'\)"):
        WorkflowInterpreter(place(Node(ship_v2))).restore(snapshot, on_change="follow")
    mended = WorkflowInterpreter(place(Node(ship_v2, "NodeSuspend::ship")))
    mended.restore(snapshot, on_change="follow")
