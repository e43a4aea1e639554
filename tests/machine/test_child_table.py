"""How a child table counts its children, and which of them a crash may have hidden."""

from types import SimpleNamespace

import pytest

from amrita_trio.di._binding import NO_VALUES
from amrita_trio.machine._children import ChildTable, Policy
from amrita_trio.machine._exits import Suspend


def table_of(size, **policy):
    return ChildTable("id", [None] * size, NO_VALUES, Policy(resumable=True, **policy))


def test_a_plain_map_numbers_its_items_as_they_come():
    table = table_of(1, mapped=True)
    assert table.size == 0
    assert [table.count_item() for _ in range(4)] == [0, 1, 2, 3]
    assert table.size == 4


@pytest.mark.parametrize(
    ("limit", "may_halt", "unsaved"),
    [
        (1, False, []),
        (2, False, []),
        (3, False, [1]),
        (4, False, [1, 5]),
        (9, False, [1, 5, 6]),
        (1, True, [1]),
        (2, True, [1, 5]),
    ],
)
def test_only_as_many_children_may_have_begun_unseen_as_there_were_permits(
    limit, may_halt, unsaved
):
    table = table_of(7, limit=limit, may_halt=may_halt)
    table.add_result(0, None)
    for index, halt in ((2, None), (3, Suspend()), (4, None)):
        table.add_child(index, SimpleNamespace(halt=halt))
    assert table.unsaved_children() == unsaved
