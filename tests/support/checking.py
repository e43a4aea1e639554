"""A right and a wrong class of state, nodes that ask for them, and what ``check`` says of those."""

from dataclasses import dataclass

from amrita_trio import GraphBuildError, Node, check


@dataclass
class Order:
    item: str = "lamp"


@dataclass
class Invoice:
    amount: int = 0


@Node()
async def right(order: Order) -> None:
    pass


@Node()
async def wrong(invoice: Invoice) -> None:
    pass


@Node()
async def numbers() -> list[int]:
    return [1, 2]


@Node()
async def number() -> int:
    return 1


def findings(graph, /, *types, **named_types):
    """The lines that ``check`` lists."""
    try:
        check(graph, *types, **named_types)
    except GraphBuildError as error:
        heading, *lines = str(error).split("\n- ")
        assert "nothing could fill" in heading
        return lines
    return []


def places(graph, /, *types, **named_types):
    """The beginning of each finding, which says where it is."""
    return [line.partition(": ")[0] for line in findings(graph, *types, **named_types)]
