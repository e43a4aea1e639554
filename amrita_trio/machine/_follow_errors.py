"""The errors with which ``on_change="follow"`` refuses a new graph. Each says how to go on."""

from __future__ import annotations

from ..exceptions import SnapshotError

ADVICE_ON_EQUAL_TAGS = (
    "Nodes that have the same tag cannot be told apart when their number changes. Keep those that "
    "were there, and give each new one a tag of its own, as in Node(function, tag='another')"
)


def not_found(what: str, advice: str = "") -> SnapshotError:
    """The error for a part of the run's state that has no certain counterpart in the new graph."""
    message = (
        f"the graph's shape has changed, and {what} cannot be found in it without doubt; keep "
        "that tag, give it the same ALIAS in both, or finish the run with the old graph"
    )
    if advice:
        message += f". {advice}"
    return SnapshotError(message)


def effect_could_repeat(cause: str, fix: str) -> SnapshotError:
    """The error for a change that could give a repeated step another key."""
    return SnapshotError(
        f"the graph's shape has changed, and an effect could happen twice: {cause}. {fix}"
    )


def children_would_get_other_keys(cause: str, fix: str) -> SnapshotError:
    """The error for a change inside the step with children at which the run stands."""
    return effect_could_repeat(
        f"{cause}. The run may have begun that step, and would repeat it under other step keys",
        f"{fix}. Make this change when the run has left that step",
    )


def perhaps_renamed(old_tag: str, new_tags: set[str]) -> SnapshotError:
    """The error for a node that is gone while new ones, which may include it, ask for keys."""
    return effect_could_repeat(
        f"the node with the tag {old_tag!r}, which may have used a step key, is gone, and "
        f"{min(new_tags)!r} is new and asks for one",
        f"If the node was renamed, keep its old tag: @Node(tag={old_tag!r}). If it was removed, "
        f"leave Node(lambda: None, tag={old_tag!r}) in its place until this run has finished",
    )
