"""An order that waits for approval, across two invocations. Needs the ``durable`` extra.

python approval.py order-17           reserves the goods and is parked
python approval.py order-17 yes       ships them (or: no)
"""

import argparse
from dataclasses import dataclass, field

import trio

from amrita_trio import IF, WAIT, Node, SignalRefused
from amrita_trio.durable import SQLiteStore, UnknownRun, run_durable


@dataclass
class Order:
    history: list[str] = field(default_factory=list)


def record(event: str) -> Node[None]:
    async def note(order: Order) -> None:
        order.history.append(event)

    note.__name__ = event
    return Node(note)


workflow = (
    record("reserved") >> IF(WAIT("approval"), record("shipped")).ELSE(record("released"))
).render()


async def main(options: argparse.Namespace) -> None:
    with SQLiteStore(options.db) as store:
        if options.answer is not None:
            try:
                await store.send(options.order, "approval", options.answer == "yes")
            except (SignalRefused, UnknownRun) as error:
                raise SystemExit(str(error)) from None
        result = await run_durable(workflow, store, run_id=options.order, state=Order())
    print(f"{options.order} is {result.status}: {', '.join(result.state.history)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Start an order, or answer one that is waiting.")
    parser.add_argument("order")
    parser.add_argument("answer", nargs="?", choices=["yes", "no"])
    parser.add_argument("--db", default="orders.db")
    trio.run(main, parser.parse_args())
