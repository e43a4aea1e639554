"""Classic races. Each function gives a scenario that has the bug, or with ``mended`` has not.

Each check holds only for a run without a fault, so that the race is all that there is to find.
"""

from dataclasses import dataclass, field

import trio

from amrita_trio import (
    BATCH_RUN,
    IF,
    MAP,
    NOP,
    RACE,
    WAIT,
    WHILE,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.testing import DurableRun, Signal


@dataclass
class Shop:
    """Whatever the nodes of a race share."""

    stock: int = 1
    sold: int = 0
    price: int | None = None
    log: list[str] = field(default_factory=list)


def checked(make_graph, holds, signals=()):
    """A scenario for the graph that ``make_graph`` gives, which asserts ``holds(shop)``."""

    def scenario():
        shop = Shop()
        trial = yield WorkflowInterpreter(make_graph(), extra_args=[shop])
        assert trial.faults or holds(shop), shop

    scenario.signals = signals
    return scenario


@Node()
async def join(pc: WorkflowInterpreter):
    await pc.wait_all_forks(exclude_self=True)


def forking(*graphs):
    @Node()
    async def start(pc: WorkflowInterpreter):
        for graph in graphs:
            pc.start_fork(graph)

    return start


def unwaited_fork(mended=False):
    @Node()
    async def quote(shop: Shop):
        shop.price = 5

    @Node()
    async def pack(shop: Shop):
        pass

    @Node()
    async def bill(shop: Shop):
        shop.log.append(f"bill {shop.price}")

    graph = forking(quote) >> pack >> pack >> (join if mended else NOP) >> bill
    return checked(lambda: graph, lambda shop: shop.log == ["bill 5"])


@Node()
async def in_stock(shop: Shop):
    return shop.stock > 0


@Node()
async def sell(shop: Shop):
    shop.stock -= 1
    shop.sold += 1


@Node()
async def sell_if_in_stock(shop: Shop):
    if await in_stock(shop):
        await sell(shop)


@Node()
async def browse():
    pass


def check_then_act(mended=False):
    """The second buyer is two steps behind, so the two never meet if each step yields."""
    buy = sell_if_in_stock if mended else IF(in_stock, sell)
    graph = forking(buy, browse >> browse >> buy) >> join
    return checked(lambda: graph, lambda shop: shop.sold == 1)


def check_then_act_in_threads(mended=False):
    @Node()
    def look(shop: Shop):
        return shop.stock > 0

    @Node()
    def take(shop: Shop):
        shop.stock -= 1
        shop.sold += 1

    @Node()
    def stroll():
        pass

    buy = sell_if_in_stock if mended else IF(look, take)
    graph = BATCH_RUN(buy, stroll >> stroll >> stroll >> buy)
    return checked(lambda: graph, lambda shop: shop.sold == 1)


def lost_update(mended=False):
    def make_graph():
        lock = trio.Lock()

        async def add_one(shop):
            sold = shop.sold
            await trio.lowlevel.checkpoint()
            shop.sold = sold + 1

        @Node()
        async def count(shop: Shop):
            if mended:
                async with lock:
                    await add_one(shop)
            else:
                await add_one(shop)

        return BATCH_RUN(count, browse >> browse >> browse >> count)

    return checked(make_graph, lambda shop: shop.sold == 2)


def two_locks(mended=False):
    def make_graph():
        till = trio.Lock()
        shelf = trio.Lock()

        @Node()
        async def pay():
            async with till, shelf:
                pass

        @Node()
        async def refund():
            first, second = (till, shelf) if mended else (shelf, till)
            async with first, second:
                pass

        return BATCH_RUN(pay, browse >> browse >> browse >> refund)

    return checked(make_graph, lambda shop: True)


def signal_against_deadline(mended=False):
    """An offer lapses after a minute. Its acceptance comes in just as it does."""

    @Node()
    async def lapse(shop: Shop):
        await trio.sleep(60)
        shop.log.append("restocked")

    @Node()
    async def ship(shop: Shop):
        await trio.sleep(1)
        shop.log.append("shipped")

    @Node()
    async def restock(shop: Shop):
        shop.log.append("restocked")

    if mended:  # One wait decides between the two outcomes.
        graph = Try(WAIT("accept", timeout=60) >> ship).CATCH(TimeoutError, restock)
    else:
        graph = BATCH_RUN(Try(WAIT("accept", timeout=60) >> ship).CATCH(TimeoutError, NOP), lapse)
    return checked(lambda: graph, lambda shop: len(shop.log) == 1, [Signal("accept", at=60)])


def lost_wakeup(mended=False):
    def make_graph():
        delivery = trio.lowlevel.ParkingLot()

        @Node()
        async def is_unpriced(shop: Shop):
            return shop.price is None

        @Node()
        async def await_price(shop: Shop):
            if not mended or shop.price is None:
                await delivery.park()

        @Node()
        async def announce(shop: Shop):
            shop.price = 5
            delivery.unpark_all()

        return BATCH_RUN(IF(is_unpriced, await_price), browse >> browse >> browse >> announce)

    return checked(make_graph, lambda shop: True)


def both_racers_act(mended=False):
    """A RACE cancels its loser only after the winner's last step."""

    def supplier(*preparations):
        @Node()
        async def order(shop: Shop):
            if not (mended and shop.sold):
                shop.sold += 1

        graph = NOP
        for preparation in preparations:
            graph >>= preparation
        return graph >> order >> browse

    graph = RACE(supplier(), supplier(browse, browse, browse, browse))
    return checked(lambda: graph, lambda shop: shop.sold == 1)


def results_in_order_of_arrival(mended=False):
    """Both requests take a second, but the second has more to do after that."""

    @Node()
    async def pages():
        return [1, 2]

    @Node()
    async def fetch(page: int, shop: Shop):
        await trio.sleep(1)
        for _ in range(3 * page):
            await trio.lowlevel.checkpoint()
        shop.log.append(str(page))
        return str(page)

    @Node()
    async def keep(results: list, shop: Shop):
        shop.log[:] = results

    graph = MAP(pages, fetch, into=keep if mended else None)
    return checked(lambda: graph, lambda shop: shop.log == ["1", "2"])


def flag_before_data(mended=False):
    """The reader polls for a flag, which the writer sets a step before the data."""

    @Node()
    async def flag(shop: Shop):
        shop.log.append("ready")

    @Node()
    async def write(shop: Shop):
        shop.price = 5

    @Node()
    async def is_not_ready(shop: Shop):
        return not shop.log

    @Node()
    async def read(shop: Shop):
        shop.log.append(f"read {shop.price}")

    writer = write >> flag if mended else flag >> write
    graph = BATCH_RUN(WHILE(is_not_ready).ACTION(NOP) >> browse >> read, writer)
    return checked(lambda: graph, lambda shop: shop.log == ["ready", "read 5"])


def check_then_act_across_a_save(mended=False):
    def scenario():
        buy = sell_if_in_stock if mended else IF(in_stock, sell)
        graph = BATCH_RUN(buy, browse >> browse >> browse >> buy, resumable=True)
        trial = yield DurableRun(graph, state=Shop())
        assert trial.faults or trial.state.sold == 1

    scenario.signals = ()
    return scenario


RACES = [
    unwaited_fork,
    check_then_act,
    check_then_act_in_threads,
    lost_update,
    two_locks,
    signal_against_deadline,
    lost_wakeup,
    both_racers_act,
    results_in_order_of_arrival,
    flag_before_data,
    check_then_act_across_a_save,
]
