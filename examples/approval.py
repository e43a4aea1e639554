"""An order that waits for approval, across two invocations. Needs the ``durable`` extra.

python approval.py order-17           reserves the goods and stops
python approval.py order-17 yes       ships them (or: no)
"""

import argparse
from dataclasses import dataclass, field

import trio

from amrita_trio import DO, IF, SUSPEND, Node
from amrita_trio.durable import SQLiteStore, run_durable


@dataclass
class Order:
    history: list[str] = field(default_factory=list)


def record(event: str) -> Node[None]:
    async def note(order: Order) -> None:
        order.history.append(event)

    note.__name__ = event
    return Node(note)


@Node()
async def unanswered(answer: str | None) -> bool:
    return answer is None


@Node()
async def approved(answer: str) -> bool:
    return answer == "yes"


workflow = (
    record("reserved")
    >> DO(SUSPEND).WHILE(unanswered)
    >> IF(approved, record("shipped")).ELSE(record("released"))
).render()


async def main(options: argparse.Namespace) -> None:
    with SQLiteStore(options.db) as store:
        result = await run_durable(
            workflow,
            store,
            run_id=options.order,
            state=Order(),
            extra_kwargs={"answer": options.answer},
        )
    print(f"{options.order} is {result.status}: {', '.join(result.state.history)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Start an order, or answer one that is waiting.")
    parser.add_argument("order")
    parser.add_argument("answer", nargs="?", choices=["yes", "no"])
    parser.add_argument("--db", default="orders.db")
    trio.run(main, parser.parse_args())
