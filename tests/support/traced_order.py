"""The durable workflow of the tracing tests, which another process has to import too."""

from dataclasses import dataclass

from amrita_trio import BATCH_RUN, WAIT, Node
from amrita_trio.durable import Workflow


@dataclass
class Order:
    total: int = 0


@Node()
async def pay() -> None: ...


approval = Workflow("approval", BATCH_RUN(WAIT("go")) >> pay, state=Order)
