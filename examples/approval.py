"""An order that waits for a person, for days if need be.

python approval.py order-17           reserves the goods, and ends
python approval.py order-17 yes       ships them (or: no)
"""

import argparse
from dataclasses import dataclass

import trio

from amrita_trio import IF, WAIT, Node, SignalRefused
from amrita_trio.durable import open_store, run_durable


@dataclass
class Order:
    item: str


@Node()
async def reserve(order: Order) -> None:
    print("reserved the", order.item)


@Node()
async def ship(order: Order) -> None:
    print("shipped the", order.item)


workflow = reserve >> IF(WAIT("approval", expect=bool), ship)


async def go_on(run_id: str, **signals: bool) -> None:
    async with open_store("orders.db") as store:
        run = await run_durable(
            workflow, store, run_id=run_id, state=Order("lamp"), on_error="hold", send=signals
        )
    print(run_id, "is", run.status)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Start an order, or answer one that is waiting.")
    parser.add_argument("order")
    parser.add_argument("answer", nargs="?", choices=["yes", "no"])
    options = parser.parse_args()
    answer = {"approval": options.answer == "yes"} if options.answer else {}
    try:
        trio.run(lambda: go_on(options.order, **answer))
    except SignalRefused as error:
        raise SystemExit(str(error)) from None
