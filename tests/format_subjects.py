"""Graphs whose stored runs are in ``fixtures``. Neither may ever change."""

from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic

from amrita_trio import (
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    IF,
    MAP,
    RACE,
    RETRY,
    SLEEP,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Depends,
    Node,
    Try,
)


def with_children(log):
    """Release 1.0.0 ran these children as one step. Today the SUSPEND makes them resumable."""
    never = IF(Node(lambda: False, "never"), SUSPEND)
    double = Node(lambda item: 2 * item, "double")
    show = Node(lambda results: log.append(results), "show")
    each = MAP(Node(lambda: [1, 2], "items"), never >> double, into=SUSPEND >> show)
    block = FUN_BLOCK(never >> Node(lambda: log.append("block"), "block"))
    return SUSPEND >> block >> SUSPEND >> each >> SUSPEND >> BATCH_RUN(never)


class Tier(Enum):
    GOLD = "gold"


class Message(pydantic.BaseModel):
    text: str


class Refund(Message):
    order: UUID
    amount: Decimal


@dataclass
class Ledger:
    bills: list[dict] = field(default_factory=lambda: [{"amount": Decimal(n)} for n in range(3)])
    history: list[Message] = field(
        default_factory=lambda: [Message(text=f"{n:<200}") for n in range(60)]
    )
    when: datetime = datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo"))
    rest: dict[Any, Any] = field(default_factory=lambda: {(1, 2): {Tier.GOLD}, "b": b"\0"})
    seen: list = field(default_factory=list)


def with_everything(keys):
    """It stands still at each WAIT and SUSPEND, with waits, children, calls and errors open."""

    async def pay(bill: dict, key=Depends(STEP_KEY)):
        keys.append(key)
        bill["paid"] = True
        return Refund(text="", order=UUID(int=1), amount=bill["amount"])

    async def keep(operand, ledger: Ledger):
        ledger.seen.append(operand)

    async def fail():
        raise KeyError("why")

    async def bills(ledger: Ledger):
        return ledger.bills

    ask = RACE(WAIT("ok", 1e10, into=Node(keep)), SLEEP(1e10))
    each = MAP(
        Node(bills), Try(FUN_BLOCK(ask) >> Node(pay)).FINALLY(SUSPEND), 1, SUSPEND >> Node(keep)
    )
    held = Try(BATCH_RUN(Node(fail), WAIT("ok"), fail_fast=False)).CATCH(KeyError, SUSPEND)
    return CALL("each") >> held >> FN("each", RETRY(TIMEOUT(1e10, each)))
