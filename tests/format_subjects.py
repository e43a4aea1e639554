"""Graphs whose stored runs are in ``fixtures``. Neither may ever change."""

from amrita_trio import BATCH_RUN, FUN_BLOCK, IF, MAP, SUSPEND, Node


def with_children(log):
    """Release 1.0.0 ran these children as one step. Today the SUSPEND makes them resumable."""
    never = IF(Node(lambda: False, "never"), SUSPEND)
    double = Node(lambda item: 2 * item, "double")
    show = Node(lambda results: log.append(results), "show")
    each = MAP(Node(lambda: [1, 2], "items"), never >> double, into=SUSPEND >> show)
    block = FUN_BLOCK(never >> Node(lambda: log.append("block"), "block"))
    return SUSPEND >> block >> SUSPEND >> each >> SUSPEND >> BATCH_RUN(never)
