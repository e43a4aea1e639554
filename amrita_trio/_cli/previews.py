"""What a retry will do, in words: for one run, and summed up for many."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from .console import Console

if TYPE_CHECKING:
    from ..durable import RetryPreview

_INDENT = "  "
_END = "(its end)"
_UNKNOWN = "(not known)"


def lines_for_one(preview: RetryPreview) -> list[str]:
    lines = []
    if preview.skips:
        lines.append(f"it skips {_quoted(preview.skips)}")
    if preview.finallys:
        lines.append(f"FINALLYs that run on the way: {_quoted(preview.finallys)}")
    if preview.node is not None:
        lines.append(f"it goes on at {preview.node!r}")
    elif preview.doubts:
        lines.append("where it goes on is not known")
    else:
        lines.append("it goes on at its end")

    repeats = []
    for node, times in _steps_by_node(preview).items():
        repeats.append(repr(node) if times == 1 else f"{node!r} ({times} times)")
    lines.append(_about_repeats(bool(repeats), bool(preview.doubts)))
    if repeats:
        lines[-1] += f" {', '.join(repeats)}"
    return lines + [f"this is not certain: {doubt}" for doubt in preview.doubts]


def summarise(console: Console, previews: Sequence[RetryPreview]) -> None:
    """Print how many runs go on at each node, and how many repeat each."""
    if not previews:
        return
    places = Counter(map(_place, previews))
    console.table([("GOES ON AT", "RUNS"), *places.most_common()], _INDENT)
    skips = Counter(node for preview in previews for node in preview.skips)
    if skips:
        console.table([("SKIPS", "RUNS"), *skips.most_common()], _INDENT)
    finallys = Counter(node for preview in previews for node in dict.fromkeys(preview.finallys))
    if finallys:
        console.table([("FINALLY ON THE WAY", "RUNS"), *finallys.most_common()], _INDENT)

    runs: Counter[str] = Counter()
    steps: Counter[str] = Counter()
    for preview in previews:
        repeated = _steps_by_node(preview)
        runs.update(repeated.keys())
        steps.update(repeated)
    doubts = Counter(doubt for preview in previews for doubt in preview.doubts)
    console.line(_about_repeats(bool(steps), bool(doubts)))
    if steps:
        rows = [(node, runs[node], count) for node, count in steps.items()]
        console.table([("NODE", "RUNS", "STEPS"), *rows], _INDENT)
    for doubt, count in doubts.most_common():
        console.line(f"this is not certain for {count} of the runs: {doubt}")


def _place(preview: RetryPreview) -> str:
    if preview.node is not None:
        return preview.node
    return _UNKNOWN if preview.doubts else _END


def _steps_by_node(preview: RetryPreview) -> Counter[str]:
    """A MAP may repeat one node in thousands of children, so those are counted together."""
    steps: Counter[str] = Counter()
    for step in preview.repeats:
        steps[step.node] += step.times
    return steps


def _about_repeats(has_repeats: bool, has_doubts: bool) -> str:
    if has_repeats and has_doubts:
        return "finished steps that may run again:"
    if has_repeats:
        return "finished steps that run again:"
    if has_doubts:
        return "no finished step is known to run again"
    return "no finished step runs again"


def _quoted(nodes: Iterable[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(nodes)))
