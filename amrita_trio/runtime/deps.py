"""Providers that tell a node about its interpreter and its address in the graph."""

from __future__ import annotations

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from .._util import also_named
from ..di._signature import passes_on
from ..exceptions import DependsInjectFailed
from ..machine._key_paths import digest
from ..machine._key_rules import ask
from ..types import PointerVector
from ._api.base import core_of
from ._driver import calling_driver
from .workflow import WorkflowInterpreter

__all__ = ["ADDR", "FAR_OFFSET", "NEAR_OFFSET", "POINTER_DEPENDS", "STEP_KEY"]


@passes_on
@also_named(pt="pc")
def POINTER_DEPENDS(pc: WorkflowInterpreter[Any]) -> WorkflowInterpreter[Any]:
    """Provides the interpreter."""
    return pc


def STEP_KEY(pc: WorkflowInterpreter[Any]) -> str:
    """Provides a string that a step has again when it is repeated, and that no other step has."""
    driver = calling_driver(core_of(pc).engine)
    if driver is None or driver.machine.step != "running":
        raise DependsInjectFailed("STEP_KEY belongs to one step; ask for it in a node's parameter")
    return digest(ask(driver.machine))


def ADDR(where: str) -> Callable[[WorkflowInterpreter[Any]], PointerVector]:
    """A provider of the address of an alias."""

    def address(pc: WorkflowInterpreter[Any]) -> PointerVector:
        return PointerVector(pc.find_addr_alias(where))

    return address


def FAR_OFFSET(where: str) -> Callable[[WorkflowInterpreter[Any]], PointerVector]:
    """A provider of the node's address minus that of an alias, level by level."""

    def far_offset(pc: WorkflowInterpreter[Any]) -> PointerVector:
        pairs = zip_longest(pc.pointer, pc.find_addr_alias(where), fillvalue=0)
        return PointerVector(here - there for here, there in pairs)

    return far_offset


def NEAR_OFFSET(where: str) -> Callable[[WorkflowInterpreter[Any]], int]:
    """A provider of the node's index minus that of an alias in the same container."""

    def near_offset(pc: WorkflowInterpreter[Any]) -> int:
        here = list(pc.pointer)
        there = pc.find_addr_alias(where)
        if here[:-1] != there[:-1]:
            raise DependsInjectFailed(
                f"NEAR_OFFSET({where!r}): the alias is at {there}, outside the container of the "
                f"node at {here}; use FAR_OFFSET or ADDR"
            )
        return here[-1] - there[-1]

    return near_offset
